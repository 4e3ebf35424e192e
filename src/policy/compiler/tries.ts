/** A rule list's address blocks and port ranges, as rows for longest-prefix matching. */
import { cidrPeer } from '../../model/kinds/network-policy.js';
import { blocksIn, namedIn } from '../../model/kinds/ordered-policy.js';
import { addressKey } from '../../net/address.js';
import { ALL_IPV4, encloses, type Prefix } from '../../net/prefix.js';
import { PORT_PROTOCOLS } from '../../net/protocol.js';
import { prefixesOf } from '../../net/range.js';
import { memoize } from '../memoize.js';
import type { Port, Rule, RulePeer } from '../rules.js';

/** Bit i stands for rule i. */
export type Bitmap = bigint;

export interface CidrRow {
  readonly prefix: Prefix;
  readonly rules: Bitmap;
}

export interface PortRow {
  readonly protocol: number;
  readonly port: number;
  /** How many leading bits of the port count, from 0 to 16. */
  readonly length: number;
  readonly rules: Bitmap;
}

/** One prefix of one rule. Its `except` narrows only this prefix, not the rule's other prefixes. */
interface PrefixMatch {
  readonly rule: number;
  readonly prefix: Prefix;
  readonly except: readonly Prefix[];
  /** During the walk: how many of `except` enclose the current prefix, plus 1 outside `prefix`. */
  exclusions: number;
}

interface TrieNode {
  readonly prefix: Prefix;
  readonly opens: PrefixMatch[];
  readonly closes: PrefixMatch[];
}

export function bitOf(index: number): Bitmap {
  return 1n << BigInt(index);
}

export function bitsOf(rules: readonly Rule[], test: (rule: Rule) => boolean): Bitmap {
  return rules.reduce((bits, rule, index) => (test(rule) ? bits | bitOf(index) : bits), 0n);
}

/** `lists` has the peers of each rule. */
export function cidrRows(lists: readonly (readonly RulePeer[])[]): CidrRow[] {
  const ofNamed = (peers: readonly RulePeer[]): RulePeer[] =>
    namedIn(peers).flatMap(
      ({ prefixes }) => prefixes?.prefixes().map((each) => cidrPeer(each)) ?? [],
    );
  return nest(
    lists.flatMap((peers, rule) =>
      blocksIn([...peers, ...ofNamed(peers)]).map(({ cidr, except }) => ({
        rule,
        prefix: cidr,
        except,
        exclusions: 1,
      })),
    ),
  );
}

/** Treats a protocol and port as the last 24 bits of an address, so that `nest` serves both. */
export function portRows(lists: readonly (readonly Port[])[]): PortRow[] {
  const matches = lists.flatMap((ports, rule) =>
    portPrefixes(ports).map((prefix) => ({ rule, prefix, except: [], exclusions: 1 })),
  );
  return nest(matches).map(({ prefix, rules }) => ({
    protocol: Number(prefix.address >> 16n),
    port: Number(prefix.address & 0xffffn),
    length: prefix.length - (128 - 16),
    rules,
  }));
}

/** The fewest prefixes that cover the numbered ports. */
export const portPrefixes = memoize((ports: readonly Port[]): Prefix[] => {
  const ranges = ports
    .flatMap((port) => ('name' in port ? [] : port))
    .map(({ protocol, first, last }) => ({ base: PORT_PROTOCOLS[protocol] << 16, first, last }))
    .sort((a, b) => a.base - b.base || a.first - b.first);
  const merged: typeof ranges = [];
  for (const range of ranges) {
    const previous = merged.at(-1);
    if (previous?.base === range.base && range.first <= previous.last + 1)
      previous.last = Math.max(previous.last, range.last);
    else merged.push(range);
  }
  return merged.flatMap(({ base, first, last }) =>
    prefixesOf({ first: BigInt(base + first), last: BigInt(base + last) }),
  );
});

/**
 * A lookup finds only the longest prefix, so each row inherits the bits of enclosing prefixes. The
 * walk counts each rule's matches that apply, and so visits a match only where it starts or stops.
 */
function nest(matches: readonly PrefixMatch[]): CidrRow[] {
  const rows: CidrRow[] = [];
  const path: { node: TrieNode; rules: Bitmap; counts: Map<number, number> }[] = [];
  for (const node of nodesOf(matches)) {
    const { prefix } = node;
    let parent = path.at(-1);
    for (; parent && !encloses(parent.node.prefix, prefix); parent = path.at(-1)) {
      cross(parent.node, parent.counts, -1);
      path.pop();
    }

    // IPv4 addresses are stored inside ::/0, but a rule for ::/0 must not match them.
    const startsIPv4 = prefix.length === ALL_IPV4.length && prefix.address === ALL_IPV4.address;
    const inherited = startsIPv4 ? undefined : parent;
    const counts = inherited?.counts ?? new Map<number, number>();
    const rules = (inherited?.rules ?? 0n) ^ cross(node, counts, 1);
    if (rules !== (parent?.rules ?? 0n)) rows.push({ prefix, rules });
    path.push({ node, rules, counts });
  }
  return rows;
}

/** Enters (1) or leaves (-1) a node. Returns the rules that thereby start or stop matching. */
function cross({ opens, closes }: TrieNode, counts: Map<number, number>, step: 1 | -1): Bitmap {
  let flipped = 0n;
  const exclude = (match: PrefixMatch, by: number): void => {
    const applied = match.exclusions === 0;
    match.exclusions += by;
    if (applied === (match.exclusions === 0)) return;
    const count = (counts.get(match.rule) ?? 0) + (applied ? -1 : 1);
    counts.set(match.rule, count);
    if (count === (applied ? 0 : 1)) flipped ^= bitOf(match.rule);
  };
  for (const match of opens) exclude(match, -step);
  for (const match of closes) exclude(match, step);
  return flipped;
}

/** One node for each distinct prefix, sorted so that a prefix precedes those that it encloses. */
function nodesOf(matches: readonly PrefixMatch[]): TrieNode[] {
  const nodes = new Map<string, TrieNode>();
  const nodeAt = (prefix: Prefix): TrieNode => {
    const key = `${addressKey(prefix.address)}/${prefix.length}`;
    const node = nodes.get(key) ?? { prefix, opens: [], closes: [] };
    nodes.set(key, node);
    return node;
  };

  nodeAt(ALL_IPV4);
  for (const match of matches) {
    nodeAt(match.prefix).opens.push(match);
    for (const hole of match.except) nodeAt(hole).closes.push(match);
  }
  return [...nodes.values()].sort(
    ({ prefix: a }, { prefix: b }) => Number(a.address - b.address) || a.length - b.length,
  );
}
