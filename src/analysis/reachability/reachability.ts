/** The allowed ports between each pair of endpoints, in each version of a cluster. */
import { UserError } from '../../errors/problem.js';
import { suggestion } from '../../errors/suggest.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import { getOrCreate } from '../../model/multimap.js';
import { type AddressSet, difference, intersection } from '../../net/address-set.js';
import { withEmbedded } from '../../net/embedded-ipv4.js';
import type { Family } from '../../net/range-list.js';
import { peersOf, type Rule, ruleName, type RulePeer } from '../../policy/rules.js';
import type { Snapshot } from '../explain/explain.js';
import { type EndpointGroup, endpointGroupsOf } from './endpoint-groups.js';
import {
  type Area,
  ExternalAddresses,
  externalAddressesOf,
  geoblocked,
  isWholeFamily,
  matchesOutside,
} from './external-addresses.js';
import { NameClasses, type NamedDestination } from './name-classes.js';
import type { Grant, PortEvaluator } from './port-evaluator.js';
import {
  ALL_PORTS,
  ICMP,
  intersectPorts,
  type PortSet,
  portsOfRule,
  unionPorts,
} from './port-set.js';
import { FAMILIES, membersOf, type Profile } from './profiles.js';

/** Ports that both endpoints allow, and the rule that allows them at each, if they need one. */
export interface AllowedPorts extends Partial<Readonly<Record<Direction, Rule>>> {
  readonly ports: PortSet;
}

export interface Region extends Area {
  /** If the versions' geoblocking differs: the index of the version that drops these addresses. */
  readonly blockedIn?: number;
  /** Set if the region is only the addresses that the sender has looked up under these names. */
  readonly named?: NamedDestination;
  /** For names: the area has every address that the sender can dial. */
  readonly isAnywhere?: boolean;
}

export interface EndpointPair {
  readonly from: EndpointGroup | Region;
  readonly to: EndpointGroup | Region;
  /** Set if the other address family has different allowed ports. */
  readonly family?: Family;
  /** One list for each version. At least one list is not empty. */
  readonly allowedPorts: AllowedByVersion;
}

type AllowedByVersion = readonly (readonly AllowedPorts[])[];

export interface ReachabilityOptions {
  /** Keeps only the pairs with an endpoint in one of these namespaces. */
  readonly namespaces?: readonly string[];
  readonly icmp?: boolean;
  readonly onProgress?: (done: number, total: number) => void;
}

export function reachabilityOf(
  snapshots: readonly Snapshot[],
  options: ReachabilityOptions,
): { groups: readonly EndpointGroup[]; pairs: Iterable<EndpointPair> } {
  const asked = options.icmp ? [...ALL_PORTS, ...ICMP] : ALL_PORTS;
  const groups = endpointGroupsOf(snapshots.map((snapshot) => membersOf(snapshot, asked)));
  const known = new Set(groups.flatMap(({ namespace }) => namespace ?? []));
  const unknown = options.namespaces?.find((name) => !known.has(name));
  if (unknown !== undefined)
    throw new UserError(`--namespace: no pod is in ${unknown}${suggestion(unknown, known)}`);
  return { groups, pairs: pairsOf(groups, new ExternalPairs(snapshots), options) };
}

function* pairsOf(
  groups: readonly EndpointGroup[],
  external: ExternalPairs,
  { namespaces, onProgress }: ReachabilityOptions,
): Generator<EndpointPair> {
  const isWanted = ({ namespace }: EndpointGroup): boolean =>
    namespaces?.some((name) => name === namespace) ?? true;
  const wanted = groups.filter(isWanted);
  const receiversOf = indexReceivers(groups);
  for (const [index, from] of groups.entries()) {
    onProgress?.(index, groups.length);
    for (const to of receiversOf(from)) {
      if (!isWanted(from) && !isWanted(to)) continue;
      const isEvaluated =
        from === to ? from.namespace && from.hasReplicas : (from.namespace ?? to.namespace);
      if (isEvaluated) yield* between(from, to);
    }
    if (from.namespace && isWanted(from)) yield* external.pairs(from, 'egress');
  }
  for (const to of wanted)
    if (to.namespace ?? to.kind === 'nodes') yield* external.pairs(to, 'ingress');
}

