/** Finds valid policies that do not do what was meant. */
import { groupBy } from '../../model/multimap.js';
import { applyRuleLimit } from '../../policy/compiler/fallback.js';
import { mergeEqualRules } from '../../policy/rule-keys.js';
import { MAX_RULES } from '../../policy/rules.js';
import type { Snapshot } from '../explain/explain.js';
import {
  type LintContext,
  lintContextOf,
  type LintOptions,
  nameSubjects,
  warning,
} from './context.js';
import { lintDns } from './dns.js';
import { lintDomainNames } from './domain-names.js';
import type { LintFinding } from './finding.js';
import { lintDashes } from './or-for-and.js';
import { lintSelectors } from './selectors.js';
import { lintShadows } from './shadowed-rules.js';

const NEAR_LIMIT = 0.8 * MAX_RULES;

export function lint(snapshot: Snapshot, options: LintOptions): LintFinding[] {
  const context = lintContextOf(snapshot, options);
  return [
    lintSelectors,
    lintShadows,
    lintDns,
    lintDomainNames,
    lintDashes,
    lintTypes,
    lintLimits,
  ].flatMap((each) => each(context));
}

function lintTypes({ cluster }: LintContext): LintFinding[] {
  return [...cluster.all('NetworkPolicy')].flatMap((policy) =>
    policy.ignored.map((direction) => {
      const type = direction === 'ingress' ? 'Ingress' : 'Egress';
      const message = `policyTypes lacks ${type}, so these rules do nothing, and the policy leaves ${direction} as it is`;
      return warning('ignored-rules', policy, [direction], message);
    }),
  );
}

/** Reports a rule list near or over the limit, on the policy that contributes the most rules. */
function lintLimits({ cluster, uses }: LintContext): LintFinding[] {
  return uses.flatMap(({ direction, list, subjects }) => {
    const { rules } = list.rules.length < NEAR_LIMIT ? list : mergeEqualRules(list);
    const { length } = rules;
    if (length < NEAR_LIMIT) return [];
    const [[key, own] = ['', []]] = [...groupBy(rules, ({ policy }) => policy)].sort(
      ([, a], [, b]) => b.length - a.length,
    );
    const policy = cluster.get(key);
    if (!policy || !('audited' in policy)) return [];
    const { refusal, auditRefusal } = applyRuleLimit(list);
    const effect = refusal
      ? `past it, a pod keeps its last good rules, or ${refusal.outcome}`
      : `past it, ${auditRefusal ? 'audited rules are left out' : 'new Allow rules do not apply'}`;
    const message = `${direction} of ${nameSubjects(subjects)} has ${length} rules, ${own.length} of them from here, and the limit is ${MAX_RULES}: ${effect}`;
    const finding = warning('rule-limit', policy, [direction], message);
    return refusal ? { ...finding, severity: 'error' as const } : finding;
  });
}
