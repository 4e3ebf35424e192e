/** Loads the objects and the snapshot that a command's flags ask for, and shows the progress. */
import { statSync } from 'node:fs';

import type { Snapshot } from '../analysis/explain/explain.js';
import { quote, UserError } from '../errors/problem.js';
import { parseCidr } from '../net/cidr.js';
import type { Prefix } from '../net/prefix.js';
import { type LoadedObjects, objectsFromCluster, objectsFromFiles } from '../offline/objects.js';
import {
  type QueryHints,
  requireValid,
  snapshotOf,
  type SnapshotSettings,
} from '../offline/snapshot.js';
import { ApiClient } from '../source/kube/client.js';
import type { ClusterAccess } from '../source/kube/kubeconfig.js';
import type { FileContents } from '../source/manifests/documents.js';
import { ManifestReader } from '../source/manifests/reader.js';
import {
  COMMAND_TIMEOUT_MS,
  type GeoFlags,
  geoOptionsOf,
  type UnappliedFlags,
} from './flags/common.js';
import { loweringOptionsOf, type PolicyFlags } from './flags/policy.js';
import { warn } from './output/print.js';
import { clearProgress, showProgress } from './output/progress.js';

/** Files of this size take a noticeable time to parse. */
const LARGE_BYTES = 2 ** 20;

export interface SnapshotFlags extends ClusterAccess, GeoFlags, UnappliedFlags, PolicyFlags {
  readonly filename?: readonly string[];
}

/** Rejects the same invalid manifests that an agent would reject. */
export async function loadSnapshot(
  flags: SnapshotFlags,
  hints: QueryHints = {},
): Promise<Snapshot> {
  const { warnings, ...snapshot } = await snapshotOf(
    requireValid(await loadObjects(flags, hints.isRequest)),
    settingsOf(flags),
    hints,
  );
  warn(warnings);
  clearProgress();
  return snapshot;
}

export async function loadObjects(
  flags: SnapshotFlags,
  hasRequests = false,
): Promise<LoadedObjects> {
  const { filename: paths, defaultNamespace } = flags;
  return paths
    ? objectsFromFiles(paths, await readFiles(paths), defaultNamespace, showProgress)
    : readCluster(flags, hasRequests);
}

export function readFiles(paths: readonly string[]): Promise<FileContents[]> {
  const isLarge = (path: string): boolean => {
    try {
      return statSync(path).size > LARGE_BYTES;
    } catch {
      return false;
    }
  };
  showProgress(`Reading ${paths.join(', ')}`, paths.some(isLarge));
  return new ManifestReader(paths).read();
}

export async function readCluster(
  flags: ClusterAccess & GeoFlags,
  hasRequests = false,
): Promise<LoadedObjects> {
  const client = await ApiClient.create(flags, COMMAND_TIMEOUT_MS);
  return objectsFromCluster(client, geoOptionsOf(flags), hasRequests, showProgress);
}

export function settingsOf(flags: SnapshotFlags): SnapshotSettings {
  return {
    lowering: loweringOptionsOf(flags),
    geo: geoOptionsOf(flags),
    podRanges: flags.podCidr?.map(podRange),
    skipsGeoblocking: flags.geoblocking === false,
    onProgress: showProgress,
  };
}

function podRange(text: string): Prefix {
  const range = parseCidr(text);
  if (!range) throw new UserError(`--pod-cidr: ${quote(text)} is not a CIDR`);
  return range;
}
