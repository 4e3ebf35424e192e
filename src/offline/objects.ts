/** The objects that a command works on, from manifests or from a cluster. */
import { setMaxListeners } from 'node:events';

import type { GeoParts } from '../daemon/geo.js';
import { type GeoOptions, homeOf } from '../daemon/options.js';
import { formatProblem, messageOf, type Problem, UserError } from '../errors/problem.js';
import { elect } from '../geo/active-policy.js';
import { CACHE_NAME } from '../model/kinds/config-map.js';
import type { Pod } from '../model/kinds/pod.js';
import {
  addPlannedPods,
  namespaceProblems,
  readWorkloads,
  withNamespace,
} from '../model/kinds/workloads.js';
import { namespaceName } from '../model/schema/fields.js';
import { ApiIntake, readApiObject } from '../model/store/api-store.js';
import type { Cluster } from '../model/store/cluster.js';
import { Intake } from '../model/store/manifest-store.js';
import { resourcesFor } from '../request/needs.js';
import { type ApiClient, statusOf } from '../source/kube/client.js';
import {
  ENDPOINT_SLICES,
  oneConfigMap,
  PEER_SLICES,
  PEERS,
  REQUEST_POLICIES,
  type Resource,
  RESOURCES,
} from '../source/kube/resources.js';
import { isServed, listServed, versionProblems } from '../source/kube/versions.js';
import type { Contents } from '../source/manifests/documents.js';

const OF_SITES = [PEERS, PEER_SLICES];

/** Receives a description of each step. `isSlow` is set if the step is known to take long. */
export type ProgressListener = (text: string, isSlow?: boolean) => void;

export interface Gathered extends Pick<GeoParts, 'cluster' | 'origin'> {
  /** What would keep an agent from starting on manifests; or on a cluster, the invalid objects. */
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The pods of the manifests' workloads, whether or not the cluster was given them. */
  readonly planned: readonly Pod[];
}

export function gatherFiles(
  paths: readonly string[],
  contents: readonly Contents[],
  defaultNamespace?: string,
  onProgress?: ProgressListener,
): Gathered {
  const [fault] = defaultNamespace
    ? (namespaceName.safeParse(defaultNamespace).error?.issues ?? [])
    : [];
  if (fault) throw new UserError(`the default namespace ${fault.message}`);
  const files = contents.map((file) => ({
    ...file,
    objects: file.objects.map((raw) => withNamespace(raw, defaultNamespace)),
  }));
  onProgress?.('Validating');
  const intake = new Intake();
  intake.accept(files);
  const raws = files.flatMap(({ objects }) => objects);
  const { pods, problems, warnings } = readWorkloads(raws);
  const faults = [...intake.problems, ...problems];
  const told = new Set(faults.map(formatProblem));
  const misplaced = raws
    .flatMap(namespaceProblems)
    .filter((each) => !told.has(formatProblem(each)));
  addPlannedPods(intake.cluster, pods);
  const emptyPipes = files
    .filter(({ file, isBlank }) => isBlank && file === 'stdin')
    .map(({ file }) => ({ file, message: 'has no objects: did the command before it fail?' }));
  return {
    cluster: intake.cluster,
    origin: { paths },
    problems: [...faults, ...misplaced, ...emptyPipes],
    warnings: [...intake.warnings, ...warnings],
    planned: pods,
  };
}

export async function gatherCluster(
  client: ApiClient,
  options: GeoOptions,
  hasRequests: boolean,
  onProgress?: ProgressListener,
): Promise<Gathered> {
  const intake = new ApiIntake();
  const cluster: Cluster = intake.cluster;
  const warnings: Problem[] = [];
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  const read = async (resource: Resource): Promise<void> => {
    try {
      const listed = await listServed(
        client,
        resource,
        (object) => {
          intake.accept(new Map([[object.key, readApiObject(object)]]));
          onProgress?.(`Listing: ${cluster.size} objects`);
        },
        stop.signal,
      );
      if (listed) warnings.push(...versionProblems(listed.served));
    } catch (cause) {
      // A cluster that has no sites gives nobody the right to list them.
      if (OF_SITES.includes(resource) && statusOf(cause) === 403) {
        const message = `other sites are left out: you may not list ${resource.plural}`;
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
  await Promise.all(
    [...RESOURCES, ...OF_SITES, ENDPOINT_SLICES, ...(hasRequests ? [REQUEST_POLICIES] : [])].map(
      read,
    ),
  );
  const keySets = resourcesFor(cluster, homeOf(options)).filter(({ kind }) => kind === 'ConfigMap');
  await Promise.all(keySets.map(read));
  const { active } = elect(cluster, options.geoblockingNamespaces);
  for (const name of [CACHE_NAME, active?.spec?.configMap])
    if (active && name) await read(oneConfigMap(active.namespace, name));
  return { cluster, origin: { client }, problems: intake.problems, warnings, planned: [] };
}
