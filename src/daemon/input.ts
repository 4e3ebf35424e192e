/** Opens the manifests or the cluster, as a daemon's options say. */
import type { Logger } from 'pino';

import { type Problem, UserError } from '../errors/problem.js';
import { ApiClient } from '../source/kube/client.js';
import type { Resource } from '../source/kube/resources.js';
import type { FileContents } from '../source/manifests/documents.js';
import { ManifestReader } from '../source/manifests/reader.js';
import { ApiSource, type ApiSourceDeps } from './api-source.js';
import { EventRecorder } from './event-recorder.js';
import type { DaemonMetrics } from './metrics.js';
import { ManifestSource } from './object-source.js';
import type { DaemonOptions } from './options.js';

/** The shortest watch lasts a second, and may send no data in that time. */
const MIN_TIMEOUT_MS = 2000;

export type Input =
  | {
      readonly source: ManifestSource;
      readonly paths: readonly string[];
      readonly files: FileContents[];
    }
  | ClusterInput;

export interface ClusterInput {
  readonly source: ApiSource;
  readonly client: ApiClient;
  readonly events: EventRecorder | undefined;
}

export interface InputOptions {
  readonly resources: readonly Resource[];
  readonly extras?: ApiSourceDeps['extras'];
  readonly log: Logger;
  readonly metrics: DaemonMetrics;
  /** The node that reports Events. If missing, none are recorded. */
  readonly node?: string;
}

export function throwIfAny(problems: readonly Problem[]): void {
  if (problems.length > 0) throw new UserError(problems);
}

/** An invalid manifest is fatal at start. On a cluster, an invalid object stops no daemon. */
export async function openInput(
  options: DaemonOptions,
  inputOptions: InputOptions,
): Promise<Input> {
  const { paths } = options;
  if (!paths) return openCluster(options, inputOptions);
  const manifests = new ManifestReader(paths);
  const files = await manifests.read();
  const source = new ManifestSource(manifests, files);
  throwIfAny(source.problems);
  return { source, paths, files };
}

/** Sends no request to the API server: the source's `sync` does that. */
export async function openCluster(
  options: DaemonOptions,
  inputOptions: InputOptions,
): Promise<ClusterInput> {
  const client = await ApiClient.create(options, Math.max(options.apiTimeoutMs, MIN_TIMEOUT_MS));
  const events =
    inputOptions.node === undefined
      ? undefined
      : new EventRecorder(client, inputOptions.node, inputOptions.log);
  const namespaces = options.geoblockingNamespaces;
  return { source: new ApiSource({ ...inputOptions, client, namespaces, events }), client, events };
}
