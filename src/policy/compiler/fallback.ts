/**
 * Which rules are in force for a subject when those that its policies ask for do not fit. A fallback
 * only ever leaves out Allow and Log rules, or parts of them, so it never allows what they deny.
 */
import { intersection as inBoth } from '../../net/address-set.js';
import { PrefixSet } from '../../net/prefix-set.js';
import { memoize } from '../memoize.js';
import { effectOf, type Item, itemKey, labelKey, mergeEqualRules } from '../rule-keys.js';
import {
  isAudited,
  isUpperTier,
  MAX_RULES,
  NO_RULES,
  peersOf,
  portsOf,
  type Rule,
  type RuleList,
  withoutAudit,
} from '../rules.js';

/** `open` allows all traffic in one direction of a subject, and `closed` drops it. */
export type Enforced = RuleList | 'open' | 'closed';

/** The stages in order, each with the end of a message that begins with the subject's name. */
export const OUTCOMES = {
  requested: 'has all its rules',
  enforced: 'is not audited',
  lastGood: 'keeps its last good rules',
  smaller: 'keeps only its smaller rules',
  upperTiers: 'is closed but for the tiers above NetworkPolicy',
  denials: 'keeps its last good rules',
  closed: 'is closed',
};
type Stage = keyof typeof OUTCOMES;
const STAGES = Object.keys(OUTCOMES) as Stage[];

export interface Step {
  readonly stage: Stage;
  /** Equal rules are merged. */
  readonly list: Enforced;
}

export interface LimitResult {
  readonly list: Enforced;
  /** Why the audited rules are left out, if they are. */
  readonly auditRefusal?: string;
  /** Set if `list` is a fallback, because the enforced rules alone exceed the limit. */
  readonly refusal?: { readonly reason: string; readonly outcome: string };
}

export function firstStep(list: Enforced): Step {
  return { stage: 'requested', list: typeof list === 'string' ? list : mergeEqualRules(list) };
}

/** Why a list exceeds the rule limit, if it does. */
export function excessOf(list: Enforced): string | undefined {
  if (typeof list === 'string' || list.rules.length <= MAX_RULES) return undefined;
  return `its ${list.rules.length} rules are more than the limit of ${MAX_RULES}`;
}

/**
 * The rules in force for one subject and direction, as every evaluator sees them. Only an agent
 * knows the last good rules and the room in the maps, so the result is that for a new pod.
 */
export function applyRuleLimit(requested: RuleList | undefined): LimitResult {
  if (!requested || !excessOf(requested)) return { list: requested ?? 'open' };
  const reasons = new Map<Stage, string>();
  let step = firstStep(requested);
  for (let excess = excessOf(step.list); excess; excess = excessOf(step.list)) {
    reasons.set(step.stage, excess);
    step = nextStep(requested, step, NO_RULES);
  }
  const { list, stage } = step;
  const auditRefusal = isAudited(requested) ? reasons.get('requested') : undefined;
  const reason = auditRefusal ? reasons.get('enforced') : reasons.get('requested');
  return { list, auditRefusal, refusal: reason ? { reason, outcome: OUTCOMES[stage] } : undefined };
}

/**
 * What to try when `step` does not fit. The Access and Admin tiers stay whole for as long as they
 * can, or a tenant could switch off an administrator's rule by using up a limit.
 */
export function nextStep(requested: RuleList, step: Step, lastGood: RuleList): Step {
  const enforced = withoutAudit(requested);
  if (!enforced || (step.stage === 'requested' && isAudited(requested)))
    return { ...firstStep(enforced ?? 'open'), stage: 'enforced' };

  const good = withoutAudit(lastGood)?.rules;
  const upper = enforced.rules.filter(isUpperTier);
  const ofNetwork = (list: Enforced): Rule[] =>
    typeof list === 'string' ? [] : list.rules.filter(({ tier }) => tier === 'network');
  const belowUpper = (rules: Rule[]): Rule[] => (rules.length > 0 ? [...upper, ...rules] : []);
  const fallbacks: Partial<Record<Stage, () => Rule[]>> = {
    lastGood: () => belowUpper(narrowTo(ofNetwork(enforced), good ?? [])),
    smaller: () =>
      ['lastGood', 'smaller'].includes(step.stage) ? belowUpper(halve(ofNetwork(step.list))) : [],
    upperTiers: () => (enforced.isolatedBy.length > 0 ? upper : []),
    denials: () => (good ? narrowTo(enforced.rules, good) : []),
  };

  const from = STAGES.indexOf(step.stage) + (step.stage === 'smaller' ? 0 : 1);
  for (const stage of STAGES.slice(from)) {
    const rules = fallbacks[stage]?.() ?? [];
    if (rules.length === 0) continue;
    const otherProtocols = stage === 'upperTiers' ? 'deny' : enforced.otherProtocols;
    return { stage, list: mergeEqualRules({ ...enforced, rules, copies: [], otherProtocols }) };
  }
  return { stage: 'closed', list: 'closed' };
}

/** Keeps every Deny and Pass, and of each other rule the peers and ports that it had before. */
function narrowTo(rules: readonly Rule[], before: readonly Rule[]): Rule[] {
  const effects = new Set(before.map(effectOf));
  const namesakes = new Map(before.map((rule) => [labelKey(rule), rule]));
  return rules.flatMap((rule) => {
    if (['deny', 'pass'].includes(rule.action) || effects.has(effectOf(rule))) return rule;
    const old = namesakes.get(labelKey(rule));
    if (!old) return [];
    const [peers, ports] = [common(rule.peers, old.peers), common(rule.ports, old.ports)];
    return peers.length > 0 && ports.length > 0 ? { ...rule, peers, ports } : [];
  });
}

const intersection = memoize((items: readonly Item[]) =>
  memoize((others: readonly Item[]) => {
    const keys = new Set(others.map(itemKey));
    return items.flatMap((item) => (keys.has(itemKey(item)) ? item : stillListed(item, others)));
  }),
);

/** Of a list of names or an AddressGroup that has changed: the entries that are in both versions. */
function stillListed(item: Item, before: readonly Item[]): Item[] {
  if ('domainNames' in item) {
    const old = new Set(before.flatMap((each) => ('domainNames' in each ? each.domainNames : [])));
    const domainNames = item.domainNames.filter((name) => old.has(name));
    return domainNames.length > 0 ? [{ ...item, domainNames }] : [];
  }
  if (!('group' in item)) return [];
  const old = before.find((each) => 'group' in each && each.group === item.group);
  if (!item.prefixes || !old || !('group' in old) || !old.prefixes) return [];
  const prefixes = new PrefixSet(inBoth(item.prefixes.addresses, old.prefixes.addresses));
  return [{ ...item, prefixes }];
}

function common<Items extends readonly Item[] | 'any'>(items: Items, others: Items): Items {
  if (items === 'any') return others;
  return others === 'any' ? items : (intersection(items)(others) as readonly Item[] as Items);
}

/** Leaves out the largest rules, until at most half of the peers and ports remain. */
function halve(rules: readonly Rule[]): Rule[] {
  const sizeOf = (rule: Rule): number => 1 + peersOf(rule).length + portsOf(rule).length;
  let excess = rules.reduce((sum, rule) => sum + sizeOf(rule), 0) / 2;
  const kept = new Set(rules);
  for (const rule of rules.toSorted((a, b) => sizeOf(b) - sizeOf(a))) {
    if (excess <= 0) break;
    kept.delete(rule);
    excess -= sizeOf(rule);
  }
  return [...kept];
}
