/** The results of `matrix` and `diff` as plain data. These types are also their JSON output. */
import { UserError } from '../../errors/problem.js';
import { DIRECTIONS } from '../../model/kinds/network-policy.js';
import { getOrCreate } from '../../model/multimap.js';
import { difference, rangesIn } from '../../net/address-set.js';
import { formatPrefix } from '../../net/prefix.js';
import { prefixesOf } from '../../net/range.js';
import type { Family } from '../../net/range-list.js';
import type { Rule } from '../../policy/rules.js';
import { type RuleRef, ruleRefOf } from '../explain/evaluate.js';
import type { Snapshot } from '../explain/explain.js';
import type { EndpointGroup } from './endpoint-groups.js';
import { geoblocked } from './external-addresses.js';
import { exceptPorts, type PortSet, type PortSpan, spansOf, unionPorts } from './port-set.js';
import {
  type AllowedPorts,
  type EndpointPair,
  reachabilityOf,
  type ReachabilityOptions,
  type Region,
} from './reachability.js';

export const MAX_CONNECTIONS = 250_000;
const MAX_LISTED_CIDRS = 100;

export interface MatrixEndpoint {
  readonly name: string;
  readonly kind: EndpointGroup['kind'] | 'outside';
  readonly namespace?: string;
  readonly members?: readonly string[];
  readonly blocks?: readonly { readonly cidr: string; readonly except: readonly string[] }[];
  readonly countries?: readonly string[];
  readonly exceptCountries?: readonly string[];
  /** In a diff: the only version that has this endpoint, and the only one that geoblocks it. */
  readonly onlyIn?: Version;
  readonly geoblockedIn?: Version;
}

type Version = 'old' | 'new';
const VERSIONS = ['old', 'new'] as const;

/** `egress` or `ingress` is null if no rule is needed to allow these ports in that direction. */
export interface Connection {
  readonly from: string;
  readonly to: string;
  readonly family?: Family;
  readonly ports: readonly PortSpan[];
  readonly egress: RuleRef | null;
  readonly ingress: RuleRef | null;
}

export interface Matrix {
  readonly ends: readonly MatrixEndpoint[];
  readonly connections: readonly Connection[];
  /** The GeoBlocking whose blocked addresses are left out of every external sender. */
  readonly geoblocking: string | null;
}

export interface Diff {
  readonly ends: readonly MatrixEndpoint[];
  /** Each connection cites the rules of the version that allows it. */
  readonly opened: readonly Connection[];
  readonly closed: readonly Connection[];
  readonly geoblocking: Readonly<Record<'blocked' | 'unblocked', CidrList>>;
}

export interface CidrList {
  readonly cidrs: readonly string[];
  /** Whether `cidrs` is truncated. */
  readonly isCut: boolean;
}

export function matrixOf(
  snapshot: Snapshot,
  options: ReachabilityOptions & { ruled?: boolean } = {},
): Matrix {
  const { groups, pairs } = reachabilityOf([snapshot], options);
  const builder = new MatrixBuilder();
  const connections: Connection[] = [];
  for (const pair of pairs) {
    // For a placeholder pod, only the connections that a rule allows are known.
    const isPlaceholder = [pair.from, pair.to].some(
      (end) => 'kind' in end && end.kind === 'assumed',
    );
    const needsRule = isPlaceholder || options.ruled;
    const allowedPorts = (pair.allowedPorts[0] ?? []).filter(
      (allowed) => !needsRule || (allowed.egress ?? allowed.ingress),
    );
    connections.push(...builder.add(snapshot, pair, allowedPorts));
  }
  for (const group of groups)
    if (
      group.kind !== 'assumed' &&
      (options.namespaces?.some((name) => name === group.namespace) ?? true)
    )
      builder.nameOf(group);
  const { geo, audit } = snapshot;
  const isBlocking = geo && !audit && geo.blocklist.mode === 'Enforce';
  return {
    ends: builder.ends(groups),
    connections,
    geoblocking: isBlocking ? geo.blocklist.policy : null,
  };
}

export function diffOf(before: Snapshot, after: Snapshot, options: ReachabilityOptions = {}): Diff {
  const { groups, pairs } = reachabilityOf([before, after], options);
  const builder = new MatrixBuilder();
  const [opened, closed]: [Connection[], Connection[]] = [[], []];
  for (const pair of pairs) {
    const [old = [], current = []] = pair.allowedPorts;
    opened.push(...builder.add(after, pair, subtractPorts(current, old)));
    closed.push(...builder.add(before, pair, subtractPorts(old, current)));
  }
  const geoblocking = {
    blocked: blockedOnlyBy(after, before),
    unblocked: blockedOnlyBy(before, after),
  };
  return { ends: builder.ends(groups), opened, closed, geoblocking };
}

