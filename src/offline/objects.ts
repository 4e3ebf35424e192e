/** The objects that a command works on, from manifests or from a cluster. */
import { setMaxListeners } from 'node:events';

import type { GeoDeps } from '../daemon/geo.js';
import { type GeoOptions, homeOf } from '../daemon/options.js';
import { formatProblem, messageOf, type Problem, UserError } from '../errors/problem.js';
import { findActivePolicy } from '../geo/active-policy.js';
import { CACHE_NAME } from '../model/kinds/config-map.js';
import type { Pod } from '../model/kinds/pod.js';
import {
  addUnscheduledPods,
  namespaceProblems,
  readWorkloads,
  withNamespace,
} from '../model/kinds/workloads.js';
import { namespaceName } from '../model/schema/fields.js';
import { ApiStore, readApiObject } from '../model/store/api-store.js';
import type { Cluster } from '../model/store/cluster.js';
import { ManifestStore } from '../model/store/manifest-store.js';
import { resourcesFor } from '../request/needs.js';
import { type ApiClient, statusOf } from '../source/kube/client.js';
import {
  ADDRESS_GROUPS,
  ENDPOINT_SLICES,
  oneConfigMap,
  PEER_SLICES,
  PEERS,
  REQUEST_POLICIES,
  type Resource,
  RESOURCES,
} from '../source/kube/resources.js';
import { isServed, listServed, versionProblems } from '../source/kube/versions.js';
import type { FileContents } from '../source/manifests/documents.js';

const SITE_RESOURCES = [PEERS, PEER_SLICES];

/** Receives a description of each step. `isSlow` is set if the step is known to take long. */
export type ProgressListener = (text: string, isSlow?: boolean) => void;

export interface LoadedObjects extends Pick<GeoDeps, 'cluster' | 'origin'> {
  /** For manifests, the errors that would stop an agent; for a cluster, its invalid objects. */
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The pods made from the manifests' workloads, whether or not they were added to `cluster`. */
  readonly unscheduled: readonly Pod[];
}

export function objectsFromFiles(
  paths: readonly string[],
  contents: readonly FileContents[],
  defaultNamespace?: string,
  onProgress?: ProgressListener,
): LoadedObjects {
  const [error] = defaultNamespace
    ? (namespaceName.safeParse(defaultNamespace).error?.issues ?? [])
    : [];
  if (error) throw new UserError(`the default namespace ${error.message}`);
  const files = contents.map((file) => ({
    ...file,
    objects: file.objects.map((raw) => withNamespace(raw, defaultNamespace)),
  }));
  onProgress?.('Validating');
  const store = new ManifestStore();
  store.apply(files);
  const raws = files.flatMap(({ objects }) => objects);
  const { pods, problems, warnings } = readWorkloads(raws);
  const errors = [...store.problems, ...problems];
  const reported = new Set(errors.map(formatProblem));
  const misplaced = raws
    .flatMap(namespaceProblems)
    .filter((each) => !reported.has(formatProblem(each)));
  addUnscheduledPods(store.cluster, pods);
  const emptyPipes = files
    .filter(({ file, isBlank }) => isBlank && file === 'stdin')
    .map(({ file }) => ({ file, message: 'has no objects: did the command before it fail?' }));
  return {
    cluster: store.cluster,
    origin: { paths },
    problems: [...errors, ...misplaced, ...emptyPipes],
    warnings: [...store.warnings, ...warnings],
    unscheduled: pods,
  };
}

export async function objectsFromCluster(
  client: ApiClient,
  options: GeoOptions,
  hasRequests: boolean,
  onProgress?: ProgressListener,
): Promise<LoadedObjects> {
  const store = new ApiStore();
  const cluster: Cluster = store.cluster;
  const warnings: Problem[] = [];
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  const read = async (resource: Resource): Promise<void> => {
    try {
      const listed = await listServed(
        client,
        resource,
        (object) => {
          store.apply(new Map([[object.key, readApiObject(object)]]));
          onProgress?.(`Listing: ${cluster.size} objects`);
        },
        stop.signal,
      );
      if (listed) warnings.push(...versionProblems(listed.served));
    } catch (cause) {
      // A cluster that does not use sites grants nobody permission to list these kinds.
      // A role that was written for an earlier release lacks AddressGroups.
      if ([...SITE_RESOURCES, ADDRESS_GROUPS].includes(resource) && statusOf(cause) === 403) {
        const what = resource === ADDRESS_GROUPS ? 'address groups' : 'other sites';
        const message = `${what} are left out: you may not list ${resource.plural}`;
        if (await isServed(client, resource).catch(() => false)) warnings.push({ message });
        return;
      }
      stop.abort();
      throw new UserError(
        `cannot list ${resource.plural} at ${client.server}: ${messageOf(cause)}`,
        { cause },
      );
    }
  };

  onProgress?.(`Asking ${client.server}`, true);
  const resources = [...RESOURCES, ...SITE_RESOURCES, ENDPOINT_SLICES];
  if (hasRequests) resources.push(REQUEST_POLICIES);
  await Promise.all(resources.map(read));
  const keySets = resourcesFor(cluster, homeOf(options)).filter(({ kind }) => kind === 'ConfigMap');
  await Promise.all(keySets.map(read));
  const { active } = findActivePolicy(cluster, options.geoblockingNamespaces);
  for (const name of [CACHE_NAME, active?.spec?.configMap])
    if (active && name) await read(oneConfigMap(active.namespace, name));
  return { cluster, origin: { client }, problems: store.problems, warnings, unscheduled: [] };
}
