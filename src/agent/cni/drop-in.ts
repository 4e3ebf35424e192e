/**
 * From version 1.3, libcni appends the plugins in a folder named after a network to that network's
 * list. An entry there stays in the chain when the primary CNI rewrites its own file.
 */
import { mkdir, readdir, rename, rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

import {
  type Config,
  readConfig,
  unlessMissing,
  writeConfig,
} from '../../dataplane/host/cni-files.js';

const FILE = 'bitfence.conf';
/** The CNI specification's syntax. Any other name could escape the folder. */
const NETWORK_NAME = /^[a-z0-9][\w.-]*$/i;

export async function dropIns(confDir: string): Promise<string[]> {
  const entries = await readdir(confDir, { withFileTypes: true }).catch(unlessMissing);
  const found: string[] = [];
  for (const entry of entries ?? []) {
    const file = join(confDir, entry.name, FILE);
    // Another program's folder may be unreadable.
    if (entry.isDirectory() && (await stat(file).catch(() => undefined))) found.push(file);
  }
  return found;
}

export async function writeDropIn(confDir: string, network: unknown, entry: Config): Promise<void> {
  if (typeof network !== 'string' || !NETWORK_NAME.test(network)) return;
  const file = join(confDir, network, FILE);
  if (isDeepStrictEqual(await readConfig(file).catch(() => undefined), entry)) return;
  await mkdir(dirname(file), { recursive: true });
  await writeConfig(file, entry, 0o644);
}

export async function removeDropIns(confDir: string): Promise<void> {
  for (const file of await dropIns(confDir)) {
    // Move the file to the top folder first, since a runtime watches only that folder.
    const moved = join(confDir, `.${FILE}.old`);
    await rename(file, moved);
    await rm(moved);
    if ((await readdir(dirname(file))).length === 0) await rmdir(dirname(file));
  }
}
