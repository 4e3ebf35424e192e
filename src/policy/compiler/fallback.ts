/** Which rules are in force for a subject when those that its policies ask for do not fit. */
import {
  isAudited,
  MAX_RULES,
  NO_RULES,
  type Rule,
  type RuleList,
  withoutAudit,
} from '../rules.js';

/** `open` allows all traffic in one direction of a subject, and `closed` drops it. */
export type Enforced = RuleList | 'open' | 'closed';

export interface Fallback {
  readonly list: RuleList | 'closed';
  /** The end of a message that begins with the subject's name, such as "is closed". */
  readonly outcome: string;
}

export interface LimitResult {
  readonly list: Enforced;
  /** Why the audited rules are left out, if they are. */
  readonly auditRefusal?: string;
  /** Set if `list` is a fallback, because the enforced rules alone exceed the limit. */
  readonly refusal?: {
    readonly reason: string;
    readonly outcome: string;
    /** The fallbacks that are left to try if `list` does not fit in the maps. */
    readonly rest: Fallback[];
  };
}

export const CLOSING: Fallback = { list: 'closed', outcome: 'is closed' };

/**
 * The rules in force for one subject and direction, shared by the compiler and every evaluator.
 * Over the limit, the audited rules are left out; if that is not enough, the best fallback applies.
 * Only an agent knows the last good rules. Without `lastGood`, the result is that for a new pod.
 */
export function applyRuleLimit(
  requested: RuleList | undefined,
  lastGood = (): RuleList => NO_RULES,
): LimitResult {
  if (!requested || requested.rules.length <= MAX_RULES) return { list: requested ?? 'open' };
  const reason = `its ${requested.rules.length} rules are more than the limit of ${MAX_RULES}`;
  if (isAudited(requested))
    return { ...applyRuleLimit(withoutAudit(requested), lastGood), auditRefusal: reason };
  const [{ list, outcome } = CLOSING, ...rest] = fallbacksFor(requested, lastGood());
  return { list, refusal: { reason, outcome, rest } };
}

const isUpperTier = ({ tier }: Rule): boolean => tier === 'access' || tier === 'admin';

/**
 * The fallbacks, best first; if none fits, the subject is closed. The Access and Admin tiers stay
 * current where possible, or a tenant could delay a new Deny by using up the rule limit. A fallback
 * that denies nothing is never offered.
 */
export function fallbacksFor(requested: RuleList, lastGood: RuleList): Fallback[] {
  const upper = requested.rules.filter(isUpperTier);
  const good = withoutAudit(lastGood);
  const isIsolated = requested.isolatedBy.length > 0;
  const kept = good && (good.isolatedBy.length > 0 || !isIsolated) ? [good] : [];
  const outcome = 'keeps its last good rules';
  return [
    ...kept.map((list) => ({
      list: { ...list, rules: [...upper, ...list.rules.filter((rule) => !isUpperTier(rule))] },
      outcome,
    })),
    ...(isIsolated && upper.length > 0 ? [requested] : []).map((list) => ({
      list: { ...list, rules: upper, otherProtocols: 'deny' as const },
      outcome: 'is closed but for the tiers above NetworkPolicy',
    })),
    ...kept.map((list) => ({ list, outcome })),
  ].filter(
    ({ list: { rules, isolatedBy } }) =>
      rules.length <= MAX_RULES &&
      (isolatedBy.length > 0 || rules.some(({ action }) => action === 'deny')),
  );
}
