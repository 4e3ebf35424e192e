/** The one shape of every kind whose rules are ordered. */
import { kindsWith } from '../source/kinds.js';
import type { FieldPath, Origin } from '../source/problem.js';
import type { Caveat } from './issues.js';
import type { Block, Direction, PortName, PortRange } from './network-policy.js';
import type { Selector } from './selector.js';

export const ORDERED_KINDS = kindsWith('role', 'orderedPolicy');
export type OrderedKind = (typeof ORDERED_KINDS)[number];

/** In the order in which they are asked. NetworkPolicy is the third. */
export const TIERS = ['access', 'admin', 'network', 'baseline'] as const;
export type Tier = (typeof TIERS)[number];

export type Verdict = 'allow' | 'deny';
/** Pass leaves the tier. Log reports, and goes on. */
export type Action = Verdict | 'pass' | 'log';

export type PodSet =
  | {
      /** One namespace by name, or all that a selector matches. */
      readonly namespaces: string | Selector;
      readonly pods: Selector;
    }
  /** By their attributes. */
  | { readonly workloads: Selector };

export interface NodeSet {
  readonly nodes: Selector;
}

export type OrderedPeer =
  | Block
  | NodeSet
  | PodSet
  | { readonly countries: readonly string[] }
  | { readonly domainNames: readonly string[] };

export interface OrderedRule {
  /** Under `spec`. */
  readonly field: FieldPath;
  readonly name?: string;
  readonly action: Action;
  readonly peers: readonly OrderedPeer[] | 'any';
  readonly ports: readonly (PortRange | PortName)[] | 'any';
}

export interface OrderedPolicy<Kind extends OrderedKind = OrderedKind> {
  readonly kind: Kind;
  readonly name: string;
  readonly origin: Origin;
  readonly tier: Tier;
  readonly priority: number;
  readonly audited: boolean;
  readonly subject: PodSet | NodeSet;
  readonly rules: Readonly<Record<Direction, readonly OrderedRule[]>>;
  readonly caveats: readonly Caveat[];
}

export function isOrderedKind(kind: unknown): kind is OrderedKind {
  return ORDERED_KINDS.some((name) => name === kind);
}

export function byPrecedence(a: OrderedPolicy, b: OrderedPolicy): number {
  const [first, second] = [`${a.name} ${a.kind}`, `${b.name} ${b.kind}`];
  return a.priority - b.priority || (first < second ? -1 : 1);
}

export function namesCountries({ rules }: OrderedPolicy): boolean {
  return [...rules.ingress, ...rules.egress].some(
    ({ peers }) => peers !== 'any' && peers.some((peer) => 'countries' in peer),
  );
}
