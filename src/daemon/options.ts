import type { ClusterAccess } from '../source/kube/kubeconfig.js';
import type { ListenAddress } from './admin-server.js';

/** In place of a database: take the lists from the controller, whenever they need one. */
export const FROM_CONTROLLER = 'controller';

export interface GeoOptions {
  /** Paths or URLs. With none, it is the one that comes with the program. */
  readonly countryDb: readonly string[];
  /** Where a GeoBlocking counts. With none, anywhere. */
  readonly geoblockingNamespaces: readonly string[];
  /** For a program that reads manifests. */
  readonly cacheDir?: string;
}

export interface DaemonOptions extends ClusterAccess, GeoOptions {
  /** Without any, objects come from the cluster. */
  readonly paths: readonly string[] | undefined;
  readonly apiTimeoutMs: number;
  readonly adminListen: ListenAddress;
  readonly logLevel: string;
}

/** The namespace that bitfence's own objects are in, unless a GeoBlocking is in another. */
export function homeOf({ geoblockingNamespaces }: GeoOptions): string {
  return geoblockingNamespaces[0] ?? 'default';
}

/** For rules that name countries: the controller hands on no more than a compiled list. */
export function ownDatabases({ countryDb }: GeoOptions): string[] {
  return countryDb.filter((source) => source !== FROM_CONTROLLER);
}
