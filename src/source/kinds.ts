/** The registry of kinds. Every other list of kinds, versions or plurals derives from it. */

export interface KindInfo {
  /** The newest first. All are read with the same schema. */
  readonly apiVersions: readonly [string, ...string[]];
  readonly plural: string;
  readonly scope: 'Cluster' | 'Namespaced';
  /**
   * Who defines the kind: Kubernetes itself, a CRD in our chart, or a CRD that another project
   * releases. A cluster may serve an `upstream` kind in a version that is not listed here.
   */
  readonly definedBy: 'kubernetes' | 'chart' | 'upstream';
  /**
   * An `orderedPolicy` is parsed into an OrderedPolicy and compiled into a tier. Any other `policy`
   * has its own code. `site` kinds connect clusters. Policies refer to `inventory`.
   */
  readonly role: 'inventory' | 'policy' | 'orderedPolicy' | 'site';
  /** Every agent watches all objects of the kind. */
  readonly isWatched: boolean;
  /** The controller writes the status of each object. */
  readonly hasStatus?: true;
}

const CORE = { apiVersions: ['v1'], definedBy: 'kubernetes', role: 'inventory' } as const;
const BITFENCE = { apiVersions: ['bitfence.dev/v1alpha1'], definedBy: 'chart' } as const;
const SITE = { ...BITFENCE, role: 'site', isWatched: false } as const;
const ORDERED = { scope: 'Cluster', role: 'orderedPolicy', isWatched: true } as const;

const REGISTRY = {
  Namespace: { ...CORE, plural: 'namespaces', scope: 'Cluster', isWatched: true },
  Node: { ...CORE, plural: 'nodes', scope: 'Cluster', isWatched: true },
  Pod: { ...CORE, plural: 'pods', scope: 'Namespaced', isWatched: true },
  Service: { ...CORE, plural: 'services', scope: 'Namespaced', isWatched: true },
  ConfigMap: { ...CORE, plural: 'configmaps', scope: 'Namespaced', isWatched: false },
  Secret: { ...CORE, plural: 'secrets', scope: 'Namespaced', isWatched: false },
  EndpointSlice: {
    ...CORE,
    apiVersions: ['discovery.k8s.io/v1'],
    plural: 'endpointslices',
    scope: 'Namespaced',
    isWatched: false,
  },
  NetworkPolicy: {
    apiVersions: ['networking.k8s.io/v1'],
    plural: 'networkpolicies',
    scope: 'Namespaced',
    definedBy: 'kubernetes',
    role: 'policy',
    isWatched: true,
  },
  GeoBlocking: {
    apiVersions: ['geoblocking.kyma-project.io/v1alpha1'],
    plural: 'geoblockings',
    scope: 'Namespaced',
    definedBy: 'chart',
    role: 'policy',
    isWatched: true,
    hasStatus: true,
  },
  AccessPolicy: { ...BITFENCE, ...ORDERED, plural: 'accesspolicies', hasStatus: true },
  AddressGroup: {
    ...BITFENCE,
    plural: 'addressgroups',
    scope: 'Cluster',
    role: 'inventory',
    isWatched: true,
    hasStatus: true,
  },
  RequestPolicy: {
    ...BITFENCE,
    plural: 'requestpolicies',
    scope: 'Cluster',
    role: 'policy',
    isWatched: false,
    hasStatus: true,
  },
  ClusterNetworkPolicy: {
    ...ORDERED,
    apiVersions: ['policy.networking.k8s.io/v1beta1', 'policy.networking.k8s.io/v1alpha2'],
    plural: 'clusternetworkpolicies',
    definedBy: 'upstream',
  },
  AdminNetworkPolicy: {
    ...ORDERED,
    apiVersions: ['policy.networking.k8s.io/v1alpha1'],
    plural: 'adminnetworkpolicies',
    definedBy: 'upstream',
  },
  BaselineAdminNetworkPolicy: {
    ...ORDERED,
    apiVersions: ['policy.networking.k8s.io/v1alpha1'],
    plural: 'baselineadminnetworkpolicies',
    definedBy: 'upstream',
  },
  Peer: { ...SITE, plural: 'peers', scope: 'Cluster', hasStatus: true },
  PeerSlice: { ...SITE, plural: 'peerslices', scope: 'Cluster' },
  Export: { ...SITE, plural: 'exports', scope: 'Namespaced', hasStatus: true },
  Import: { ...SITE, plural: 'imports', scope: 'Namespaced', hasStatus: true },
} as const satisfies Record<string, KindInfo>;

export type KindName = keyof typeof REGISTRY;

/** The names of the kinds whose `Field` has one of these values. */
export type KindWith<Field extends keyof KindInfo, Value> = {
  [Name in KindName]: (typeof REGISTRY)[Name] extends Record<Field, Value> ? Name : never;
}[KindName];

export const KINDS: Readonly<Record<KindName, KindInfo>> = REGISTRY;
export const KIND_NAMES = Object.keys(KINDS) as readonly KindName[];

export function kindsWith<Field extends keyof KindInfo, const Value extends KindInfo[Field]>(
  field: Field,
  ...values: Value[]
): KindWith<Field, Value>[] {
  return KIND_NAMES.filter((name): name is KindWith<Field, Value> =>
    values.some((value) => KINDS[name][field] === value),
  );
}

export const POLICY_KINDS = kindsWith('role', 'policy', 'orderedPolicy');

/** Kinds with a pod template, read only offline. Operators reuse these names in other groups. */
export const WORKLOAD_KINDS = new Map<string, { apiVersion: RegExp; shortName?: string }>([
  ['CronJob', { apiVersion: /^batch\//, shortName: 'cj' }],
  ['DaemonSet', { apiVersion: /^(apps|extensions)\//, shortName: 'ds' }],
  ['Deployment', { apiVersion: /^(apps|extensions)\//, shortName: 'deploy' }],
  ['Job', { apiVersion: /^batch\// }],
  ['ReplicaSet', { apiVersion: /^(apps|extensions)\//, shortName: 'rs' }],
  ['ReplicationController', { apiVersion: /^v1$/ }],
  ['StatefulSet', { apiVersion: /^apps\//, shortName: 'sts' }],
]);
