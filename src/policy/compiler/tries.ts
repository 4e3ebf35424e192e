/** A rule list's address blocks and port ranges, as rows for longest-prefix matching. */
import { blocksIn } from '../../model/kinds/ordered-policy.js';
import { addressKey } from '../../net/address.js';
import { ALL_IPV4, encloses, type Prefix } from '../../net/prefix.js';
import { PORT_PROTOCOLS } from '../../net/protocol.js';
import { prefixesOf } from '../../net/range.js';
import { peersOf, portsOf, type Rule } from '../rules.js';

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
  readonly bit: Bitmap;
  readonly prefix: Prefix;
  readonly except: readonly Prefix[];
}

interface TrieNode {
  readonly prefix: Prefix;
  readonly opens: PrefixMatch[];
  readonly closes: Set<PrefixMatch>;
}

export function bitOf(index: number): Bitmap {
  return 1n << BigInt(index);
}

export function bitsOf(rules: readonly Rule[], test: (rule: Rule) => boolean): Bitmap {
  return rules.reduce((bits, rule, index) => (test(rule) ? bits | bitOf(index) : bits), 0n);
}

export function cidrRows(rules: readonly Rule[]): CidrRow[] {
  return nest(
    rules.flatMap((rule, index) =>
      blocksIn(peersOf(rule)).map(({ cidr, except }) => ({
        bit: bitOf(index),
        prefix: cidr,
        except,
      })),
    ),
  );
}

/** Treats a protocol and port as the last 24 bits of an address, so that `nest` serves both. */
export function portRows(rules: readonly Rule[]): PortRow[] {
  const matches = rules.flatMap((rule, index) =>
    portsOf(rule).flatMap((port) => {
      if ('name' in port) return [];
      const base = PORT_PROTOCOLS[port.protocol] << 16;
      const range = { first: BigInt(base + port.first), last: BigInt(base + port.last) };
      return prefixesOf(range).map((prefix) => ({ bit: bitOf(index), prefix, except: [] }));
    }),
  );
  return nest(matches).map(({ prefix, rules }) => ({
    protocol: Number(prefix.address >> 16n),
    port: Number(prefix.address & 0xffffn),
    length: prefix.length - (128 - 16),
    rules,
  }));
}

/** A lookup finds only the longest prefix, so each row inherits the bits of enclosing prefixes. */
function nest(matches: readonly PrefixMatch[]): CidrRow[] {
  const rows: CidrRow[] = [];
  const ancestors: (CidrRow & { matches: PrefixMatch[] })[] = [];
  for (const { prefix, opens, closes } of nodesOf(matches)) {
    let parent = ancestors.at(-1);
    for (; parent && !encloses(parent.prefix, prefix); parent = ancestors.at(-1)) ancestors.pop();

    // IPv4 addresses are stored inside ::/0, but a rule for ::/0 must not match them.
    const startsIPv4 = prefix.length === ALL_IPV4.length && prefix.address === ALL_IPV4.address;
    const inherited = parent && !startsIPv4 ? parent.matches : [];
    const active = [...inherited, ...opens].filter((match) => !closes.has(match));
    const rules = active.reduce((bits, { bit }) => bits | bit, 0n);
    if (rules !== (parent?.rules ?? 0n)) rows.push({ prefix, rules });
    ancestors.push({ prefix, rules, matches: active });
  }
  return rows;
}

/** One node for each distinct prefix, sorted so that a prefix precedes those that it encloses. */
function nodesOf(matches: readonly PrefixMatch[]): TrieNode[] {
  const nodes = new Map<string, TrieNode>();
  const nodeAt = (prefix: Prefix): TrieNode => {
    const key = `${addressKey(prefix.address)}/${prefix.length}`;
    const node = nodes.get(key) ?? { prefix, opens: [], closes: new Set() };
    nodes.set(key, node);
    return node;
  };

  nodeAt(ALL_IPV4);
  for (const match of matches) {
    nodeAt(match.prefix).opens.push(match);
    for (const hole of match.except) nodeAt(hole).closes.add(match);
  }
  return [...nodes.values()].sort(
    ({ prefix: a }, { prefix: b }) => Number(a.address - b.address) || a.length - b.length,
  );
}
