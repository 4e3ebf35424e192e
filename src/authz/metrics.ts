/** The counts of checks, by reason and by rule. */
import { Counter, type Registry } from 'prom-client';

import { type Gate, requestRuleName } from '../request/evaluator.js';
import { ALLOWING, type Decision, DENYING } from '../request/request.js';
import { type Finding, objects, REASONS } from './geo-evaluator.js';

export type Verdict = 'allow' | 'deny' | 'audit';
type Reason = Finding['reason'] | Decision['reason'];

const zeros = (reasons: readonly Reason[]): Map<Reason, number> =>
  new Map(reasons.map((reason) => [reason, 0]));

export class Tally {
  readonly #checks: Readonly<Record<Verdict, Map<Reason, number>>>;
  /** By rule, with the default last. */
  readonly #rules = new WeakMap<Gate, number[]>();

  constructor(registry: Registry, gates: () => readonly Gate[]) {
    const objections = REASONS.filter((reason) => objects({ reason }));
    const checks = (this.#checks = {
      allow: zeros([...REASONS.filter((reason) => !objects({ reason })), ...ALLOWING]),
      deny: zeros([...objections, ...DENYING]),
      audit: zeros(objections),
    });
    const countsOf = (gate: Gate): number[] => this.#countsOf(gate);
    new Counter({
      name: 'bitfence_authz_requests_total',
      help: 'Checks, by verdict and reason. An audited one was allowed, and would have been denied.',
      labelNames: ['verdict', 'reason'],
      registers: [registry],
      collect(): void {
        this.reset();
        for (const [verdict, counts] of Object.entries(checks))
          for (const [reason, count] of counts) this.inc({ verdict, reason }, count);
      },
    });
    new Counter({
      name: 'bitfence_authz_rule_decisions_total',
      help: "The requests that each RequestPolicy's rule decided or logged, since the policy last changed.",
      labelNames: ['rule', 'action'],
      registers: [registry],
      collect(): void {
        this.reset();
        for (const gate of gates()) {
          const { rules = [], defaultAction = 'allow' } = gate.policy.authorization ?? {};
          countsOf(gate).forEach((count, index) => {
            const rule = requestRuleName(gate.policy, index < rules.length ? index : undefined);
            this.inc({ rule, action: rules[index]?.action ?? defaultAction }, count);
          });
        }
      },
    });
  }

  countCheck(verdict: Verdict, reason: Reason): void {
    const counts = this.#checks[verdict];
    counts.set(reason, (counts.get(reason) ?? 0) + 1);
  }

  /** Without an index, it is the default. */
  countRule(gate: Gate, index: number | undefined): void {
    const counts = this.#countsOf(gate);
    const at = index ?? counts.length - 1;
    counts[at] = (counts[at] ?? 0) + 1;
  }

  #countsOf(gate: Gate): number[] {
    let counts = this.#rules.get(gate);
    if (!counts) {
      counts = new Array<number>((gate.policy.authorization?.rules.length ?? 0) + 1).fill(0);
      this.#rules.set(gate, counts);
    }
    return counts;
  }
}
