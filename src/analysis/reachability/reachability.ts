/** Every pair of ends that policy judges, with what is open between them in each version of a cluster. */
import { UserError } from '../../errors/problem.js';
import { suggestion } from '../../errors/suggest.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import { matchOf } from '../../model/kinds/ordered-policy.js';
import { remember } from '../../model/multimap.js';
import { type AddressSet, difference, intersection } from '../../net/address-set.js';
import type { Family } from '../../net/range-list.js';
import { coversAddress, type Peer, peersOf, type Rule, ruleName } from '../../policy/rules.js';
import type { World } from '../explain/explain.js';
import { partiesOf, type Party } from './endpoint-groups.js';
import { type Area, beyond, geoblocked, Outside } from './external-addresses.js';
import type { Gate, Grant } from './port-evaluator.js';
import { ALL_PORTS, both, ICMP, type PortSet } from './port-set.js';
import { FAMILIES, membersOf, type Profile } from './profiles.js';

/** Ports that both ends leave open, and the rule at each end that takes one. */
export interface Way extends Partial<Readonly<Record<Direction, Rule>>> {
  readonly ports: PortSet;
}

export interface Region extends Area {
  /** Set where the versions' geoblocking differs: the one that drops these addresses. */
  readonly blockedIn?: number;
}

export interface Link {
  readonly from: Party | Region;
  readonly to: Party | Region;
  /** Set if it is not so in the other family. */
  readonly family?: Family;
  /** For each version. At least one has some. */
  readonly ways: Ways;
}

type Ways = readonly (readonly Way[])[];

export interface SurveyOptions {
  /** Only links with an end in one of these. */
  readonly namespaces?: readonly string[];
  readonly icmp?: boolean;
  readonly onProgress?: (done: number, total: number) => void;
}

export interface Survey {
  readonly parties: readonly Party[];
  readonly links: Iterable<Link>;
}

export function survey(worlds: readonly World[], options: SurveyOptions): Survey {
  const asked = options.icmp ? [...ALL_PORTS, ...ICMP] : ALL_PORTS;
  const parties = partiesOf(worlds.map((world) => membersOf(world, asked)));
  const known = new Set(parties.flatMap(({ namespace }) => namespace ?? []));
  const unknown = options.namespaces?.find((name) => !known.has(name));
  if (unknown !== undefined)
    throw new UserError(`--namespace: no pod is in ${unknown}${suggestion(unknown, known)}`);
  return { parties, links: linksOf(parties, new Border(worlds), options) };
}

function* linksOf(
  parties: readonly Party[],
  border: Border,
  { namespaces, onProgress }: SurveyOptions,
): Generator<Link> {
  const isWanted = ({ namespace }: Party): boolean =>
    namespaces?.some((name) => name === namespace) ?? true;
  const wanted = parties.filter(isWanted);
  const receiversOf = indexReceivers(parties);
  for (const [index, from] of parties.entries()) {
    onProgress?.(index, parties.length);
    for (const to of receiversOf(from)) {
      if (!isWanted(from) && !isWanted(to)) continue;
      const isJudged =
        from === to ? from.namespace && from.hasReplicas : (from.namespace ?? to.namespace);
      if (isJudged) yield* between(from, to);
    }
    if (from.namespace && isWanted(from)) yield* border.links(from, 'egress');
  }
  for (const to of wanted)
    if (to.namespace ?? to.kind === 'nodes') yield* border.links(to, 'ingress');
}

/** For each sender, in order, those that may let it in. Most pairs of an isolated cluster are never looked at. */
function indexReceivers(parties: readonly Party[]): (from: Party) => Party[] {
  const open: number[] = [];
  const byPeer = new Map<Peer, number[]>();
  parties.forEach(({ kind, profiles }, index) => {
    const gates = profiles.flatMap((profile) => profile?.ingress ?? []);
    if (kind === 'nodes' || gates.some(({ onlyFor }) => !onlyFor)) open.push(index);
    else
      for (const peer of new Set(gates.flatMap(({ onlyFor }) => onlyFor ?? [])))
        remember(byPeer, peer, () => []).push(index);
  });
  return ({ profiles }) => {
    const peers = profiles.flatMap((profile) =>
      FAMILIES.flatMap((family) => [...(profile?.coveredBy[family] ?? [])]),
    );
    return [...new Set([...open, ...peers.flatMap((peer) => byPeer.get(peer) ?? [])])]
      .sort((a, b) => a - b)
      .flatMap((index) => parties[index] ?? []);
  };
}