/** Finds, in order, the groups that may accept a sender. Under isolation this skips most pairs. */
function indexReceivers(
  groups: readonly EndpointGroup[],
): (from: EndpointGroup) => EndpointGroup[] {
  const open: number[] = [];
  const byPeer = new Map<RulePeer, number[]>();
  groups.forEach(({ kind, profiles }, index) => {
    const evaluators = profiles.flatMap((profile) => profile?.ingress ?? []);
    if (kind === 'nodes' || evaluators.some(({ onlyFor }) => !onlyFor)) open.push(index);
    else
      for (const peer of new Set(evaluators.flatMap(({ onlyFor }) => onlyFor ?? [])))
        getOrCreate(byPeer, peer, () => []).push(index);
  });
  return ({ profiles }) => {
    const peers = profiles.flatMap((profile) =>
      FAMILIES.flatMap((family) => [...(profile?.coveredBy[family] ?? [])]),
    );
    return [...new Set([...open, ...peers.flatMap((peer) => byPeer.get(peer) ?? [])])]
      .sort((a, b) => a - b)
      .flatMap((index) => groups[index] ?? []);
  };
}

function between(from: EndpointGroup, to: EndpointGroup): EndpointPair[] {
  const pairs = from.families
    .filter((family) => to.families.includes(family))
    .map((family) => ({
      from,
      to,
      family,
      allowedPorts: from.profiles.map((sender, version) => {
        const receiver = to.profiles[version];
        return sender && receiver
          ? allowedPortsOf(sender, receiver, family, to.kind === 'nodes')
          : [];
      }),
    }));
  const open = pairs.filter(({ allowedPorts }) => allowedPorts.some(({ length }) => length > 0));
  const [first, second] = open;
  const isAlike =
    first &&
    (second
      ? keyOfAllowed(first.allowedPorts) === keyOfAllowed(second.allowedPorts)
      : pairs.length === 1);
  return isAlike ? [{ from, to, allowedPorts: first.allowedPorts }] : open;
}

/** A node's ingress rules do not apply to addresses of the cluster. */
function allowedPortsOf(
  sender: Profile,
  receiver: Profile,
  family: Family,
  isToNode: boolean,
): AllowedPorts[] {
  const covers = (profile: Profile) => (peer: RulePeer) =>
    Boolean(profile.coveredBy[family]?.has(peer));
  const entering = isToNode ? undefined : receiver.ingress.grants(covers(sender), []);
  if (entering?.length === 0) return [];
  return sender.egress.grants(covers(receiver), receiver.ports).flatMap((out) =>
    (entering ?? [{ ports: out.ports }]).flatMap((into: Grant) => {
      const ports = intersectPorts(out.ports, into.ports);
      return ports.length > 0 ? { ports, egress: out.rule, ingress: into.rule } : [];
    }),
  );
}

function keyOfAllowed(versions: AllowedByVersion): string {
  const keyOf = ({ ports, egress, ingress }: AllowedPorts): unknown => [
    ports,
    egress && ruleName(egress),
    ingress && ruleName(ingress),
  ];
  return JSON.stringify(versions.map((allowedPorts) => allowedPorts.map(keyOf)));
}

/** The pairs of an endpoint group and a region of addresses outside the cluster. */
class ExternalPairs {
  readonly #ids = new Map<PortEvaluator | undefined, number>();
  readonly #nameClasses = new NameClasses();
  readonly #known = new Map<string, [Region, AllowedByVersion][]>();
  readonly #zones: Readonly<
    Record<Direction, { outside: ExternalAddresses; blockedIn?: number }[]>
  >;

