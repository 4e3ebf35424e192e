/**
 * Takes over from the pins of an earlier format, under traffic.
 *
 * The old and the new programs cannot share a conntrack table whose layout has changed. So both run
 * on every hook for a moment, each with its own state:
 *
 * 1. The new programs attach on standby: in audit mode, where they track flows but drop nothing.
 * 2. The old state is copied. From then on, both reach the same verdicts.
 * 3. The old folder is renamed to `retired-vN`. This is the commit point.
 * 4. The new programs leave audit mode, and then the old ones enter it and are detached.
 *
 * After a crash before the commit point, the next agent discards the new pins and starts again.
 * After a later crash, it repeats step 4.
 */
import { existsSync } from 'node:fs';
import { rename, rm, symlink } from 'node:fs/promises';
import { join, relative } from 'node:path';

import type { Logger } from 'pino';

import { messageOf, UserError } from '../../errors/problem.js';
import { addon, closeFd } from '../bpf/addon.js';
import { attachedHooks, Hooks, meansInterfaceGone, pinnedHooks, pinOf } from '../bpf/hooks.js';
import { capacityOf, load, type Loaded, type MapSizes, SIZABLE_MAPS } from '../bpf/load.js';
import type { BpfMap, LoadedMaps, Maps } from '../bpf/map.js';
import { attachServiceHooks } from '../bpf/service-hooks.js';
import { flow, MAPS } from '../layout.js';
import { gracePeriod } from '../maps/commit.js';
import {
  MAP_ROLES,
  OLD_FORMATS,
  PIN_VERSION,
  PINNED_MAP_NAMES,
  type PinnedMapName,
  upgradeValues,
} from './pin-format.js';
import { Pins } from './pins.js';
import { removePins } from './unpin.js';

type AnyMap = BpfMap<unknown, unknown>;
type Rows = Record<'keys' | 'values', Buffer>;

/** How many lookups are made between two turns of the event loop. */
const LOOKUPS_AT_ONCE = 4096;

/** Loads the programs over whatever is pinned under the root of `pins`, which must be claimed. */
export async function loadAndMigrate(pins: Pins, sizes: MapSizes, log: Logger): Promise<Loaded> {
  const source = Pins.inForce(pins.root);
  const isOld = source.version < pins.version;
  // Maps without links have missed all traffic since a crash or a detach, so their flows are wrong.
  if (isOld || pins.linkNames().length === 0) await discard(pins);
  if (isOld) {
    const loaded = await migrate(source, pins, sizes);
    log.info({ from: source.version, to: pins.version }, 'migrated the pins');
    return loaded;
  }
  const loaded = await load(pins, sizes);
  await removeLeftovers(source, loaded.maps);
  await shutOutV1Agents(pins);
  return loaded;
}

async function migrate(source: Pins, pins: Pins, sizes: MapSizes): Promise<Loaded> {
  const retired = new Pins(pins.root, source.version, true);
  let loaded: Loaded;
  try {
    loaded = await loadBeside(source, pins, sizes);
    const { maps } = loaded;
    await removeLeftovers(source, maps);
    await attachOnStandby(source, pins, loaded);
    await withMaps(source, (old) => copyState(source, old, maps));
    await rename(source.folder, retired.folder);
  } catch (cause) {
    await discard(pins);
    const message = `cannot migrate ${source.folder}, whose programs go on enforcing`;
    throw new UserError(`${message}: ${messageOf(cause)}`, { cause });
  }
  await handOver(retired, pins, loaded.maps);
  return loaded;
}

/** Finishes a migration to `inForce` that a crash interrupted, and discards any other old pins. */
async function removeLeftovers(inForce: Pins, maps: LoadedMaps): Promise<void> {
  const hasLinks = inForce.linkNames().length > 0;
  for (const other of Pins.all(inForce.root)) {
    if (other.folder === inForce.folder || other.version === PIN_VERSION) continue;
    const isUnfinished = hasLinks && other.isRetired && other.version < inForce.version;
    await (isUnfinished ? handOver(other, inForce, maps) : discard(other));
  }
}

/** The maps that a migration copies. The other derived maps are shared by both formats. */
function copiedMaps({ version }: Pins): PinnedMapName[] {
  return PINNED_MAP_NAMES.filter(
    (name) =>
      MAP_ROLES[name] === 'state' ||
      (MAP_ROLES[name] === 'derived' && OLD_FORMATS[version]?.[name]?.value),
  );
}

/** Loads the programs over the shared maps. No copy is smaller than its original, so all rows fit. */
function loadBeside(source: Pins, pins: Pins, sizes: MapSizes): Promise<Loaded> {
  const copied = copiedMaps(source);
  pins.makeFolders();
  return withMaps(source, async (old) => {
    for (const name of PINNED_MAP_NAMES) {
      if (old[name] && MAP_ROLES[name] === 'derived' && !copied.includes(name))
        await addon().pin(old[name].fd, join(pins.maps, MAPS[name].name));
    }
    const oldSizes = { ...sizes };
    for (const name of SIZABLE_MAPS) {
      if (!old[name]) continue;
      const rows = capacityOf(old as Maps, name);
      const hasOldDefault = rows === OLD_FORMATS[source.version]?.[name]?.defaultRows;
      const grows = hasOldDefault && (sizes[name] ?? Infinity) > rows;
      if (!grows) oldSizes[name] = rows;
    }
    return load(pins, oldSizes);
  });
}

