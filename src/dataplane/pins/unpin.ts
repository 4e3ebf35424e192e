/** Removes pins of any format, including a newer one: only the names of the links matter here. */
import { rm, rmdir } from 'node:fs/promises';

import { codeOf } from '../../errors/problem.js';
import { pinnedServiceHooks } from '../bpf/service-hooks.js';
import { HeldLinks } from './held-links.js';
import { Pins } from './pins.js';

/** Detaches the links and removes the folder. Returns the number of links. */
export async function removePins(pins: Pins): Promise<number> {
  // The netfilter links go last: the veth programs leave packets to Services for them to evaluate.
  const last = pinnedServiceHooks(pins);
  const names = [...pins.linkNames().filter((name) => !last.includes(name)), ...last];
  const links = new HeldLinks(pins, names);
  for (const name of names) await links.remove(name);
  await rm(pins.folder, { recursive: true, force: true });
  return names.length;
}

/** The same for every format. The root stays if it holds something else, or is a mount point. */
export async function removeAllPins(root: string): Promise<number> {
  let links = 0;
  for (const pins of Pins.all(root)) links += await removePins(pins);
  // The symbolic link that migration.ts leaves.
  await rm(new Pins(root, 1).folder, { force: true });
  await rmdir(root).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOTEMPTY' && codeOf(error) !== 'EBUSY') throw error;
  });
  return links;
}
