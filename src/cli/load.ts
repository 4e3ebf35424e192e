/** Loads the objects and the snapshot that a command's flags ask for, and shows the progress. */
import { statSync } from 'node:fs';

import type { World } from '../analysis/explain/explain.js';
import { quote, UserError } from '../errors/problem.js';
import { parseCidr } from '../net/cidr.js';
import type { Prefix } from '../net/prefix.js';
import { gatherCluster, type Gathered, gatherFiles } from '../offline/objects.js';
import { accepted, type Asking, type Settings, worldOf } from '../offline/snapshot.js';
import { ApiClient } from '../source/kube/client.js';
import type { ClusterAccess } from '../source/kube/kubeconfig.js';
import type { Contents } from '../source/manifests/documents.js';
import { Manifests } from '../source/manifests/reader.js';
import { COMMAND_SILENCE_MS, type GeoFlags, geoOptionsOf, type PlanFlags } from './flags/common.js';
import { loweringOptionsOf, type PolicyFlags } from './flags/policy.js';
import { warn } from './output/print.js';
import { clearProgress, showProgress } from './output/progress.js';

/** Files of this size take a noticeable time to parse. */
const LARGE_BYTES = 2 ** 20;

export interface WorldFlags extends ClusterAccess, GeoFlags, PlanFlags, PolicyFlags {
  readonly filename?: readonly string[];
}

/** Manifests are refused for the faults for which an agent would refuse them. */
export async function loadWorld(flags: WorldFlags, asking: Asking = {}): Promise<World> {
  const { warnings, ...world } = await worldOf(
    accepted(await gather(flags, asking.isRequest)),
    settingsOf(flags),
    asking,
  );
  warn(warnings);
  clearProgress();
  return world;
}

export async function gather(flags: WorldFlags, hasRequests = false): Promise<Gathered> {
  const { filename: paths, defaultNamespace } = flags;
  return paths
    ? gatherFiles(paths, await readFiles(paths), defaultNamespace, showProgress)
    : readCluster(flags, hasRequests);
}

export function readFiles(paths: readonly string[]): Promise<Contents[]> {
  const isLarge = (path: string): boolean => {
    try {
      return statSync(path).size > LARGE_BYTES;
    } catch {
      return false;
    }
  };
  showProgress(`Reading ${paths.join(', ')}`, paths.some(isLarge));
  return new Manifests(paths).read();
}

export async function readCluster(
  flags: ClusterAccess & GeoFlags,
  hasRequests = false,
): Promise<Gathered> {
  const client = await ApiClient.create(flags, COMMAND_SILENCE_MS);
  return gatherCluster(client, geoOptionsOf(flags), hasRequests, showProgress);
}

export function settingsOf(flags: WorldFlags): Settings {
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
