/** Partitions the addresses outside the cluster as finely as one subject's rules require. */
import type { IpBlock } from '../../model/kinds/network-policy.js';
import { blocksIn, countriesIn } from '../../model/kinds/ordered-policy.js';
import { getOrCreate, groupBy } from '../../model/multimap.js';
import { type Address, isIPv4 } from '../../net/address.js';
import {
  type AddressSet,
  difference,
  EMPTY_SET,
  firstWithin,
  FULL_SET,
  intersection,
  setOfPrefixes,
  union,
} from '../../net/address-set.js';
import { ALL_IPV4, contains, type Prefix, prefixOf } from '../../net/prefix.js';
import { rangeOf } from '../../net/range.js';
import type { Family } from '../../net/range-list.js';
import { exemptRanges, isOfCluster } from '../../policy/geo-exemptions.js';
import type { RulePeer } from '../../policy/rules.js';
import type { Snapshot } from '../explain/explain.js';
import { prefixKey } from './profiles.js';

/** The addresses that meet every condition, except the cluster's own. */
export interface Area {
  readonly blocks: readonly IpBlock[];
  readonly countries?: readonly string[];
  readonly exceptCountries?: readonly string[];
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

const ROOTS: Readonly<Record<Family, Prefix>> = { ipv4: ALL_IPV4, ipv6: prefixOf(0n, 0) };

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
    const prefixes = blocksIn(peers).flatMap(({ cidr, except }) => [cidr, ...except]);
    for (const family of families) visit(nest(ROOTS[family], prefixes), new Map());
    return [...found.values()].map(({ blocks, condition, answer }) => ({
      area: { blocks, ...condition },
      answer,
    }));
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
