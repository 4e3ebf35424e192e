import type { GeoMode } from '../../model/kinds/geoblocking.js';
import type { Prefix } from '../../net/prefix.js';
import { addon, withFd } from '../bpf/addon.js';
import type { Maps } from '../bpf/map.js';
import { geoNode, geoSlot } from '../layout.js';
import { MapSync } from './map-sync.js';

const BPF_F_INNER_MAP = 1 << 12;
const SLOTS = { Enforce: geoSlot.numbers.enforced, Audit: geoSlot.numbers.audited };

/** The bits of the trie's key that come before the address. */
export const EXEMPT_KEY_BITS = 32;

/** Fills a new inner array, and swaps it in with one write. The kernel frees the old one. */
export async function swapInArray(
  outer: Maps['geo'],
  slot: number,
  { name, size }: { readonly name: string; readonly size: number },
  rows: Uint8Array,
): Promise<void> {
  const count = rows.length / size;
  const indexes = new Uint32Array(count).map((_, index) => index);
  const array = await addon().createArray(name, size, count, BPF_F_INNER_MAP);
  await withFd(array, async () => {
    await addon().mapUpdate(array, new Uint8Array(indexes.buffer), rows, 0);
    await outer.set([[slot, array]]);
  });
}

export async function swapGeoTrie(
  geo: Maps['geo'],
  nodes: Uint8Array,
  mode: GeoMode,
): Promise<void> {
  await swapInArray(geo, SLOTS[mode], { name: 'geo_trie', size: geoNode.size }, nodes);
  await emptySlots(geo, [SLOTS[mode === 'Audit' ? 'Enforce' : 'Audit']]);
}

export function clearGeoTrie(geo: Maps['geo']): Promise<void> {
  return emptySlots(geo, Object.values(SLOTS));
}

/** A write to this map waits for every running program, so empty slots are skipped. */
export async function emptySlots(geo: Maps['geo'], slots: readonly number[]): Promise<void> {
  for (const slot of slots) if (await geo.has(slot)) await geo.delete([slot]);
}

export async function writeExempt(maps: Maps, prefixes: readonly Prefix[]): Promise<void> {
  await new MapSync(maps.geoExempt).write(
    prefixes.map(({ address, length }) => [{ address, prefixLength: EXEMPT_KEY_BITS + length }, 1]),
  );
}