/** Always with tc, since an interface has room for only one XDP program. */
async function attachOnStandby(source: Pins, pins: Pins, loaded: Loaded): Promise<void> {
  await loaded.maps.auditAll.set([[0, 1]]);
  await attachServiceHooks(pins, loaded.programs);
  const hooks = new Hooks(pins, loaded.programs);
  for (const { ifindex, role } of await attachedHooks(source)) {
    await hooks.ensure(ifindex, role, 'tc').catch((error: unknown) => {
      if (!meansInterfaceGone(error)) throw error;
    });
  }
  await hooks.close();
}

/**
 * Until the copy, the new programs see open flows without their history, and may record or cache one
 * that the old programs drop. So rows that the old maps lack are deleted, and the cache is emptied.
 */
async function copyState(source: Pins, old: Partial<Maps>, maps: LoadedMaps): Promise<void> {
  const pairs = copiedMaps(source).flatMap((name) =>
    old[name] ? { name, from: old[name] as AnyMap, to: maps[name] as AnyMap } : [],
  );
  for (const { name, from, to } of pairs) {
    const { keys, values } = await addon().mapDump(from.fd);
    const oldValue = OLD_FORMATS[source.version]?.[name]?.value;
    const rows = { keys, values: oldValue ? upgradeValues(values, oldValue, name) : values };
    const ordered = MAPS[name].value === flow ? oldestFirst(rows, to.info.keySize) : rows;
    await addon().mapUpdate(to.fd, ordered.keys, ordered.values, 0);
  }
  await gracePeriod(maps);
  for (const { from, to } of pairs) await deleteExtraRows(from, to);
  await gracePeriod(maps);
  const { keys, values } = await addon().mapDump(maps.flowCache.fd);
  await addon().mapUpdate(maps.flowCache.fd, keys, values.fill(0), 0);
}

/** A full LRU map evicts first the rows that were written first, and a dump is in hash order. */
function oldestFirst({ keys, values }: Rows, keySize: number): Rows {
  const seenAt = Float64Array.from({ length: keys.length / keySize }, (_, row) =>
    Number(flow.read(values, row * flow.size).seenAt),
  );
  const order = Uint32Array.from(seenAt.keys()).sort((a, b) => (seenAt[a] ?? 0) - (seenAt[b] ?? 0));
  const reorder = (bytes: Buffer, size: number): Buffer => {
    const sorted = Buffer.alloc(bytes.length);
    order.forEach((from, to) => bytes.copy(sorted, to * size, from * size, (from + 1) * size));
    return sorted;
  };
  return { keys: reorder(keys, keySize), values: reorder(values, flow.size) };
}

async function deleteExtraRows(from: AnyMap, to: AnyMap): Promise<void> {
  const { keys } = await addon().mapDump(to.fd);
  const size = to.info.keySize;
  for (let at = 0; at < keys.length;) {
    const extra: Buffer[] = [];
    for (let count = 0; count < LOOKUPS_AT_ONCE && at < keys.length; count++, at += size) {
      const key = keys.subarray(at, at + size);
      if (!addon().mapLookup(from.fd, key)) extra.push(key);
    }
    await addon().mapDelete(to.fd, Buffer.concat(extra));
  }
}

/** Step 4. It can be repeated from any point. */
async function handOver(retired: Pins, successor: Pins, maps: LoadedMaps): Promise<void> {
  await shutOutV1Agents(successor);
  const wasEnforcing = await withMaps(retired, ({ auditAll }) => auditAll?.get(0) === 0);
  if (wasEnforcing) await withMaps(successor, ({ auditAll }) => auditAll?.set([[0, 0]]));
  // A packet that has passed the new programs on standby must still meet the old ones enforcing.
  await gracePeriod(maps);
  await enterAuditMode(retired);

  // The agent's first scan puts its own program into each XDP link, since detaching one can make the
  // driver reset the interface. It also needs the dead links, to learn that their ifindex is free.
  for (const hook of pinnedHooks(retired)) {
    const pin = pinOf(successor, hook);
    if (!existsSync(pin)) await rename(pinOf(retired, hook), pin);
  }
  await removePins(retired);
}

/** Programs that have lost some of their hooks would drop the replies to flows that they missed. */
async function discard(pins: Pins): Promise<void> {
  await enterAuditMode(pins);
  await removePins(pins);
}

async function enterAuditMode(pins: Pins): Promise<void> {
  await withMaps(pins, ({ auditAll }) => auditAll?.set([[0, 1]]));
}

/**
 * A release of format v1 looks for no other folder, and its agent would attach beside the pins in
 * force. This link leads to a map, so that release cannot make its folders, and exits. A link to the
 * whole folder would show every pin twice to a tool that walks the root.
 */
async function shutOutV1Agents(pins: Pins): Promise<void> {
  const { folder } = new Pins(pins.root, 1);
  if (existsSync(folder)) return;
  await rm(folder, { force: true });
  await symlink(relative(pins.root, join(pins.maps, MAPS.epoch.name)), folder);
}

async function withMaps<Result>(
  pins: Pins,
  use: (maps: Partial<Maps>) => Result | Promise<Result>,
): Promise<Result> {
  const maps = pins.openPinned();
  try {
    return await use(maps);
  } finally {
    for (const { fd } of Object.values(maps)) await closeFd(fd);
  }
}
