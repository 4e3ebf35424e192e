/** Every kind of policy is lowered to an ordered list of rules for one subject and direction. */
import { formatField } from '../errors/problem.js';
import type { Node } from '../model/kinds/namespace-node.js';
import type { Direction, IpBlock, PortName, PortRange } from '../model/kinds/network-policy.js';
import type { OrderedPeer, OrderedRule, Tier, Verdict } from '../model/kinds/ordered-policy.js';
import type { Pod } from '../model/kinds/pod.js';
import type { Address } from '../net/address.js';
import { contains, encloses, type Prefix } from '../net/prefix.js';
import { memoize } from './memoize.js';

/** The limit for one subject and direction: a bitmap in the kernel has one bit for each rule. */
export const MAX_RULES = 1024;

export type Subject = Pod | Node;

export type RulePeer = OrderedPeer;

/** A name refers to a port of the peer. Lowering resolves the names of the subject's own ports. */
export type Port = PortRange | PortName;

export interface Rule extends OrderedRule {
  /** The key of the policy that the rule comes from. */
  readonly policy: string;
  readonly tier: Tier;
  readonly audited: boolean;
}

/** What names a rule in reports and metrics. */
export type RuleLabel = Pick<Rule, 'policy' | 'field' | 'name' | 'action' | 'audited'>;

/** The first matching Allow or Deny decides. If none matches, only an isolated pod denies. */
export interface RuleList {
  readonly rules: readonly Rule[];
  /** Rules that are left out of `rules`, because an earlier rule has the same effect. */
  readonly copies?: readonly RuleLabel[];
  /** An isolated pod's verdict on an unmatched flow that is not TCP, UDP or SCTP. */
  readonly otherProtocols: Verdict;
  /** The enforced NetworkPolicies that isolate the pod, with or without rules. */
  readonly isolatedBy: readonly string[];
  /** The audited NetworkPolicies that would isolate the pod if they were enforced. */
  readonly auditedBy: readonly string[];
}

export const NO_RULES: RuleList = {
  rules: [],
  otherProtocols: 'deny',
  isolatedBy: [],
  auditedBy: [],
};

/** Returns undefined if no policy applies to the subject in that direction. */
export type Lowering = (subject: Subject, direction: Direction) => RuleList | undefined;

/** The rules that take part in one verdict. */
export interface RuleView {
  readonly has: (rule: Rule) => boolean;
  readonly isolatedBy: readonly string[];
}

/** The rules that are enforced, and those that would be if no policy were in audit mode. */
export function viewsOf({
  isolatedBy,
  auditedBy,
}: RuleList): [enforced: RuleView, audited: RuleView] {
  return [
    { has: ({ audited }) => !audited, isolatedBy },
    {
      has: ({ tier }) => tier !== 'baseline' || auditedBy.length === 0,
      isolatedBy: [...isolatedBy, ...auditedBy],
    },
  ];
}

/** Whether the rule's tier comes before NetworkPolicy. */
export function isUpperTier({ tier }: Rule): boolean {
  return tier === 'access' || tier === 'admin';
}

export function isAudited({ rules, auditedBy }: RuleList): boolean {
  return auditedBy.length > 0 || rules.some(({ audited }) => audited);
}

export function unlessEmpty(list: RuleList): RuleList | undefined {
  return list.rules.length + list.isolatedBy.length + list.auditedBy.length > 0 ? list : undefined;
}

export function withoutAudit(list: RuleList): RuleList | undefined {
  return unlessEmpty({
    ...list,
    rules: list.rules.filter(({ audited }) => !audited),
    copies: list.copies?.filter(({ audited }) => !audited),
    auditedBy: [],
  });
}

export function policiesOf({ rules, copies = [], isolatedBy, auditedBy }: RuleList): string[] {
  const ofRules = [...rules, ...copies].map(({ policy }) => policy);
  return [...new Set([...isolatedBy, ...auditedBy, ...ofRules])];
}

/** The next rule to try after a Log or a Pass matched. A Pass skips the rest of its tier. */
export function indexAfter(rules: readonly Rule[], index: number): number {
  let next = index + 1;
  if (rules[index]?.action === 'pass') while (rules[next]?.tier === rules[index].tier) next++;
  return next;
}

export function ruleName({ policy, field, name }: RuleLabel): string {
  return `${policy} ${formatField(field)}${name === undefined ? '' : ` (${name})`}`;
}

const NONE: readonly never[] = [];

export function peersOf(rule: Pick<Rule, 'peers'>): readonly RulePeer[] {
  return rule.peers === 'any' ? NONE : rule.peers;
}

export function portsOf(rule: Pick<Rule, 'ports'>): readonly Port[] {
  return rule.ports === 'any' ? NONE : rule.ports;
}

export const portNamesIn = memoize((ports: readonly Port[]): PortName[] =>
  ports.filter((port) => 'name' in port),
);

export function coversAddress({ cidr, except }: IpBlock, address: Address): boolean {
  return contains(cidr, address) && !except.some((hole) => contains(hole, address));
}

export function coversPrefix({ cidr, except }: IpBlock, prefix: Prefix): boolean {
  return (
    contains(cidr, prefix.address) &&
    encloses(cidr, prefix) &&
    !except.some((hole) => encloses(hole, prefix) || encloses(prefix, hole))
  );
}
