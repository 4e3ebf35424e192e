import type { Maps } from '../bpf/map.js';
import { CLASS_COMPOUND, CLASS_UNPLACED } from '../layout.js';
import { nodeRuleSet } from './node-maps.js';
import { type ListCache, readRules } from './notes.js';
import { inForce } from './versioned.js';

/**
 * Removes every policy row that nothing refers to in this epoch: rows that a crash left behind, or
 * that an earlier agent's rule sets used. Returns an id above any that the kernel may still hold.
 */
export async function sweep(maps: Maps, epoch: number): Promise<number> {
  const sets = (await maps.endpoints.entries()).flatMap(([, row]) => [row.ingress, row.egress]);
  sets.push(nodeRuleSet(maps));
  const classes = (await maps.peers.entries()).map(([, { classId }]) => classId);
  const liveSets = new Set(sets.map((value) => inForce(value, epoch)));
  const rows = [...liveSets].flatMap((id) => maps.ruleSets.get(id) ?? []);
  const liveCounters = new Set(rows.flatMap(({ rules }) => rules.map(({ counter }) => counter)));
  const lists: ListCache = new Map();
  for (const id of liveSets) readRules(maps, id, lists);
  const shared = rows.flatMap((row) => [
    row.upperTiers,
    ...row.cidrLists,
    ...row.portLists,
    ...row.nameLists,
  ]);
  const liveLists = new Set([...lists.keys(), ...shared.filter(Boolean)]);

  const liveClasses = new Set(classes.map((value) => inForce(value, epoch)));
  for (const [id, { ports, selections }] of await maps.classParts.entries())
    if (liveClasses.has(id)) for (const part of [ports, ...selections]) liveClasses.add(part);
  // The rows that rule sets share hold a class id in place of a bitmap.
  for (const [{ ruleSet, classId }, names] of await maps.namedPorts.entries())
    if (ruleSet === 0 && liveClasses.has(classId)) liveClasses.add(Number(names));
  for (const map of liveLists.size > 0 ? [maps.cidrs, maps.ports] : []) {
    for (const [{ ruleSet }, classId] of await map.entries())
      if (liveLists.has(ruleSet)) liveClasses.add(Number(classId));
  }
  for (const [{ list }, { classId }] of await maps.names.entries())
    if (liveLists.has(list)) liveClasses.add(classId);

  const keep = async <Key>(
    map: { keys(): Promise<Key[]>; delete(keys: Key[]): Promise<void> },
    isKept: (key: Key) => boolean,
  ): Promise<void> => {
    await map.delete((await map.keys()).filter((key) => !isKept(key)));
  };
  const isLive = (id: number): boolean => liveSets.has(id) || liveLists.has(id);
  const isReserved = (id: number): boolean => id >= CLASS_UNPLACED;
  await keep(
    maps.classes,
    ({ ruleSet, classId }) => isLive(ruleSet) && (liveClasses.has(classId) || isReserved(classId)),
  );
  await keep(
    maps.namedPorts,
    ({ ruleSet, classId }) => (ruleSet === 0 || isLive(ruleSet)) && liveClasses.has(classId),
  );
  await keep(maps.classParts, (id) => liveClasses.has(id));
  await keep(maps.cidrs, ({ ruleSet }) => isLive(ruleSet));
  await keep(maps.ports, ({ ruleSet }) => isLive(ruleSet));
  await keep(maps.names, ({ list }) => isLive(list));
  await keep(maps.ruleCounters, (counter) => liveCounters.has(counter));
  await keep(maps.notes, ({ kind, id }) => kind !== 'rule_set' || isLive(id));
  await keep(maps.ruleSets, (id) => liveSets.has(id));

  const ids = [...sets, ...classes].flatMap(({ versions }) => versions.map(({ id }) => id));
  return [...ids, ...liveLists, ...liveClasses]
    .filter((id) => !isReserved(id))
    .reduce((next, id) => Math.max(next, (id & ~CLASS_COMPOUND) + 1), 1);
}
