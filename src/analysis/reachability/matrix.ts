/** Who can reach whom, and what a change opens and closes, as plain data. This is also their JSON. */
import { UserError } from '../../errors/problem.js';
import { DIRECTIONS } from '../../model/kinds/network-policy.js';
import { remember } from '../../model/multimap.js';
import { difference, rangesIn } from '../../net/address-set.js';
import { formatPrefix } from '../../net/prefix.js';
import { prefixesOf } from '../../net/range.js';
import type { Family } from '../../net/range-list.js';
import type { Rule } from '../../policy/rules.js';
import { type Citation, cite } from '../explain/evaluate.js';
import type { World } from '../explain/explain.js';
import type { Party } from './endpoint-groups.js';
import { geoblocked } from './external-addresses.js';
import { either, type PortSet, type Span, spansOf, without } from './port-set.js';
import { type Link, type Region, survey, type SurveyOptions, type Way } from './reachability.js';

export const MAX_CONNECTIONS = 250_000;
const MAX_LISTED_CIDRS = 100;

export interface MatrixEnd {
  readonly name: string;
  readonly kind: Party['kind'] | 'outside';
  readonly namespace?: string;
  readonly members?: readonly string[];
  readonly blocks?: readonly { readonly cidr: string; readonly except: readonly string[] }[];
  readonly countries?: readonly string[];
  readonly exceptCountries?: readonly string[];
  /** In a diff: the only version that has this end; and the only one that geoblocks it. */
  readonly onlyIn?: Version;
  readonly geoblockedIn?: Version;
}

type Version = 'old' | 'new';
const VERSIONS = ['old', 'new'] as const;

/** A rule is null at an end where nothing restricts these ports. */
export interface Connection {
  readonly from: string;
  readonly to: string;
  readonly family?: Family;
  readonly ports: readonly Span[];
  readonly egress: Citation | null;
  readonly ingress: Citation | null;
}

export interface Matrix {
  readonly ends: readonly MatrixEnd[];
  readonly connections: readonly Connection[];
  /** The GeoBlocking whose addresses are left out of every sender outside. */
  readonly geoblocking: string | null;
}

export interface Diff {
  readonly ends: readonly MatrixEnd[];
  /** With the rules of the version in which each is open. */
  readonly opened: readonly Connection[];
  readonly closed: readonly Connection[];
  readonly geoblocking: Readonly<Record<'blocked' | 'unblocked', Listing>>;
}

export interface Listing {
  readonly cidrs: readonly string[];
  /** Whether there are more than those. */
  readonly isCut: boolean;
}

export function matrixOf(world: World, options: SurveyOptions & { ruled?: boolean } = {}): Matrix {
  const { parties, links } = survey([world], options);
  const book = new Book();
  const connections: Connection[] = [];
  for (const link of links) {
    // What else is open to pods that are only assumed is not known.
    const isAssumed = [link.from, link.to].some((end) => 'kind' in end && end.kind === 'assumed');
    const needsRule = isAssumed || options.ruled;
    const ways = (link.ways[0] ?? []).filter((way) => !needsRule || (way.egress ?? way.ingress));
    connections.push(...book.enter(world, link, ways));
  }
  for (const party of parties)
    if (
      party.kind !== 'assumed' &&
      (options.namespaces?.some((name) => name === party.namespace) ?? true)
    )
      book.nameOf(party);
  const { geo, audit } = world;
  const isBlocking = geo && !audit && geo.blocklist.mode === 'Enforce';
  return {
    ends: book.ends(parties),
    connections,
    geoblocking: isBlocking ? geo.blocklist.policy : null,
  };
}

export function diffOf(before: World, after: World, options: SurveyOptions = {}): Diff {
  const { parties, links } = survey([before, after], options);
  const book = new Book();
  const [opened, closed]: [Connection[], Connection[]] = [[], []];
  for (const link of links) {
    const [old = [], current = []] = link.ways;
    opened.push(...book.enter(after, link, beyondThose(current, old)));
    closed.push(...book.enter(before, link, beyondThose(old, current)));
  }
  const geoblocking = { blocked: listing(after, before), unblocked: listing(before, after) };
  return { ends: book.ends(parties), opened, closed, geoblocking };
}

export function isDifferent({ opened, closed, geoblocking }: Diff): boolean {
  const { blocked, unblocked } = geoblocking;
  return [opened, closed, blocked.cidrs, unblocked.cidrs].some(({ length }) => length > 0);
}

function beyondThose(ways: readonly Way[], others: readonly Way[]): Way[] {
  const theirs = others.reduce<PortSet>((all, { ports }) => either(all, ports), []);
  return ways
    .map((way) => ({ ...way, ports: without(way.ports, theirs) }))
    .filter(({ ports }) => ports.length > 0);
}

function listing(blocking: World, other: World): Listing {
  const cidrs: string[] = [];
  for (const range of rangesIn(difference(geoblocked(blocking), geoblocked(other)))) {
    cidrs.push(...prefixesOf(range).map(formatPrefix));
    if (cidrs.length > MAX_LISTED_CIDRS) break;
  }
  return { cidrs: cidrs.slice(0, MAX_LISTED_CIDRS), isCut: cidrs.length > MAX_LISTED_CIDRS };
}

/** Gives names to links, and keeps the ends that it has named. */
class Book {
  readonly #parties = new Set<Party>();
  readonly #regions = new Map<string, MatrixEnd>();
  readonly #citations = new Map<Rule, Citation>();
  #count = 0;

  enter(world: World, { from, to, family }: Link, ways: readonly Way[]): Connection[] {
    if ((this.#count += ways.length) > MAX_CONNECTIONS) {
      const limit = MAX_CONNECTIONS.toLocaleString('en');
      throw new UserError(`there are more than ${limit} connections to list: give --namespace`);
    }
    return ways.map((way) => {
      const [ingress = null, egress = null] = DIRECTIONS.map((direction) => {
        const rule = way[direction];
        return rule && remember(this.#citations, rule, () => cite(world, rule));
      });
      const ports = spansOf(way.ports);
      return { from: this.nameOf(from), to: this.nameOf(to), family, ports, egress, ingress };
    });
  }

  nameOf(end: Party | Region): string {
    if ('name' in end) {
      this.#parties.add(end);
      return end.name;
    }
    const described = describeRegion(end);
    this.#regions.set(described.name, described);
    return described.name;
  }

  ends(inOrder: readonly Party[]): MatrixEnd[] {
    const parties = inOrder
      .filter((party) => this.#parties.has(party))
      .map(({ name, kind, namespace, members, profiles }) => ({
        name,
        kind,
        namespace,
        members,
        onlyIn: profiles.includes(undefined) ? VERSIONS[profiles.findIndex(Boolean)] : undefined,
      }));
    return [...parties, ...this.#regions.values()];
  }
}

function describeRegion({ blockedIn, countries, exceptCountries, ...area }: Region): MatrixEnd {
  const blocks = area.blocks.map(({ cidr, except }) => ({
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
