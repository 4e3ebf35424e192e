import { isDeepStrictEqual } from 'node:util';

import { type Address, addressKey } from '../../net/address.js';
import type { KindName } from '../../source/kinds.js';
import { keyOf } from '../../source/object.js';
import type { GroupState } from '../kinds/address-group.js';
import { NAMESPACE_NAME_LABEL, type Node } from '../kinds/namespace-node.js';
import type { NetworkPolicy } from '../kinds/network-policy.js';
import {
  byPrecedence,
  isOrderedKind,
  ORDERED_KINDS,
  type OrderedPolicy,
} from '../kinds/ordered-policy.js';
import { hasOwnNetwork, type Pod, podName } from '../kinds/pod.js';
import {
  type ApiServer,
  apiServerIn,
  isApiServer,
  serves,
  type Service,
} from '../kinds/service.js';
import { Multimap, SmallMultimap } from '../multimap.js';
import type { ClusterObject } from '../parse-object.js';
import type { Labels } from '../schema/fields.js';
import { RemoteSites } from './remote-sites.js';

type OfKind<Name extends KindName> = Extract<ClusterObject, { kind: Name }>;

/** An object that was added, changed or removed. */
export interface Change {
  readonly before?: ClusterObject;
  readonly after?: ClusterObject;
}

/** The addresses that a pod was given on this node. The API learns of them later, and may lag. */
export type CniAssignment = Pick<Pod, 'kind' | 'namespace' | 'name' | 'uid' | 'addresses'>;

/** The objects in force, indexed so that a query about one pod never scans the others. */
export class Cluster {
  /** As of the last `refreshSites`. */
  readonly remotes = new RemoteSites();
  /** The last addresses seen. An API server leaves its EndpointSlice while it restarts. */
  apiServer: ApiServer | undefined;
  readonly #objects = new Map<string, ClusterObject>();
  readonly #byKind = new Multimap<ClusterObject>();
  readonly #revisions = new Map<KindName, number>();
  readonly #policies = new Multimap<NetworkPolicy>();
  readonly #services = new Multimap<Service>();
  /** A cache per namespace, dropped when a Service in the namespace changes. */
  readonly #servicesByPod = new Map<string, WeakMap<Pod, readonly Service[]>>();
  readonly #nodesByAddress = new Multimap<Node>();
  #ordered: readonly OrderedPolicy[] | undefined;
  // These hold only pods with a network of their own.
  readonly #podsByNamespace = new Multimap<Pod>();
  readonly #podsByNode = new Multimap<Pod>();
  readonly #podsByAddress = new SmallMultimap<Pod>();
  /** By object key. `published` is the object from the source, before the assignment applies. */
  readonly #cniAssignments = new Map<
    string,
    { assignment: CniAssignment; published: ClusterObject | undefined }
  >();

  /** By object key. With manifests, this takes the place of each AddressGroup's status. */
  readonly #groupStates = new Map<string, GroupState>();

  get size(): number {
    return this.#objects.size;
  }

  entries(): Iterable<[key: string, object: ClusterObject]> {
    return this.#objects.entries();
  }

  clear(kind: KindName): void {
    for (const object of [...this.all(kind)]) this.put(keyOf(object), undefined);
  }

  get(key: string): ClusterObject | undefined {
    return this.#objects.get(key);
  }

  find<Name extends KindName>(
    kind: Name,
    name: string,
    namespace?: string,
  ): OfKind<Name> | undefined {
    return this.#objects.get(keyOf({ kind, namespace, name })) as OfKind<Name> | undefined;
  }

  all<Name extends KindName>(kind: Name): ReadonlySet<OfKind<Name>> {
    return this.#byKind.get(kind) as ReadonlySet<OfKind<Name>>;
  }

  /** Rises whenever an object of the kind is added, changed or removed. */
  revisionOf(kind: KindName): number {
    return this.#revisions.get(kind) ?? 0;
  }

  policiesIn(namespace: string): ReadonlySet<NetworkPolicy> {
    return this.#policies.get(namespace);
  }

