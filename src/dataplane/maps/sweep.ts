import type { Maps } from '../bpf/map.js';
import { CLASS_UNPLACED } from '../layout.js';
import { nodeRuleSet } from './node-maps.js';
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
  const liveClasses = new Set(classes.map((value) => inForce(value, epoch)));
  const liveCounters = new Set(
    [...liveSets].flatMap((id) => maps.ruleSets.get(id)?.rules ?? []).map(({ counter }) => counter),
  );

  const keep = async <Key>(
    map: { keys(): Promise<Key[]>; delete(keys: Key[]): Promise<void> },
    isLive: (key: Key) => boolean,
  ): Promise<void> => {
    await map.delete((await map.keys()).filter((key) => !isLive(key)));
  };
  const ofLiveSet = (key: { ruleSet: number }): boolean => liveSets.has(key.ruleSet);
  const isReserved = (id: number): boolean => id >= CLASS_UNPLACED;
  await keep(
    maps.classes,
    (key) => ofLiveSet(key) && (liveClasses.has(key.classId) || isReserved(key.classId)),
  );
  await keep(maps.namedPorts, (key) => ofLiveSet(key) && liveClasses.has(key.classId));
  await keep(maps.cidrs, ofLiveSet);
  await keep(maps.ports, ofLiveSet);
  await keep(maps.ruleCounters, (counter) => liveCounters.has(counter));
  await keep(maps.notes, ({ kind, id }) => kind !== 'rule_set' || liveSets.has(id));
  await keep(maps.ruleSets, (id) => liveSets.has(id));

  const ids = [...sets, ...classes].flatMap(({ versions }) => versions.map(({ id }) => id));
  return ids.reduce((highest, id) => (isReserved(id) ? highest : Math.max(highest, id)), 0) + 1;
}
