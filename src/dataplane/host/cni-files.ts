/** The files of a node's CNI folder, as a container runtime reads them. */
import { readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

import { codeOf, quote } from '../../errors/problem.js';
import { isRecord } from '../../source/object.js';

export const PLUGIN = 'bitfence-cni';

/** The CNI versions that support chaining, and that both libcni and the plugin know. */
const CHAINABLE = /^(0\.[34]|1\.[01])(\.\d+)?$/;

export type Config = Record<string, unknown>;

export function unlessMissing(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'ENOTDIR') throw error;
}

/** The configuration files, in the order in which a runtime tries them. It uses the first. */
export async function configFiles(confDir: string): Promise<string[]> {
  const entries = await readdir(confDir, { withFileTypes: true }).catch(unlessMissing);
  return (entries ?? [])
    .filter((entry) => !entry.isDirectory() && /\.(conf|conflist|json)$/.test(entry.name))
    .map(({ name }) => join(confDir, name))
    .sort();
}

export async function readConfig(file: string): Promise<Config> {
  const config: unknown = JSON.parse(await readFile(file, 'utf8'));
  if (isRecord(config)) return config;
  throw new Error('expected a JSON object');
}

/**
 * Replaces a file atomically, since the runtime may read or run it at any moment. Fails if the file
 * no longer equals `basis`. Its owner takes no lock, so that is checked just before the rename.
 */
export async function replace(
  file: string,
  content: Buffer | string,
  mode: number,
  basis?: Config,
): Promise<void> {
  const draft = join(dirname(file), `.${basename(file)}.new`);
  await writeFile(draft, content, { mode });
  try {
    if (basis && !isDeepStrictEqual(await readConfig(file), basis)) {
      throw new Error('the file changed while it was being edited');
    }
    await rename(draft, file);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
}

export function writeConfig(
  file: string,
  config: Config,
  mode: number,
  basis?: Config,
): Promise<void> {
  return replace(file, `${JSON.stringify(config, null, 2)}\n`, mode, basis);
}

export function isList(file: string): boolean {
  return file.endsWith('.conflist');
}

export function isOurs(plugin: unknown): boolean {
  return isRecord(plugin) && plugin.type === PLUGIN;
}

export function pluginsOf({ plugins }: Config): unknown[] {
  if (Array.isArray(plugins) && plugins.length > 0) return plugins;
  throw new Error('plugins: expected a list');
}

/** A runtime uses the highest version that it knows among `cniVersion` and `cniVersions`. */
export function checkVersion({ cniVersion, cniVersions = [] }: Config): void {
  if (!Array.isArray(cniVersions)) {
    throw new Error(`cniVersions: expected a list, not ${quote(cniVersions)}`);
  }
  const versions: unknown[] = [cniVersion, ...(cniVersions as unknown[])];
  if (versions.some((version) => typeof version === 'string' && CHAINABLE.test(version))) return;
  const field = cniVersions.length > 0 ? 'cniVersions' : 'cniVersion';
  throw new Error(`${field}: plugins can be chained from 0.3.0 to 1.1.0`);
}