  constructor(snapshots: readonly Snapshot[]) {
    const countries = new Map<string, AddressSet>();
    const read = snapshots.find(({ addressesOf }) => addressesOf)?.addressesOf;
    const addressesOf = read && ((code: string) => getOrCreate(countries, code, () => read(code)));
    const all = externalAddressesOf(snapshots);
    const blocked = snapshots.map(geoblocked).map(withEmbedded);
    const unblocked = blocked.reduce(difference, all);
    // Addresses that every version geoblocks appear in no pair.
    const blockedByOne = (blocked.length > 1 ? blocked : []).map((own, blockedIn) => {
      const others = blocked.filter((_, version) => version !== blockedIn);
      const addresses = others.reduce(difference, intersection(all, own));
      return { outside: new ExternalAddresses(addresses, addressesOf), blockedIn };
    });
    this.#zones = {
      egress: [{ outside: new ExternalAddresses(all, addressesOf) }],
      ingress: [{ outside: new ExternalAddresses(unblocked, addressesOf) }, ...blockedByOne],
    };
  }

  pairs(group: EndpointGroup, direction: Direction): EndpointPair[] {
    const evaluators = group.profiles.map((profile) => profile?.[direction]);
    const ids = evaluators.map((evaluator) =>
      getOrCreate(this.#ids, evaluator, () => this.#ids.size),
    );
    const { families } = group;
    return getOrCreate(this.#known, [direction, ...families, ...ids].join(), () => [
      ...this.#partition(evaluators, families, direction),
      ...this.#names(evaluators, families),
    ]).map(([region, allowedPorts]) =>
      direction === 'egress'
        ? { from: group, to: region, allowedPorts }
        : { from: region, to: group, allowedPorts },
    );
  }

  /**
   * A name can only allow, so it has pairs just for the ports of the rules that match it. On other
   * ports its addresses are like any others.
   */
  *#names(
    evaluators: readonly (PortEvaluator | undefined)[],
    families: readonly Family[],
  ): Generator<[Region, AllowedByVersion]> {
    const isDiff = evaluators.length > 1;
    for (const { rules, destinations } of this.#nameClasses.of(rulesOf(evaluators))) {
      for (const [area, allowedPorts] of this.#partition(evaluators, families, 'egress', rules)) {
        const ports = allowedPorts.map((allowed) => allPortsOf(allowed).join());
        // A diff would otherwise visit every unchanged name of every workload.
        if (isDiff && new Set(ports).size === 1) continue;
        const isAnywhere =
          !(area.countries ?? area.exceptCountries) &&
          !(area.addressGroups ?? area.exceptAddressGroups) &&
          area.blocks.filter(isWholeFamily).length === families.length;
        // What a wildcard allows holds for all its names. What changes for it may not.
        for (const { pattern, except } of destinations)
          yield [
            { ...area, isAnywhere, named: { pattern, except: isDiff ? except : [] } },
            allowedPorts,
          ];
      }
    }
  }

  /** `named` are the rules that match by name. If it is given, only their ports are considered. */
  *#partition(
    evaluators: readonly (PortEvaluator | undefined)[],
    families: readonly Family[],
    direction: Direction,
    named?: ReadonlySet<Rule>,
  ): Generator<[Region, AllowedByVersion]> {
    const wanted = named && [...named].map(portsOfRule).reduce(unionPorts);
    const within = (ports: PortSet): PortSet => (wanted ? intersectPorts(ports, wanted) : ports);
    const peers = rulesOf(evaluators).flatMap(peersOf);
    for (const { outside, blockedIn } of this.#zones[direction]) {
      const found = outside.partition(peers, families, (address, country) => {
        const matches = (rule: Rule): boolean =>
          Boolean(named?.has(rule)) || matchesOutside(rule, address, country);
        const answer = evaluators.map((evaluator, version) =>
          (evaluator && version !== blockedIn ? evaluator.grantsBy(matches) : [])
            .map(({ ports, rule }): AllowedPorts => ({ ports: within(ports), [direction]: rule }))
            .filter(({ ports }) => ports.length > 0),
        );
        return { answer, key: keyOfAllowed(answer) };
      });
      for (const { area, answer: allowedPorts } of found)
        if (allowedPorts.some(({ length }) => length > 0))
          yield [{ ...area, blockedIn }, allowedPorts];
    }
  }
}

function rulesOf(evaluators: readonly (PortEvaluator | undefined)[]): Rule[] {
  return evaluators.flatMap((evaluator) => evaluator?.rules ?? []);
}

export function allPortsOf(allowed: readonly AllowedPorts[]): PortSet {
  return allowed.reduce<PortSet>((all, { ports }) => unionPorts(all, ports), []);
}