  /** Of every kind and tier, by priority and then by name. */
  orderedPolicies(): readonly OrderedPolicy[] {
    return (this.#ordered ??= ORDERED_KINDS.flatMap((kind) => [...this.all(kind)]).sort(
      byPrecedence,
    ));
  }

  /** The Services whose selectors match the pod. */
  servicesOf(pod: Pod): readonly Service[] {
    const all = this.#services.get(pod.namespace);
    if (all.size === 0) return [];
    const known = this.#servicesByPod.get(pod.namespace) ?? new WeakMap<Pod, readonly Service[]>();
    const services = known.get(pod) ?? [...all].filter((service) => serves(service, pod));
    this.#servicesByPod.set(pod.namespace, known.set(pod, services));
    return services;
  }

  nodesAt(address: Address): ReadonlySet<Node> {
    return this.#nodesByAddress.get(addressKey(address));
  }

  podsIn(namespace: string): ReadonlySet<Pod> {
    return this.#podsByNamespace.get(namespace);
  }

  podsOn(node: string): ReadonlySet<Pod> {
    return this.#podsByNode.get(node);
  }

  /** The namespaces that have pods. */
  namespaces(): Iterable<string> {
    return this.#podsByNamespace.names();
  }

  /** Manifests often omit a Namespace. It then has only the label that every namespace has. */
  labelsOf(namespace: string): Labels {
    return (
      this.find('Namespace', namespace)?.labels ?? new Map([[NAMESPACE_NAME_LABEL, namespace]])
    );
  }

  /** An old pod may still list a new pod's address. The order of events must not decide. */
  podAt(address: Address): Pod | undefined {
    let owner: Pod | undefined;
    for (const pod of this.#podsByAddress.get(addressKey(address))) {
      if (!owner || takesPrecedence(pod, owner)) owner = pod;
    }
    return owner;
  }

  /** A local or remote pod. A remote pod cannot take the address of a local pod or node. */
  workloadAt(address: Address): Pod | undefined {
    const pod = this.podAt(address) ?? this.remotes.podAt(address);
    return pod?.remote && this.nodesAt(address).size > 0 ? undefined : pod;
  }

  /** Updates `remotes` from the Peers, the PeerSlices and the time. */
  refreshSites(now = Date.now()): Change[] {
    return this.remotes.refresh(this.all('Peer'), this.all('PeerSlice'), now);
  }

  /** Replaces all assignments. If a pod has two, the later one wins. */
  setCniAssignments(assignments: readonly CniAssignment[]): Change[] {
    const wanted = new Map(assignments.map((assignment) => [keyOf(assignment), assignment]));
    return [...new Set([...this.#cniAssignments.keys(), ...wanted.keys()])].flatMap((key) => {
      const [held, assignment] = [this.#cniAssignments.get(key), wanted.get(key)];
      if (held?.assignment === assignment) return [];
      const published = held ? held.published : this.#objects.get(key);
      if (assignment) this.#cniAssignments.set(key, { assignment, published });
      else this.#cniAssignments.delete(key);
      return this.put(key, published) ?? [];
    });
  }

  setGroupState(name: string, state: GroupState): Change | undefined {
    const key = keyOf({ kind: 'AddressGroup', name });
    this.#groupStates.set(key, state);
    return this.put(key, this.#objects.get(key));
  }

  /** Sets or removes an object. Returns undefined if nothing but its origin has changed. */
  put(key: string, object: ClusterObject | undefined): Change | undefined {
    const held = this.#cniAssignments.get(key);
    if (held) held.published = object;
    const before = this.#objects.get(key);
    const after = object && this.#withLocalState(key, object);
    if (!object) this.#groupStates.delete(key);
    const isSame = isDeepStrictEqual(before, after);
    if (isSame && !(after && 'origin' in after)) return undefined;

    if (before) this.#index(before, 'delete');
    if (after) this.#index(after, 'add');
    if (after) this.#objects.set(key, after);
    else this.#objects.delete(key);
    if ([before, after].some((each) => each?.kind === 'EndpointSlice' && isApiServer(each)))
      this.apiServer = apiServerIn(this.all('EndpointSlice')) ?? this.apiServer;
    return isSame ? undefined : { before, after };
  }

  #withLocalState(key: string, object: ClusterObject): ClusterObject {
    if (object.kind === 'AddressGroup') return { ...object, ...this.#groupStates.get(key) };
    const { assignment } = this.#cniAssignments.get(key) ?? {};
    return object.kind === 'Pod' && assignment?.uid === object.uid
      ? { ...object, addresses: assignment.addresses, cniConfirmed: true }
      : object;
  }

  #index(object: ClusterObject, operation: 'add' | 'delete'): void {
    this.#byKind[operation](object.kind, object);
    this.#revisions.set(object.kind, this.revisionOf(object.kind) + 1);
    if (object.kind === 'NetworkPolicy') this.#policies[operation](object.namespace, object);
    if (object.kind === 'Service') {
      this.#services[operation](object.namespace, object);
      this.#servicesByPod.delete(object.namespace);
    }
    if (object.kind === 'Node')
      for (const address of object.addresses)
        this.#nodesByAddress[operation](addressKey(address), object);
    if (isOrderedKind(object.kind)) this.#ordered = undefined;
    if (object.kind !== 'Pod' || !hasOwnNetwork(object)) return;
    this.#podsByNamespace[operation](object.namespace, object);
    if (object.node !== undefined) this.#podsByNode[operation](object.node, object);
    for (const address of object.addresses) {
      this.#podsByAddress[operation](addressKey(address), object);
    }
  }
}

function takesPrecedence(pod: Pod, other: Pod): boolean {
  if (pod.cniConfirmed !== other.cniConfirmed) return !other.cniConfirmed;
  if (pod.terminating !== other.terminating) return other.terminating;
  if (pod.createdAt !== other.createdAt) return pod.createdAt > other.createdAt;
  return podName(pod) < podName(other);
}