function between(from: Party, to: Party): Link[] {
  const links = from.families
    .filter((family) => to.families.includes(family))
    .map((family) => ({
      from,
      to,
      family,
      ways: from.profiles.map((sender, version) => {
        const receiver = to.profiles[version];
        return sender && receiver ? waysOf(sender, receiver, family, to.kind === 'nodes') : [];
      }),
    }));
  const open = links.filter(({ ways }) => ways.some(({ length }) => length > 0));
  const [first, second] = open;
  const isAlike =
    first && (second ? keyOfWays(first.ways) === keyOfWays(second.ways) : links.length === 1);
  return isAlike ? [{ from, to, ways: first.ways }] : open;
}

/** A node's own rules are not for the cluster's addresses. */
function waysOf(sender: Profile, receiver: Profile, family: Family, isToNode: boolean): Way[] {
  const covers = (profile: Profile) => (peer: Peer) =>
    Boolean(profile.coveredBy[family]?.has(peer));
  const entering = isToNode ? undefined : receiver.ingress.grants(covers(sender), []);
  if (entering?.length === 0) return [];
  return sender.egress.grants(covers(receiver), receiver.ports).flatMap((out) =>
    (entering ?? [{ ports: out.ports }]).flatMap((into: Grant) => {
      const ports = both(out.ports, into.ports);
      return ports.length > 0 ? { ports, egress: out.rule, ingress: into.rule } : [];
    }),
  );
}

function keyOfWays(versions: Ways): string {
  const keyOf = ({ ports, egress, ingress }: Way): unknown => [
    ports,
    egress && ruleName(egress),
    ingress && ruleName(ingress),
  ];
  return JSON.stringify(versions.map((ways) => ways.map(keyOf)));
}

/** The links between parties and what is beyond the cluster. */
class Border {
  readonly #ids = new Map<Gate | undefined, number>();
  readonly #known = new Map<string, [Region, Ways][]>();
  readonly #zones: Readonly<Record<Direction, { outside: Outside; blockedIn?: number }[]>>;

  constructor(worlds: readonly World[]) {
    const countries = new Map<string, AddressSet>();
    const read = worlds.find(({ addressesOf }) => addressesOf)?.addressesOf;
    const addressesOf = read && ((code: string) => remember(countries, code, () => read(code)));
    const all = beyond(worlds);
    const blocked = worlds.map(geoblocked);
    const unblocked = blocked.reduce(difference, all);
    // What every version blocks has no links.
    const disputed = (blocked.length > 1 ? blocked : []).map((own, blockedIn) => {
      const others = blocked.filter((_, version) => version !== blockedIn);
      const addresses = others.reduce(difference, intersection(all, own));
      return { outside: new Outside(addresses, addressesOf), blockedIn };
    });
    this.#zones = {
      egress: [{ outside: new Outside(all, addressesOf) }],
      ingress: [{ outside: new Outside(unblocked, addressesOf) }, ...disputed],
    };
  }

  links(party: Party, direction: Direction): Link[] {
    const gates = party.profiles.map((profile) => profile?.[direction]);
    const ids = gates.map((gate) => remember(this.#ids, gate, () => this.#ids.size));
    const { families } = party;
    return remember(this.#known, [direction, ...families, ...ids].join(), () => [
      ...this.#survey(gates, families, direction),
    ]).map(([region, ways]) =>
      direction === 'egress'
        ? { from: party, to: region, ways }
        : { from: region, to: party, ways },
    );
  }

  *#survey(
    gates: readonly (Gate | undefined)[],
    families: readonly Family[],
    direction: Direction,
  ): Generator<[Region, Ways]> {
    const peers = gates.flatMap((gate) => gate?.rules ?? []).flatMap(peersOf);
    for (const { outside, blockedIn } of this.#zones[direction]) {
      const found = outside.survey(peers, families, (address, country) => {
        const covers = (peer: Peer): boolean => {
          const { block, countries = [] } = matchOf(peer);
          return block ? coversAddress(block, address) : countries.some((code) => code === country);
        };
        const answer = gates.map((gate, version) =>
          (gate && version !== blockedIn ? gate.grants(covers, []) : []).map(
            ({ ports, rule }): Way => ({ ports, [direction]: rule }),
          ),
        );
        return { answer, key: keyOfWays(answer) };
      });
      for (const { area, answer: ways } of found)
        if (ways.some(({ length }) => length > 0)) yield [{ ...area, blockedIn }, ways];
    }
  }
}
