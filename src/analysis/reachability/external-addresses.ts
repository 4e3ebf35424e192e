/** Partitions the addresses outside the cluster as finely as one subject's rules require. */
import type { IpBlock } from '../../model/kinds/network-policy.js';
import { blocksIn, countriesIn, namedIn } from '../../model/kinds/ordered-policy.js';
import { getOrCreate, groupBy } from '../../model/multimap.js';
import { type Address, isIPv4 } from '../../net/address.js';
import {
  type AddressSet,
  difference,
  EMPTY_SET,
  firstWithin,
  FULL_SET,
  has,
  intersection,
  setOfPrefixes,
  union,
} from '../../net/address-set.js';
import { wordsOf } from '../../net/address-words.js';
import {
  ALL_IPV4,
  contains,
  encloses,
  formatPrefix,
  type Prefix,
  prefixOf,
} from '../../net/prefix.js';
import { rangeOf } from '../../net/range.js';
import type { Family } from '../../net/range-list.js';
import { exemptRanges, isOfCluster } from '../../policy/geo-exemptions.js';
import { memoize } from '../../policy/memoize.js';
import { coversAddress, type Rule, type RulePeer } from '../../policy/rules.js';
import type { Snapshot } from '../explain/explain.js';
import {
  conditionsFor,
  type Group,
  type GroupCondition,
  groupsIn,
  type Zone,
  zonesOf,
} from './group-zones.js';
import { prefixKey } from './profiles.js';

/** The addresses that meet every condition, except the cluster's own. */
export interface Area extends GroupCondition {
  readonly blocks: readonly IpBlock[];
  readonly countries?: readonly string[];
  readonly exceptCountries?: readonly string[];
}

/** An area as the JSON outputs have it. */
export interface AreaText extends Omit<Area, 'blocks'> {
  readonly blocks: readonly { readonly cidr: string; readonly except: readonly string[] }[];
}

/** Equal answers have equal keys. */
export interface Keyed<Answer> {
  readonly key: string;
  readonly answer: Answer;
}

/** Stands for the addresses of `prefix` that are in none of the `inner` prefixes. */
interface PrefixNode {
  readonly prefix: Prefix;
  readonly inner: PrefixNode[];
}

interface AreaResult<Answer> extends Keyed<Answer> {
  readonly condition: Omit<Area, 'blocks'>;
}

export const ROOTS: Readonly<Record<Family, Prefix>> = { ipv4: ALL_IPV4, ipv6: prefixOf(0n, 0) };

/** 2000::/3 is the only part of IPv6 from which public addresses are given out. */
const PUBLIC_ROOTS = { ...ROOTS, ipv6: prefixOf(1n << 125n, 3) };

export function isWholeFamily({ cidr, except }: IpBlock): boolean {
  return (
    except.length === 0 && cidr.length === ROOTS[isIPv4(cidr.address) ? 'ipv4' : 'ipv6'].length
  );
}

export function textOfArea(area: Area): AreaText {
  const { blocks, countries, exceptCountries, addressGroups, exceptAddressGroups } = area;
  const texts = blocks.map(({ cidr, except }) => ({
    cidr: formatPrefix(cidr),
    except: except.map(formatPrefix),
  }));
  return { blocks: texts, countries, exceptCountries, addressGroups, exceptAddressGroups };
}

/** An area in words. `everywhere` is the word for all addresses of both families. */
export function describeArea(
  { blocks, countries, exceptCountries, addressGroups, exceptAddressGroups }: AreaText,
  everywhere: string,
  list = (texts: readonly string[]): string => texts.join(', '),
): string {
  const isEverywhere = blocks.filter(({ cidr }) => cidr.endsWith('/0')).length === 2;
  const roots = blocks.filter(({ cidr }) => isEverywhere && cidr.endsWith('/0'));
  const shown = [
    ...(isEverywhere ? [{ cidr: everywhere, except: roots.flatMap(({ except }) => except) }] : []),
    ...blocks.filter((block) => !roots.includes(block)),
  ];
  const where = list(
    shown.map(({ cidr, except }) => (except.length > 0 ? `${cidr} (not ${list(except)})` : cidr)),
  );
  const groups = addressGroups && `address group ${addressGroups.join(' and ')}`;
  // "0.0.0.0/0 in address group x" would read as every address.
  const family = { [everywhere]: '', '0.0.0.0/0': ' (IPv4)', '::/0': ' (IPv6)' }[where];
  return [
    groups && family !== undefined ? groups + family : `${where}${groups ? ` in ${groups}` : ''}`,
    exceptAddressGroups && `not in address group ${exceptAddressGroups.join(' or ')}`,
    countries && `in ${countries.join(', ')}`,
    exceptCountries && `not in ${exceptCountries.join(', ')}`,
  ]
    .filter(Boolean)
    .join(' ');
}

