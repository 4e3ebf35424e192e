/** The common form of AccessPolicy and the upstream kinds, whose rules are ordered. */
import type { FieldPath, Origin } from '../../errors/problem.js';
import type { Prefix } from '../../net/prefix.js';
import type { PrefixSet } from '../../net/prefix-set.js';
import { kindsWith } from '../../source/kinds.js';
import type { PolicyWarning } from '../schema/issues.js';
import type { Selector } from '../selector.js';
import type { CidrPeer, Direction, IpBlock, PortName, PortRange } from './network-policy.js';

export const ORDERED_KINDS = kindsWith('role', 'orderedPolicy');
export type OrderedKind = (typeof ORDERED_KINDS)[number];

/** In evaluation order. NetworkPolicy is the `network` tier. */
export type Tier = 'access' | 'admin' | 'network' | 'baseline';

export type Verdict = 'allow' | 'deny';
/** Pass skips the rest of the tier. Log records the flow, and goes on to the next rule. */
export type Action = Verdict | 'pass' | 'log';

export type PodSet =
  | {
      readonly type: 'pods';
      /** One namespace by name, or all that a selector matches. */
      readonly namespaces: string | Selector;
      readonly pods: Selector;
    }
  /** Pods of this site or of another, selected by their attributes. */
  | { readonly type: 'workloads'; readonly workloads: Selector };

export interface NodeSet {
  readonly type: 'nodes';
  readonly nodes: Selector;
}

/** An AddressGroup, or the API server. */
export interface NamedAddresses {
  readonly type: 'addresses';
  /** Null for the API server. */
  readonly group: string | null;
  /** Set by lowering. Without it, the peer matches nothing. */
  readonly prefixes?: PrefixSet;
  /** The addresses are unknown, and `prefixes` has all that there are. */
  readonly failsClosed?: boolean;
}

/**
 * Code that depends on a peer's type switches on `type` with no default case, or calls a function
 * that does, such as `matchOf`. A new type then fails to compile until each switch handles it.
 */
export type OrderedPeer =
  | CidrPeer
  | NamedAddresses
  | NodeSet
  | PodSet
  | { readonly type: 'countries'; readonly countries: readonly string[] }
  /** Exact names and wildcards, in canonical form. */
  | { readonly type: 'domainNames'; readonly domainNames: readonly string[] };

/** The peers that are matched by class: the agent works out which addresses they select. */
export type Selection = PodSet | NodeSet;

/** What the datapath matches a peer by. */
export interface PeerMatch {
  readonly block?: IpBlock;
  readonly prefixes?: PrefixSet;
  readonly countries?: readonly string[];
  readonly names?: readonly string[];
  readonly selection?: Selection;
}

export function matchOf(peer: OrderedPeer): PeerMatch {
  switch (peer.type) {
    case 'cidr':
      return { block: peer };
    case 'addresses':
      return { prefixes: peer.prefixes };
    case 'countries':
      return { countries: peer.countries };
    case 'nodes':
    case 'pods':
    case 'workloads':
      return { selection: peer };
    case 'domainNames':
      return { names: peer.domainNames };
  }
}

export function blocksIn(peers: readonly OrderedPeer[]): IpBlock[] {
  return peers.flatMap((peer) => matchOf(peer).block ?? []);
}

export function namedIn(peers: readonly OrderedPeer[]): NamedAddresses[] {
  return peers.filter((peer) => peer.type === 'addresses');
}

export function countriesIn(peers: readonly OrderedPeer[]): string[] {
  return peers.flatMap((peer) => matchOf(peer).countries ?? []);
}

export function namesIn(peers: readonly OrderedPeer[]): string[] {
  return peers.flatMap((peer) => matchOf(peer).names ?? []);
}

/** The peer's selectors on attributes. Only these can select another site's workloads. */
export function attributeSelectorsOf(peer: OrderedPeer): Selector[] {
  switch (peer.type) {
    case 'workloads':
      return [peer.workloads];
    case 'addresses':
    case 'cidr':
    case 'countries':
    case 'domainNames':
    case 'nodes':
    case 'pods':
      return [];
  }
}

export interface OrderedRule {
  /** The rule's path, relative to `spec`. */
  readonly field: FieldPath;
  readonly name?: string;
  readonly action: Action;
  readonly peers: readonly OrderedPeer[] | 'any';
  readonly ports: readonly (PortRange | PortName)[] | 'any';
}

/** Whether a flow could be wrongly allowed if the rule matched too little. */
export function stopsFlows({ action }: Pick<OrderedRule, 'action'>): boolean {
  return action === 'deny' || action === 'pass';
}

/** For the rules that have only names outside the cluster, and yet name a port. */
export function portNameWarnings(rules: readonly OrderedRule[]): PolicyWarning[] {
  const isOutside = (peer: OrderedPeer): boolean =>
    peer.type === 'domainNames' && !peer.domainNames.some((name) => name.endsWith('.local'));
  return rules
    .filter(({ peers }) => peers !== 'any' && peers.length > 0 && peers.every(isOutside))
    .filter(({ ports }) => ports !== 'any' && ports.some((port) => 'name' in port))
    .map(({ field }) => ({
      path: ['spec', ...field],
      message: "only pods have named ports: for a domain name, give the port's number",
    }));
}

export interface OrderedPolicy<Kind extends OrderedKind = OrderedKind> {
  readonly kind: Kind;
  readonly name: string;
  readonly origin: Origin;
  readonly tier: Tier;
  readonly priority: number;
  readonly audited: boolean;
  readonly subject: Selection;
  readonly rules: Readonly<Record<Direction, readonly OrderedRule[]>>;
  /** The ranges from which the subject's pods may send, besides their own addresses. */
  readonly sourceRanges?: readonly Prefix[];
  readonly warnings: readonly PolicyWarning[];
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
    ({ peers }) => peers !== 'any' && countriesIn(peers).length > 0,
  );
}
