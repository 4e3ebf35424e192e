/** Adds the CNI plugin to a network's configuration, and removes it. */
import { readFile, rm, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

import {
  checkVersion,
  type Config,
  configFiles,
  isList,
  isOurs,
  PLUGIN,
  pluginsOf,
  readConfig,
  unlessMissing,
  writeConfig,
} from '../../dataplane/host/cni-files.js';
import { isRecord } from '../../source/object.js';

const WRAPPER = '-bitfence.conflist';
const MULTUS = '00-multus.conf';

/** The plugin list that the runtime should use for one file of the CNI configuration folder. */
export interface Chain {
  readonly source: string;
  /** Where the list is written: `source` itself, if that is a .conflist. */
  readonly file: string;
  /** What the file held when the change was planned, if it could be read. */
  readonly present: Config | undefined;
  readonly wanted: Config;
  /** Undefined if the file is up to date. */
  readonly change: 'join' | 'update' | undefined;
}

function isWrapper(file: string): boolean {
  return file.endsWith(WRAPPER);
}

/** A single-plugin file cannot hold a chain. Its wrapper is a list that sorts just before it. */
function wrapperOf(file: string): string {
  return file.replace(/\.(conf|json)$/, WRAPPER);
}

function sourceOf(wrapper: string, files: readonly string[]): string | undefined {
  return files.find((file) => !isList(file) && wrapperOf(file) === wrapper);
}

/**
 * Thin Multus delegates to the first file whose name does not start like its own, and would pick a
 * wrapper. So its file is replaced by a list, under the name that Multus itself uses for a list.
 */
function isThinMultus(file: string, { type }: Config): boolean {
  return basename(file) === MULTUS && type === 'multus';
}

/** The file that the primary CNI wrote, if it has. */
export async function findPrimary(confDir: string): Promise<string | undefined> {
  return (await configFiles(confDir)).find((file) => !isWrapper(file));
}

/** Updates every wrapper from its source, not only the first: Multus may delegate to any. */
export async function syncWrappers(confDir: string, entry: Config): Promise<void> {
  const files = await configFiles(confDir);
  for (const wrapper of files.filter(isWrapper)) {
    const source = sourceOf(wrapper, files);
    // An unreadable source may be half-written, so its wrapper is left as it is.
    const chain = source && (await planChain(source, entry).catch(() => undefined));
    if (!source) await rm(wrapper);
    else if (chain && chain.file === wrapper) await writeChain(chain);
  }
}

export async function planChain(source: string, entry: Config): Promise<Chain> {
  const config = await readConfig(source);
  let [file, present, list]: [string, Config | undefined, Config] = [source, config, config];
  if (!isList(source)) {
    file = isThinMultus(source, config) ? `${source}list` : wrapperOf(source);
    present = await readConfig(file).catch(() => undefined);
    // Other plugins, such as Istio's, add themselves to the first list that they find.
    const added: unknown[] = Array.isArray(present?.plugins) ? present.plugins.slice(1) : [];
    list = { cniVersion: config.cniVersion, name: config.name, plugins: [config, ...added] };
  }
  checkVersion(list);
  const plugins = pluginsOf(list);
  // Accept any position but the first, or two plugins that want to be last would loop forever.
  const hasOurs = !isOurs(plugins[0]) && isDeepStrictEqual(plugins.filter(isOurs), [entry]);
  const wanted = hasOurs
    ? list
    : { ...list, plugins: [...plugins.filter((p) => !isOurs(p)), entry] };
  const chain = { source, file, present, wanted };
  if (file !== `${source}list` && plugins.some(isOurs))
    return { ...chain, change: isDeepStrictEqual(present, wanted) ? undefined : 'update' };
  // Multus may have copied the plugin with its delegate's chain.
  return { ...chain, change: JSON.stringify(config).includes(`"${PLUGIN}"`) ? 'update' : 'join' };
}

export async function writeChain({ source, file, present, wanted, change }: Chain): Promise<void> {
  if (!change) return;
  await writeConfig(file, wanted, (await stat(source)).mode, present);
  if (file === source || isWrapper(file)) return;
  await rm(source);
  // Earlier releases wrote a wrapper for thin Multus.
  await rm(wrapperOf(source), { force: true });
}

export async function leaveChains(confDir: string): Promise<void> {
  const files = await configFiles(confDir);
  // In reverse order, since a wrapper may be merged into the file after it.
  for (const file of files.toReversed()) {
    const text = (await readFile(file, 'utf8').catch(unlessMissing)) ?? '';
    if (!text.includes(`"${PLUGIN}"`)) {
      if (isWrapper(file)) await rm(file, { force: true });
      continue;
    }
    // Filter at any depth, since Multus keeps a copy of the chain inside its own configuration.
    const config: unknown = JSON.parse(text, (_, value: unknown) =>
      Array.isArray(value) ? value.filter((item) => !isOurs(item)) : value,
    );
    if (isRecord(config)) await restore(file, config, files);
  }
}

/** Writes a configuration without the plugin, in the form it would have without bitfence. */
async function restore(file: string, config: Config, files: readonly string[]): Promise<void> {
  const { mode } = await stat(file);
  const plugins: unknown[] = Array.isArray(config.plugins) ? config.plugins : [];
  const [first, ...added] = plugins;
  if (isWrapper(file)) {
    const source = sourceOf(file, files);
    if (source && added.length > 0) {
      // Left in place, a wrapper would hide every later version of its source.
      await writeConfig(source.replace(/\.\w+$/, '.conflist'), config, mode);
      await rm(source);
    }
    await rm(file);
    return;
  }
  const single = file.replace(/list$/, '');
  // In a list that Multus wrote, its entry has no version.
  const isReplaced = isRecord(first) && isThinMultus(single, first) && 'cniVersion' in first;
  if (!isReplaced || added.length > 0) return writeConfig(file, config, mode);
  if (!files.includes(single)) await writeConfig(single, first, mode);
  await rm(file);
}