const placesOf = memoize((peers: readonly RulePeer[]) => {
  const blocks = blocksIn(peers);
  const whole = blocks.flatMap(({ cidr, except }) => (except.length === 0 ? cidr : []));
  return {
    addresses: setOfPrefixes(whole),
    withHoles: blocks.filter(({ except }) => except.length > 0),
    countries: countriesIn(peers),
    named: namedIn(peers),
  };
});

/** Whether a rule's peers match an address outside the cluster that has not been looked up. */
export function matchesOutside(
  { peers }: Rule,
  address: Address,
  country: string | undefined,
): boolean {
  if (peers === 'any') return true;
  const { addresses, withHoles, countries, named } = placesOf(peers);
  return (
    countries.some((code) => code === country) ||
    named.some(({ prefixes }) => prefixes?.has(address)) ||
    withHoles.some((block) => coversAddress(block, address)) ||
    has(addresses, wordsOf(address))
  );
}

/** The blocklist that a snapshot enforces. `withEmbedded` adds its 6to4 and NAT64 forms. */
export function geoblocked({ geo, audit }: Snapshot): AddressSet {
  return geo && !audit && geo.blocklist.mode === 'Enforce' ? geo.blocklist.blocked : EMPTY_SET;
}

export function externalAddressesOf(snapshots: readonly Snapshot[]): AddressSet {
  const own = snapshots.flatMap(({ cluster }) => [
    ...exemptRanges(cluster),
    ...[...cluster.all('Pod'), ...cluster.remotes.pods()]
      .flatMap(({ addresses }) => addresses)
      .flatMap((address) => (isOfCluster(cluster, address) ? prefixOf(address) : [])),
  ]);
  return difference(FULL_SET, setOfPrefixes(own));
}

/** A subset of the addresses outside the cluster. */
export class ExternalAddresses {
  readonly #addresses: AddressSet;
  readonly #addressesOf: Snapshot['addressesOf'];
  readonly #regions = new Map<string, AddressSet>();
  /** By the labels and hashes of the groups. */
  readonly #zones = new Map<string, (Zone & { part: ExternalAddresses })[]>();

  constructor(addresses: AddressSet, addressesOf: Snapshot['addressesOf']) {
    this.#addresses = addresses;
    this.#addressesOf = addressesOf;
  }