export function isDifferent({ opened, closed, geoblocking }: Diff): boolean {
  const { blocked, unblocked } = geoblocking;
  return [opened, closed, blocked.cidrs, unblocked.cidrs].some(({ length }) => length > 0);
}

function subtractPorts(
  allowedPorts: readonly AllowedPorts[],
  others: readonly AllowedPorts[],
): AllowedPorts[] {
  const theirs = others.reduce<PortSet>((all, { ports }) => unionPorts(all, ports), []);
  return allowedPorts
    .map((allowed) => ({ ...allowed, ports: exceptPorts(allowed.ports, theirs) }))
    .filter(({ ports }) => ports.length > 0);
}

function blockedOnlyBy(blocking: Snapshot, other: Snapshot): CidrList {
  const cidrs: string[] = [];
  for (const range of rangesIn(difference(geoblocked(blocking), geoblocked(other)))) {
    cidrs.push(...prefixesOf(range).map(formatPrefix));
    if (cidrs.length > MAX_LISTED_CIDRS) break;
  }
  return { cidrs: cidrs.slice(0, MAX_LISTED_CIDRS), isCut: cidrs.length > MAX_LISTED_CIDRS };
}

/** Turns endpoint pairs into connections, and collects the endpoints that they name. */
class MatrixBuilder {
  readonly #groups = new Set<EndpointGroup>();
  readonly #regions = new Map<string, MatrixEndpoint>();
  readonly #ruleRefs = new Map<Rule, RuleRef>();
  #count = 0;

  add(
    snapshot: Snapshot,
    { from, to, family }: EndpointPair,
    allowedPorts: readonly AllowedPorts[],
  ): Connection[] {
    if ((this.#count += allowedPorts.length) > MAX_CONNECTIONS) {
      const limit = MAX_CONNECTIONS.toLocaleString('en');
      throw new UserError(`there are more than ${limit} connections to list: give --namespace`);
    }
    return allowedPorts.map((allowed) => {
      const [ingress = null, egress = null] = DIRECTIONS.map((direction) => {
        const rule = allowed[direction];
        return rule && getOrCreate(this.#ruleRefs, rule, () => ruleRefOf(snapshot, rule));
      });
      const ports = spansOf(allowed.ports);
      return { from: this.nameOf(from), to: this.nameOf(to), family, ports, egress, ingress };
    });
  }

  nameOf(end: EndpointGroup | Region): string {
    if ('name' in end) {
      this.#groups.add(end);
      return end.name;
    }
    const described = describeRegion(end);
    this.#regions.set(described.name, described);
    return described.name;
  }

  ends(inOrder: readonly EndpointGroup[]): MatrixEndpoint[] {
    const groups = inOrder
      .filter((group) => this.#groups.has(group))
      .map(({ name, kind, namespace, members, profiles }) => ({
        name,
        kind,
        namespace,
        members,
        onlyIn: profiles.includes(undefined) ? VERSIONS[profiles.findIndex(Boolean)] : undefined,
      }));
    return [...groups, ...this.#regions.values()];
  }
}

function describeRegion(region: Region): MatrixEndpoint {
  const { blockedIn, countries, exceptCountries } = region;
  const blocks = region.blocks.map(({ cidr, except }) => ({
    cidr: formatPrefix(cidr),
    except: except.map(formatPrefix),
  }));
  const isEverywhere = blocks.filter(({ cidr }) => cidr.endsWith('/0')).length === 2;
  const roots = blocks.filter(({ cidr }) => isEverywhere && cidr.endsWith('/0'));
  const shown = [
    ...(isEverywhere ? [{ cidr: 'outside', except: roots.flatMap(({ except }) => except) }] : []),
    ...blocks.filter((block) => !roots.includes(block)),
  ];
  const geoblockedIn = VERSIONS[blockedIn ?? -1];
  const name = [
    shown
      .map(({ cidr, except }) => (except.length > 0 ? `${cidr} (not ${except.join(', ')})` : cidr))
      .join(', '),
    countries && `in ${countries.join(', ')}`,
    exceptCountries && `not in ${exceptCountries.join(', ')}`,
    geoblockedIn && `${geoblockedIn === 'new' ? 'newly' : 'formerly'} geoblocked`,
  ]
    .filter(Boolean)
    .join(' ');
  return { name, kind: 'outside', blocks, countries, exceptCountries, geoblockedIn };
}
