/** Opens the manifests or the cluster, as a daemon's options say. */
import type { Logger } from 'pino';

import { type Problem, UserError } from '../errors/problem.js';
import { ApiClient } from '../source/kube/client.js';
import type { Resource } from '../source/kube/resources.js';
import type { Contents } from '../source/manifests/documents.js';
import { Manifests } from '../source/manifests/reader.js';
import { ApiFeed, type ApiFeedParts } from './api-source.js';
import { Events } from './event-recorder.js';
import type { Instruments } from './metrics.js';
import { ManifestFeed } from './object-source.js';
import type { DaemonOptions } from './options.js';

/** The shortest watch lasts a second, and may say nothing. */
const MIN_SILENCE_MS = 2000;

export type Sources =
  | { readonly feed: ManifestFeed; readonly paths: readonly string[]; readonly files: Contents[] }
  | ClusterSources;

export interface ClusterSources {
  readonly feed: ApiFeed;
  readonly client: ApiClient;
  readonly events: Events | undefined;
}

export interface Needs {
  readonly resources: readonly Resource[];
  readonly extras?: ApiFeedParts['extras'];
  readonly log: Logger;
  readonly instruments: Instruments;
  /** The node in whose name Events are made, if any are. */
  readonly node?: string;
}

export function refuse(problems: readonly Problem[]): void {
  if (problems.length > 0) throw new UserError(problems);
}

/** Whoever starts a daemon on files can mend them. On a cluster, one bad object must stop none. */
export async function openSources(options: DaemonOptions, needs: Needs): Promise<Sources> {
  const { paths } = options;
  if (!paths) return openCluster(options, needs);
  const manifests = new Manifests(paths);
  const files = await manifests.read();
  const feed = new ManifestFeed(manifests, files);
  refuse(feed.problems);
  return { feed, paths, files };
}

/** Nothing is asked of the server until the feed's `sync`. */
export async function openCluster(options: DaemonOptions, needs: Needs): Promise<ClusterSources> {
  const client = await ApiClient.create(options, Math.max(options.apiSilenceMs, MIN_SILENCE_MS));
  const events = needs.node === undefined ? undefined : new Events(client, needs.node, needs.log);
  const namespaces = options.geoblockingNamespaces;
  return { feed: new ApiFeed({ ...needs, client, namespaces, events }), client, events };
}