  /** Calls `ask` on one address of each area that the peers distinguish; merges equal answers. */
  partition<Answer>(
    peers: readonly RulePeer[],
    families: readonly Family[],
    ask: (address: Address, country: string | undefined) => Keyed<Answer>,
  ): { area: Area; answer: Answer }[] {
    const groups = groupsIn(peers);
    if (groups.length === 0) return this.#partition(peers, families, ask);
    const zones = this.#zonesOf(groups);
    const found = zones.flatMap((zone) =>
      zone.part.#partition(peers, families, ask).map((result) => {
        const area = withIdleFamily(result.area, zone, families);
        return { ...result, area, zone, key: result.key + JSON.stringify(textOfArea(area)) };
      }),
    );
    return [...groupBy(found, ({ key }) => key).values()].flatMap(([first, ...rest]) => {
      if (!first) return [];
      const { area, answer } = first;
      const own = [first, ...rest].map(({ zone }) => zone);
      return conditionsFor(own, area.blocks, { zones, groups }).map((condition) => ({
        area: { ...area, ...condition },
        answer,
      }));
    });
  }

  #zonesOf(groups: readonly Group[]): (Zone & { part: ExternalAddresses })[] {
    return getOrCreate(this.#zones, groups.map(({ label, hash }) => label + hash).join(), () =>
      zonesOf(this.#addresses, groups).map((zone) => ({
        ...zone,
        part: new ExternalAddresses(zone.addresses, this.#addressesOf),
      })),
    );
  }

  /** By CIDRs and countries alone. */
  #partition<Answer>(
    peers: readonly RulePeer[],
    families: readonly Family[],
    ask: (address: Address, country: string | undefined) => Keyed<Answer>,
  ): (Keyed<Answer> & { area: Area })[] {
    const codes = [...new Set(countriesIn(peers))].sort();
    const resultsAt = (node: PrefixNode): AreaResult<Answer>[] => {
      const asked = [...codes, undefined].flatMap((code) => {
        const address = sample(node, this.#region(code, codes));
        return address === undefined ? [] : { code, ...ask(address, code) };
      });
      const groups = [...groupBy(asked, ({ key }) => key).values()];
      return groups.flatMap((group) => {
        const [first] = group;
        const named = (each: typeof group): string[] => each.flatMap(({ code }) => code ?? []);
        const condition = group.some(({ code }) => code === undefined)
          ? { exceptCountries: named(asked.filter((each) => !group.includes(each))) }
          : { countries: named(group) };
        const own = groups.length === 1 ? {} : condition;
        return first ? { ...first, key: first.key + JSON.stringify(own), condition: own } : [];
      });
    };

    const found = new Map<string, AreaResult<Answer> & { blocks: IpBlock[] }>();
    // `open` has the `except` list of each block that covers the parent node, by result key.
    const visit = (node: PrefixNode, open: ReadonlyMap<string, Prefix[]>): void => {
      const results = resultsAt(node);
      const here = new Map(results.length === 0 ? open : []);
      for (const result of results) {
        const except = open.get(result.key) ?? [];
        here.set(result.key, except);
        if (open.has(result.key)) continue;
        const { blocks } = getOrCreate(found, result.key, () => ({ ...result, blocks: [] }));
        blocks.push({ cidr: node.prefix, except });
      }
      for (const [key, except] of open) if (!here.has(key)) except.push(node.prefix);
      for (const inner of node.inner) visit(inner, here);
    };
    const prefixes = prefixesIn(peers);
    for (const family of families) visit(nest(ROOTS[family], prefixes), new Map());
    return [...found.values()].map(({ blocks, condition, key, answer }) => ({
      area: { blocks, ...condition },
      key,
      answer,
    }));
  }

  /** An address of the largest area that the peers' CIDRs distinguish, in no country or group of theirs. */
  typical(peers: readonly RulePeer[], family: Family): Address | undefined {
    const region = groupsIn(peers).reduce(
      (left, { addresses }) => difference(left, addresses),
      this.#region(undefined, [...new Set(countriesIn(peers))].sort()),
    );
    const sizeOf = ({ prefix }: PrefixNode): number => 2 ** (128 - prefix.length);
    let best: { address?: Address; size: number } = { size: -1 };
    const visit = (node: PrefixNode): void => {
      const size = node.inner.reduce((left, inner) => left - sizeOf(inner), sizeOf(node));
      const address = size > best.size ? sample(node, region) : undefined;
      if (address !== undefined) best = { address, size };
      node.inner.forEach(visit);
    };
    const root = PUBLIC_ROOTS[family];
    visit(
      nest(
        root,
        prefixesIn(peers).filter((prefix) => encloses(root, prefix)),
      ),
    );
    const withoutGroups = peers.filter(({ type }) => type !== 'addresses');
    const mayRetry = best.address === undefined && withoutGroups.length < peers.length;
    return mayRetry ? this.typical(withoutGroups, family) : best.address;
  }

  /** The addresses in the country `code`; without one, those in none of `codes`. */
  #region(code: string | undefined, codes: readonly string[]): AddressSet {
    return getOrCreate(this.#regions, code ?? `not ${codes.join()}`, () =>
      code === undefined
        ? difference(this.#addresses, union(...codes.map((each) => this.#region(each, codes))))
        : intersection(this.#addresses, this.#addressesOf?.(code) ?? EMPTY_SET),
    );
  }
}

/** A zone with addresses of one family is the same with all of the other, and has a shorter name. */
function withIdleFamily(area: Area, { addresses }: Zone, families: readonly Family[]): Area {
  const idle = families.find((family) => addresses[family].length === 0);
  if (!idle || !area.blocks.some(isWholeFamily)) return area;
  const root = { cidr: ROOTS[idle], except: [] };
  return { ...area, blocks: idle === 'ipv4' ? [root, ...area.blocks] : [...area.blocks, root] };
}

function prefixesIn(peers: readonly RulePeer[]): Prefix[] {
  return blocksIn(peers).flatMap(({ cidr, except }) => [cidr, ...except]);
}

function nest(root: Prefix, prefixes: readonly Prefix[]): PrefixNode {
  const distinct = new Map(prefixes.map((prefix) => [prefixKey(prefix), prefix]));
  distinct.delete(prefixKey(root));
  const top: PrefixNode = { prefix: root, inner: [] };
  const ancestors = [top];
  for (const prefix of [...distinct.values()]
    .filter(({ address }) => isIPv4(address) === isIPv4(root.address))
    .sort((a, b) => Number(a.address - b.address) || a.length - b.length)) {
    while (!contains(ancestors.at(-1)?.prefix ?? root, prefix.address)) ancestors.pop();
    const node = { prefix, inner: [] };
    ancestors.at(-1)?.inner.push(node);
    ancestors.push(node);
  }
  return top;
}

function sample({ prefix, inner }: PrefixNode, region: AddressSet): Address | undefined {
  const whole = rangeOf(prefix);
  let { first } = whole;
  for (const hole of inner.map((each) => rangeOf(each.prefix))) {
    const address = firstWithin(region, { first, last: hole.first - 1n });
    if (address !== undefined) return address;
    first = hole.last + 1n;
  }
  return firstWithin(region, { first, last: whole.last });
}
