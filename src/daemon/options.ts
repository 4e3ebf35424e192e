import type { ClusterAccess } from '../source/kube/kubeconfig.js';
import type { ListenAddress } from './admin-server.js';

/** A `--country-db` value: use the controller's compiled lists instead of a local database. */
export const FROM_CONTROLLER = 'controller';

export interface GeoOptions {
  /** Paths or URLs. If empty, the bundled database is used. */
  readonly countryDb: readonly string[];
  /** The namespaces in which a GeoBlocking takes effect. If empty, all of them. */
  readonly geoblockingNamespaces: readonly string[];
  /** Used only with manifests. */
  readonly cacheDir?: string;
}

export interface DaemonOptions extends ClusterAccess, GeoOptions {
  /** Manifest paths. If undefined, objects come from the cluster. */
  readonly paths: readonly string[] | undefined;
  readonly apiTimeoutMs: number;
  readonly adminListen: ListenAddress;
  readonly logLevel: string;
}

/** The namespace that bitfence's own objects are in, unless a GeoBlocking is in another. */
export function homeOf({ geoblockingNamespaces }: GeoOptions): string {
  return geoblockingNamespaces[0] ?? 'default';
}

/** The databases for rules that name countries. The controller provides only compiled lists. */
export function ownDatabases({ countryDb }: GeoOptions): string[] {
  return countryDb.filter((source) => source !== FROM_CONTROLLER);
}
