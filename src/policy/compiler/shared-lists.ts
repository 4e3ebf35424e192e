/** Long lists of peers or ports, which are compiled and stored once for all their rule sets. */
import { blocksIn, matchOf } from '../../model/kinds/ordered-policy.js';
import { getOrCreate, groupBy } from '../../model/multimap.js';
import { memoize } from '../memoize.js';
import { itemKey } from '../rule-keys.js';
import { peersOf, type Port, portsOf, type Rule, type RulePeer } from '../rules.js';
import { type Block, blockOf, type ListField } from './blocks.js';
import { type Bitmap, bitOf, cidrRows, portPrefixes, portRows } from './tries.js';

/** The same as in bpf/rules.h. */
export const MAX_SHARED_LISTS = 8;
/** A shared list costs each new flow two more lookups, so shorter lists stay in their rule set. */
const LONG_LIST = 64;

export type ClassRow = readonly [classId: number, rules: Bitmap];

export interface SharedList {
  readonly id: number;
  /** The peers of each rule, or the ports of each. */
  readonly items: readonly (readonly (RulePeer | Port)[])[];
  readonly block: Block;
  /** The class id that its rows have for each combination of `items`, in which bit i is item i. */
  readonly classes: readonly ClassRow[];
}

/** A rule, with its number in the rule set. */
export type Numbered = readonly [bit: number, rule: Rule];

const prefixesIn = memoize((peers: readonly RulePeer[]) =>
  blocksIn(peers).reduce((sum, { except }) => sum + 1 + except.length, 0),
);

/** Roughly how many rows one field of a rule needs. A long list of selectors needs only a note. */
function lengthIn({ peers, ports }: Rule, field: ListField): number {
  if (field === 'ports') return ports === 'any' ? 0 : portPrefixes(ports).length;
  if (peers === 'any') return 0;
  return Math.max(prefixesIn(peers), peers.length > LONG_LIST ? peers.length : 0);
}

export function lengthOf(members: readonly Numbered[], field: ListField): number {
  return members.reduce((sum, [, rule]) => sum + lengthIn(rule, field), 0);
}

/**
 * Chooses the rules whose field goes into each shared list. `groupOf` is equal for rules that apply
 * to the same pods, because other rule sets then have either all of them or none. A group's short
 * rules are kept apart from its long ones, since a port name makes a short rule differ by pod.
 */
export function chooseLists(
  rules: readonly Rule[],
  field: ListField,
  groupOf: (rule: Rule) => string,
  room: number,
): Numbered[][] {
  const total = (members: readonly Numbered[]): number => lengthOf(members, field);
  const candidates = [...rules.entries()].filter(([, rule]) => lengthIn(rule, field) > 0);
  if (room === 0 || total(candidates) <= LONG_LIST) return [];
  const groups = groupBy(
    candidates,
    ([, rule]) => `${Number(lengthIn(rule, field) > LONG_LIST)} ${groupOf(rule)}`,
  );
  const long = [...groups.values()]
    .filter((members) => total(members) > LONG_LIST)
    .sort((a, b) => total(b) - total(a));
  return mergeBeyond(room, long);
}

/** Makes one group of the last ones, so that there are at most `room`. */
function mergeBeyond<Member>(room: number, groups: readonly Member[][]): Member[][] {
  const rest = groups.slice(room - 1).flat();
  return [...groups.slice(0, room - 1), ...(rest.length > 0 ? [rest] : [])];
}

/** An AddressGroup or the API server, and the rules of a rule set that name it. */
export interface NamedUse {
  readonly peer: RulePeer;
  readonly bits: readonly number[];
}

const sizeOfNamed = (peer: RulePeer): number => matchOf(peer).prefixes?.size ?? 0;

/** Named addresses have shared lists of their own, whatever else their rules have. */
export const splitNamed = memoize((peers: readonly RulePeer[]) => {
  const named = peers.filter((peer) => sizeOfNamed(peer) > 0);
  return { named, rest: named.length > 0 ? peers.filter((peer) => !named.includes(peer)) : peers };
});

export const withoutNamed = memoize((rule: Rule): Rule =>
  rule.peers === 'any' ? rule : { ...rule, peers: splitNamed(rule.peers).rest },
);

/** One list for each name. If there are too many, the smallest are copied into one. */
export function chooseNamedLists(rules: readonly Rule[]): NamedUse[][] {
  const all = rules.flatMap((rule, bit) =>
    splitNamed(peersOf(rule)).named.map((peer) => ({ key: itemKey(peer), peer, bit })),
  );
  const uses = new Map<string, { peer: RulePeer; bits: number[] }>();
  for (const { key, peer, bit } of all)
    getOrCreate(uses, key, () => ({ peer, bits: [] })).bits.push(bit);
  const largestFirst = [...uses]
    .sort(
      ([a, one], [b, other]) => sizeOfNamed(other.peer) - sizeOfNamed(one.peer) || (a < b ? -1 : 1),
    )
    .map(([, use]) => [use]);
  return mergeBeyond(MAX_SHARED_LISTS, largestFirst);
}

export function compileList(
  rules: readonly Pick<Rule, ListField>[],
  field: ListField,
  nextId: () => number,
): SharedList {
  const id = nextId();
  const classes = new Map<string, ClassRow>();
  const classOf = (bits: Bitmap): bigint =>
    bits && BigInt(getOrCreate(classes, bits.toString(32), (): ClassRow => [nextId(), bits])[0]);
  const asClass = <Row extends { rules: Bitmap }>(row: Row): Row & { ruleSet: number } => ({
    ...row,
    rules: classOf(row.rules),
    ruleSet: id,
  });
  const [peers, ports] = [rules.map(peersOf), rules.map(portsOf)];
  const block =
    field === 'peers'
      ? blockOf('cidrs', id, cidrRows(peers).map(asClass), (row) => row)
      : blockOf('ports', id, portRows(ports).map(asClass), (row) => row);
  return { id, items: { peers, ports }[field], block, classes: [...classes.values()] };
}

/** The bitmap that each class of a list has in a rule set. `bits` has the number of each item. */
export function translate(list: Pick<SharedList, 'classes'>, bits: readonly number[]): ClassRow[] {
  // Most items are neighbours in the rule set too, and so move by the same distance.
  const masks = new Map<number, Bitmap>();
  for (const [index, bit] of bits.entries())
    masks.set(bit - index, (masks.get(bit - index) ?? 0n) | bitOf(index));
  const moves = [...masks].map(([distance, mask]) => ({ mask, distance: BigInt(distance) }));
  return list.classes.map(([classId, items]) => [
    classId,
    moves.reduce((sum, { mask, distance }) => sum | ((items & mask) << distance), 0n),
  ]);
}
