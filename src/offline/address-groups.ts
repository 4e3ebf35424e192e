/** Loads the AddressGroups for a one-off command. */
import type { GeoOptions } from '../daemon/options.js';
import { type Problem, UserError } from '../errors/problem.js';
import { defaultCacheDir } from '../geo/cache/file.js';
import { DOWNLOAD_MS } from '../geo/formats/limits.js';
import { GroupFiles } from '../geo/groups/files.js';
import { GroupLoader } from '../geo/groups/loader.js';
import type { AddressGroup } from '../model/kinds/address-group.js';
import type { LoadedObjects } from './objects.js';

/** Loads the groups from manifests, as an agent would. Those from a cluster have their status. */
export async function loadGroups(loaded: LoadedObjects, options: GeoOptions): Promise<void> {
  const { cluster, origin } = loaded;
  const files =
    'paths' in origin
      ? new GroupFiles(options.cacheDir ?? defaultCacheDir(), origin.paths)
      : undefined;
  // For `diff`, a manifest may replace a stored group's ConfigMap.
  const isWanted = ({ uid, spec, loaded: stored }: AddressGroup): boolean => {
    const { namespace, name = '' } = spec?.configMap ?? {};
    if (cluster.find('ConfigMap', name, namespace)) return true;
    return uid === '' || (files !== undefined && !stored);
  };
  const stop = new AbortController();
  const namespaces = files ? options.geoblockingNamespaces : [];
  const loader = new GroupLoader({ cluster, namespaces, files, isWanted }, stop.signal);
  try {
    await loader.start(2 * DOWNLOAD_MS);
    loader.apply();
  } finally {
    stop.abort();
  }
  if (!files) return;
  const unloaded = [...cluster.all('AddressGroup')].flatMap((group): Problem[] =>
    group.loaded
      ? []
      : [{ ...group.origin.locate(['spec']), message: group.failure ?? 'has not loaded' }],
  );
  const errors = loader.mistakes.length > 0 ? loader.mistakes : unloaded;
  if (errors.length > 0) throw new UserError(errors);
}
