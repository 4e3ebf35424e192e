/** The counts of checks, by reason and by rule. */
import type { Registry } from 'prom-client';

import { registerMetric, type Sample } from '../daemon/metrics.js';
import { type RequestEvaluator, requestRuleName } from '../request/evaluator.js';
import { ALLOWING, type Decision, DENYING } from '../request/request.js';
import { type GeoResult, isDenial, REASONS } from './geo-evaluator.js';

export type Verdict = 'allow' | 'deny' | 'audit';
type Reason = GeoResult['reason'] | Decision['reason'];

const zeros = (reasons: readonly Reason[]): Map<Reason, number> =>
  new Map(reasons.map((reason) => [reason, 0]));

export class AuthzMetrics {
  readonly #checks: Readonly<Record<Verdict, Map<Reason, number>>>;
  /** Counts by rule index. The last entry is for the default action. */
  readonly #rules = new WeakMap<RequestEvaluator, number[]>();

  constructor(registry: Registry, evaluators: () => readonly RequestEvaluator[]) {
    const denials = REASONS.filter((reason) => isDenial({ reason }));
    this.#checks = {
      allow: zeros([...REASONS.filter((reason) => !isDenial({ reason })), ...ALLOWING]),
      deny: zeros([...denials, ...DENYING]),
      audit: zeros(denials),
    };
    registerMetric(
      registry,
      'bitfence_authz_requests_total',
      'Checks, by verdict and reason. An audited one was allowed, and would have been denied.',
      ['verdict', 'reason'],
      () =>
        Object.entries(this.#checks).flatMap(([verdict, counts]) =>
          [...counts].map(([reason, count]): Sample => [{ verdict, reason }, count]),
        ),
    );
    registerMetric(
      registry,
      'bitfence_authz_rule_decisions_total',
      "The requests that each RequestPolicy's rule decided or logged, since the policy last changed.",
      ['rule', 'action'],
      () => evaluators().flatMap((evaluator) => this.#ruleSamples(evaluator)),
    );
  }

  countCheck(verdict: Verdict, reason: Reason): void {
    const counts = this.#checks[verdict];
    counts.set(reason, (counts.get(reason) ?? 0) + 1);
  }

  /** An undefined index stands for the default action. */
  countRule(evaluator: RequestEvaluator, index: number | undefined): void {
    const counts = this.#countsOf(evaluator);
    const at = index ?? counts.length - 1;
    counts[at] = (counts[at] ?? 0) + 1;
  }

  #ruleSamples(evaluator: RequestEvaluator): Sample[] {
    const { rules = [], defaultAction = 'allow' } = evaluator.policy.authorization ?? {};
    return this.#countsOf(evaluator).map((count, index) => {
      const rule = requestRuleName(evaluator.policy, index < rules.length ? index : undefined);
      return [{ rule, action: rules[index]?.action ?? defaultAction }, count];
    });
  }

  #countsOf(evaluator: RequestEvaluator): number[] {
    let counts = this.#rules.get(evaluator);
    if (!counts) {
      counts = new Array<number>((evaluator.policy.authorization?.rules.length ?? 0) + 1).fill(0);
      this.#rules.set(evaluator, counts);
    }
    return counts;
  }
}
