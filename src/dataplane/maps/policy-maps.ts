/** The compiler's tables, as rows of the maps in bpf/rules.h. */
import { createHash } from 'node:crypto';

import { isIPv4 } from '../../net/address.js';
import { wildcardDomain } from '../../net/domain-name.js';
import type { Rows } from '../../policy/compiler/blocks.js';
import type { PeerDelta } from '../../policy/compiler/classes.js';
import type { Delta } from '../../policy/compiler/ref-counted-map.js';
import { counterOf } from '../../policy/compiler/rule-set.js';
import type { TableDeltas } from '../../policy/compiler/tables.js';
import { bitsOf } from '../../policy/compiler/tries.js';
import { indexAfter, isAudited, viewsOf } from '../../policy/rules.js';
import type { KeyOf, Maps, RowOf } from '../bpf/map.js';
import { keysOfNote, writeRuleNotes } from './notes.js';
import { policyTags } from './policy-tag.js';
import { always, fromNextEpoch } from './versioned.js';

/** The bits of a trie's key that come before the address or the port, and must always match. */
export const CIDR_KEY_BITS = 32;
export const PORT_KEY_BITS = 48;
const NAME_KEY_BITS = 32;
/** Encoding all of a cluster's peers at once would raise the agent's peak memory. */
const PEERS_AT_ONCE = 1024;

function cidrKey({ ruleSet, prefix }: Rows['cidrs']): KeyOf<'cidrs'> {
  return { prefixLength: CIDR_KEY_BITS + prefix.length, ruleSet, address: prefix.address };
}

function portKey({ ruleSet, protocol, port, length }: Rows['ports']): KeyOf<'ports'> {
  return { prefixLength: PORT_KEY_BITS + length, ruleSet, protocol, port };
}

function nameKey({ list, pattern }: Rows['names']): KeyOf<'names'> {
  const domain = wildcardDomain(pattern);
  const characters = (domain ?? pattern).replaceAll('.', '').length;
  const prefixLength = NAME_KEY_BITS + 8 * characters + (domain === undefined ? 8 : 1);
  return { prefixLength, list, name: pattern };
}

function nameRow({ classId, pattern }: Rows['names']): RowOf<'names'> {
  return { classId, pattern: createHash('sha256').update(pattern).digest().readUInt32BE() };
}

function namedPortKey({ classId, protocol, port }: Rows['namedPorts']): KeyOf<'namedPorts'> {
  return { ruleSet: 0, classId, protocol, port };
}

function ruleSetRow(set: Rows['ruleSets']): RowOf<'ruleSets'> {
  const { rules, otherProtocols, isolatedBy } = set.list;
  const denials = rules.filter(({ action }) => action === 'deny');
  return {
    words: Math.ceil(rules.length / 64),
    otherProtocols,
    usesClasses: set.uses.terms || set.usesCountries,
    usesCountries: set.usesCountries,
    usesCidrs: set.uses.cidrs,
    usesPorts: set.uses.ports,
    usesNamedPorts: set.uses.portNames,
    enforces: isolatedBy.length > 0 || denials.some(({ audited }) => !audited),
    denies: denials.length > 0,
    audits: isAudited(set.list),
    usesLists: set.lists.cidrs.length + set.lists.ports.length > 0,
    cidrLists: set.lists.cidrs,
    portLists: set.lists.ports,
    nameLists: set.lists.names,
    upperTiers: set.upperTiers,
    views: viewsOf(set.list).map((view) => ({
      rules: bitsOf(rules, view.has),
      isolates: view.isolatedBy.length > 0,
      policies: policyTags(view.isolatedBy),
    })),
    anyPeer: set.anyPeer,
    anyPort: set.anyPort,
    rules: rules.map((rule, index) => ({
      counter: counterOf(rule),
      next: indexAfter(rules, index),
      action: rule.action,
      audited: rule.audited,
      policy: policyTags([rule.policy]),
    })),
  };
}

/** Safe at any time, because nothing refers to these rows until the next epoch. */
export async function addRows(maps: Maps, deltas: TableDeltas): Promise<void> {
  const sets = deltas.ruleSets.added;
  const counters = deltas.ruleCounters.added.filter(
    (key) => maps.ruleCounters.get(key) === undefined,
  );
  await maps.ruleSets.set(sets.map((set) => [set.id, ruleSetRow(set)]));
  await writeRuleNotes(maps, deltas.notes.added);
  await maps.ruleCounters.set(counters.map((key) => [key, 0n]));
  await maps.cidrs.set(deltas.cidrs.added.map((row) => [cidrKey(row), row.rules]));
  await maps.ports.set(deltas.ports.added.map((row) => [portKey(row), row.rules]));
  await maps.names.set(deltas.names.added.map((row) => [nameKey(row), nameRow(row)]));
  await maps.classes.set(deltas.classes.added.map((row) => [row, row.rules]));
  await maps.namedPorts.set(
    deltas.namedPorts.added.map((row) => [namedPortKey(row), BigInt(row.names)]),
  );
  await maps.classParts.set(deltas.classParts.added.map((row) => [row.id, row]));
}

/** Call only after a grace period, when no packet of an earlier epoch is in flight. */
export async function removeRows(maps: Maps, deltas: TableDeltas): Promise<void> {
  const idsOf = ({ removed }: Delta<{ id: number }>): number[] => removed.map(({ id }) => id);
  await maps.classParts.delete(idsOf(deltas.classParts));
  await maps.namedPorts.delete(deltas.namedPorts.removed.map(namedPortKey));
  await maps.classes.delete(deltas.classes.removed);
  await maps.names.delete(deltas.names.removed.map(nameKey));
  await maps.ports.delete(deltas.ports.removed.map(portKey));
  await maps.cidrs.delete(deltas.cidrs.removed.map(cidrKey));
  await maps.ruleCounters.delete(deltas.ruleCounters.removed);
  await maps.notes.delete(
    idsOf(deltas.notes).flatMap((id) => keysOfNote(maps, { kind: 'rule_set', id })),
  );
  await maps.ruleSets.delete(idsOf(deltas.ruleSets));
}

/** See bpf/uplink_flows.h. No bit is ever cleared: a stale one costs only a lookup. */
async function markRegions({ peerRegions }: Maps, placed: PeerDelta['placed']): Promise<void> {
  const words = new Map<number, bigint>();
  for (const { address } of placed) {
    const region = Number((address >> (isIPv4(address) ? 16n : 96n)) & 0xffffn);
    const word = region >> 6;
    words.set(word, (words.get(word) ?? peerRegions.get(word) ?? 0n) | (1n << BigInt(region & 63)));
  }
  await peerRegions.set([...words].filter(([word, bits]) => bits !== peerRegions.get(word)));
}

/** Writes each address's class for the next epoch, with one write per address. */
export async function writePeers(
  maps: Maps,
  { gone, placed }: PeerDelta,
  epoch: number,
): Promise<void> {
  await maps.peers.delete(gone);
  await markRegions(maps, placed);
  for (let first = 0; first < placed.length; first += PEERS_AT_ONCE) {
    await maps.peers.setInPlace(
      placed.slice(first, first + PEERS_AT_ONCE).map(({ address, pod, isPod, peerClass }) => {
        const before = maps.peers.get(address)?.classId ?? always(0);
        return [address, { classId: fromNextEpoch(before, epoch, peerClass.id), pod, isPod }];
      }),
    );
  }
}
