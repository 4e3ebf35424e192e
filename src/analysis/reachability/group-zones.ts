/** Divides addresses by the AddressGroups that they are in, and names the parts by those groups. */
import type { IpBlock } from '../../model/kinds/network-policy.js';
import { namedIn } from '../../model/kinds/ordered-policy.js';
import { groupBy } from '../../model/multimap.js';
import {
  type AddressSet,
  difference,
  intersection,
  setOfPrefixes,
  union,
} from '../../net/address-set.js';
import type { RulePeer } from '../../policy/rules.js';

export interface Group {
  /** The group's name, and which version it is if a diff has two. */
  readonly label: string;
  readonly hash: string;
  readonly addresses: AddressSet;
}

/** Addresses that are all in the same groups. */
export interface Zone {
  readonly addresses: AddressSet;
  /** The labels of those groups. */
  readonly inside: ReadonlySet<string>;
}

/** The addresses that are in every one of some groups, and in none of some others. */
export interface GroupCondition {
  readonly addressGroups?: readonly string[];
  readonly exceptAddressGroups?: readonly string[];
}

const isEmpty = ({ ipv4, ipv6 }: AddressSet): boolean => ipv4.length + ipv6.length === 0;

/** In a diff, the old version's peers come first. The API server is never outside the cluster. */
export function groupsIn(peers: readonly RulePeer[]): Group[] {
  const loaded = namedIn(peers).flatMap(({ group, prefixes, failsClosed }) =>
    group !== null && prefixes && !failsClosed ? { group, prefixes } : [],
  );
  return [...groupBy(loaded, ({ group }) => group)].flatMap(([name, uses]) => {
    const versions = new Map(uses.map(({ prefixes }) => [prefixes.hash, prefixes.addresses]));
    return [...versions].map(([hash, addresses], index) => ({
      label: versions.size > 1 ? `${name} (${index === 0 ? 'old' : 'new'})` : name,
      hash,
      addresses,
    }));
  });
}

/** The zones that are not empty. The one outside all groups comes last. */
export function zonesOf(all: AddressSet, groups: readonly Group[]): Zone[] {
  return groups.reduce<Zone[]>(
    (zones, group) =>
      zones
        .flatMap(({ addresses, inside }) => [
          {
            addresses: intersection(addresses, group.addresses),
            inside: new Set([...inside, group.label]),
          },
          { addresses: difference(addresses, group.addresses), inside },
        ])
        .filter(({ addresses }) => !isEmpty(addresses)),
    [{ addresses: all, inside: new Set() }],
  );
}

function setOfBlocks(blocks: readonly IpBlock[]): AddressSet {
  const whole = blocks.flatMap(({ cidr, except }) => (except.length === 0 ? cidr : []));
  const withHoles = blocks
    .filter(({ except }) => except.length > 0)
    .map(({ cidr, except }) => difference(setOfPrefixes([cidr]), setOfPrefixes(except)));
  return union(setOfPrefixes(whole), ...withHoles);
}

/**
 * Conditions that do not overlap, and that within the blocks together match exactly the `wanted`
 * zones. Each names only the groups that it needs.
 */
export function conditionsFor(
  wanted: readonly Zone[],
  blocks: readonly IpBlock[],
  { zones, groups }: { zones: readonly Zone[]; groups: readonly Group[] },
): GroupCondition[] {
  const area = setOfBlocks(blocks);
  const left = new Set(wanted);
  const present = zones.filter(
    (zone) => left.has(zone) || !isEmpty(intersection(zone.addresses, area)),
  );
  const conditions: GroupCondition[] = [];
  for (const { inside } of left) {
    const matching = (tests: readonly string[]): Zone[] =>
      present.filter((zone) =>
        tests.every((group) => zone.inside.has(group) === inside.has(group)),
      );
    // "In a group" says more than "not in a group", so those tests are dropped last.
    let tests = groups
      .map(({ label }) => label)
      .sort((a, b) => Number(inside.has(a)) - Number(inside.has(b)));
    for (const group of tests) {
      const fewer = tests.filter((each) => each !== group);
      if (matching(fewer).every((zone) => left.has(zone))) tests = fewer;
    }
    for (const zone of matching(tests)) left.delete(zone);
    const labels = (isInside: boolean): string[] | undefined => {
      const own = tests.filter((group) => inside.has(group) === isInside);
      return own.length > 0 ? own : undefined;
    };
    conditions.push({ addressGroups: labels(true), exceptAddressGroups: labels(false) });
  }
  return conditions;
}
