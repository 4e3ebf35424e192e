import { isDeepStrictEqual } from 'node:util';

import {
  type AttachMode,
  type Hook,
  type HookRole,
  type Hooks,
  meansInterfaceGone,
} from '../dataplane/bpf/hooks.js';
import { type Cni, findCni } from '../dataplane/host/cni-detection.js';
import { type Binding, discover, type Endpoint } from '../dataplane/host/discovery.js';
import { type Link, readDevices, readTopology, type Topology } from '../dataplane/host/topology.js';
import type { EndpointMaps, PriorEndpoints } from '../dataplane/maps/endpoint-maps.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { isSamePod, type Pod, podName } from '../model/kinds/pod.js';
import type { Cluster, CniAssignment } from '../model/store/cluster.js';
import { uplinkProblems, Uplinks } from './uplinks.js';

export interface InterfaceOptions {
  readonly node: string;
  /** If empty, the interfaces of the default routes. */
  readonly uplinks: readonly string[];
  readonly podHook: AttachMode;
  /** `auto` is native XDP, or tc on a node with Calico. */
  readonly uplinkHook: AttachMode | 'auto';
  /** This folder and `cni.confDir` are used to detect the CNI. */
  readonly pinDir?: string;
  readonly cni?: { readonly confDir: string } | undefined;
}

/** A pod for which the CNI plugin has just found the veth. */
export interface CniAdd {
  readonly ifindex: number;
  readonly pod: Pod;
}

/** The node's uplinks and pod veths, and the programs on them. */
export class Interfaces {
  topology: Topology = { links: [], veths: [], addresses: [], shared: [] };
  uplinks: Link[] = [];
  endpoints: Endpoint[] = [];
  /** From the last `attach`: the endpoints that have both their programs, and the errors. */
  attached: Endpoint[] = [];
  failures: Problem[] = [];
  readonly hooks: Hooks;
  readonly #options: InterfaceOptions;
  readonly #uplinks: Uplinks;
  #bindings: Map<number, Binding>;
  #lastId: number;
  /** The interfaces that have been without a program that they once had, by ifindex. */
  readonly #gaps = new Set<number>();
  #cni: Cni = { isCalico: false, refusal: undefined, foreign: new Set(), isPrimary: false };

  constructor(options: InterfaceOptions, hooks: Hooks, { bindings, lastId }: PriorEndpoints) {
    this.#options = options;
    this.hooks = hooks;
    this.#uplinks = new Uplinks(options.uplinks);
    this.#bindings = bindings;
    this.#lastId = lastId;
    // Pins may have been removed while no agent ran.
    const whole = hooks.whole();
    const guarded = [...bindings.keys(), ...hooks.all().map(({ ifindex }) => ifindex)];
    for (const ifindex of guarded) if (!whole.has(ifindex)) this.#gaps.add(ifindex);
  }

  get problems(): Problem[] {
    const ambiguous = this.endpoints
      .filter((endpoint) => endpoint.ambiguous)
      .map(({ veth, pod }) => ({
        message: `${veth.name} is closed: it cannot be told whether ${podName(pod)} is behind it`,
      }));
    return [
      ...uplinkProblems(this.#options.uplinks, this.topology),
      ...ambiguous,
      ...this.failures,
    ];
  }

  /** The endpoints whose pod is identified. Ambiguous endpoints drop all traffic. */
  get knownPods(): Endpoint[] {
    return this.endpoints.filter(({ ambiguous }) => !ambiguous);
  }

  /** Whether new pods get their network from a CNI that bitfence does not support. */
  get isCniUnsupported(): boolean {
    return this.#cni.isPrimary;
  }

  /** The CNI-confirmed pods whose veths still exist, oldest first. */
  get cniAssignments(): CniAssignment[] {
    return this.topology.veths
      .flatMap(({ ifindex }) => this.#bindings.get(ifindex) ?? [])
      .filter(({ cniConfirmed }) => cniConfirmed)
      .sort((a, b) => a.id - b.id)
      .map(({ pod }) => pod);
  }

  /** The names of the interfaces on which outside traffic would meet no uplink program. */
  unguarded(cluster: Cluster): string[] {
    const namespaces = new Set(this.endpoints.map(({ veth }) => veth.netns));
    const pods = this.topology.veths.filter(({ netns }) => namespaces.has(netns));
    const covered = [...this.uplinks, ...pods].map(({ ifindex }) => ifindex);
    return this.#uplinks.unguarded(new Set(covered), cluster.all('Node'));
  }

  /** Reports these pods' other veths that the node does not route. */
  secondaryInterfaceProblems(endpoints: readonly Endpoint[]): Problem[] {
    const bound = new Set(this.endpoints.map(({ veth }) => veth.ifindex));
    return this.topology.veths
      .filter(({ ifindex }) => !bound.has(ifindex))
      .flatMap(({ name, netns }) =>
        endpoints
          .filter(({ veth, isSecondary }) => veth.netns === netns && !isSecondary)
          .map(({ pod }) => ({
            message: `${podName(pod)} has a second veth, ${name}, on which policy is not enforced`,
          })),
      );
  }

  /** Call after a scan that started after these requests arrived. */
  confirmAdds(adds: readonly CniAdd[]): void {
    for (const { ifindex, pod } of adds) {
      const known = this.#bindings.get(ifindex);
      const id = known && isSamePod(known.pod, pod) ? known.id : ++this.#lastId;
      this.#bindings.set(ifindex, { id, pod, cniConfirmed: true, isSecondary: false });
    }
  }

  /** Why policy is not enforced on the pod of a CNI ADD. Undefined if it is enforced. */
  whyNotEnforced({ ifindex, pod }: CniAdd): string | undefined {
    const isAdded = (endpoint: Endpoint): boolean =>
      endpoint.veth.ifindex === ifindex && isSamePod(endpoint.pod, pod);
    if (this.attached.some(isAdded)) return undefined;
    if (this.endpoints.some(isAdded)) return 'the programs could not be attached to its veth';
    return (
      this.#cni.refusal ?? "its interface is not a veth that ends in the node's network namespace"
    );
  }

  /** The names of the interfaces that still exist, but whose links have been detached. */
  async detached(): Promise<string[]> {
    const dead = new Set((await this.hooks.dead()).map(({ ifindex }) => ifindex));
    if (dead.size === 0) return [];
    const devices = await readDevices();
    return [...dead].flatMap((ifindex) => devices.get(ifindex)?.name ?? []);
  }

  /** The interfaces that had a gap in enforcement, and have both their programs again. */
  closedGaps(): Link[] {
    if (this.#gaps.size === 0) return [];
    const whole = this.hooks.whole();
    return this.topology.links.filter(
      ({ ifindex }) => this.#gaps.has(ifindex) && whole.has(ifindex),
    );
  }

  /** Records a gap on every pod's veth, whose program leaves egress to the netfilter links. */
  addGapsForAllPods(): void {
    for (const ifindex of this.#bindings.keys()) this.#gaps.add(ifindex);
  }

  forgetGaps(links: readonly Link[]): void {
    for (const { ifindex } of links) this.#gaps.delete(ifindex);
  }

  async rescan(): Promise<void> {
    const dead = await this.hooks.prune();
    for (const { ifindex } of dead) this.#gaps.add(ifindex);
    await this.#forgetDeleted(dead);
    this.topology = await readTopology(
      (ifindex) => this.#bindings.get(ifindex)?.isSecondary === false,
    );
    const present = new Set(this.topology.links.map(({ ifindex }) => ifindex));
    for (const ifindex of this.#gaps) if (!present.has(ifindex)) this.#gaps.delete(ifindex);
    const { pinDir, cni } = this.#options;
    const found = await findCni(this.topology, { pinDir, confDir: cni?.confDir });
    // Sticky: Calico's traces may go with its last pod, and an XDP change may reset the link.
    this.#cni = { ...found, isCalico: found.isCalico || this.#cni.isCalico };
    const hooked = this.hooks.all().filter(({ role }) => role.startsWith('uplink'));
    this.#uplinks.update(this.topology, new Set(hooked.map(({ ifindex }) => ifindex)));
  }

  /**
   * An interface whose links are all dead may have been deleted, and its ifindex reused. It keeps
   * its pod only if it is still the veth that the last scan saw.
   */
  async #forgetDeleted(dead: readonly Hook[]): Promise<void> {
    if (dead.length === 0) return;
    const alive = new Set(this.hooks.all().map(({ ifindex }) => ifindex));
    const devices = await readDevices();
    for (const { ifindex } of dead.filter((hook) => !alive.has(hook.ifindex))) {
      const before = this.topology.veths.find((veth) => veth.ifindex === ifindex);
      const now = devices.get(ifindex);
      if (!now || !before?.mac.equals(now.mac) || !isDeepStrictEqual(before.peer, now.peer))
        this.#bindings.delete(ifindex);
    }
  }

  /** Finds the endpoints and the uplinks, and detaches from veths that have changed their role. */
  async bind(cluster: Cluster, maps: EndpointMaps): Promise<void> {
    this.endpoints = discover({
      cluster,
      node: this.#options.node,
      veths: this.topology.veths.filter(
        (veth) => !this.#uplinks.isCertain(veth) && !this.#cni.foreign.has(veth.ifindex),
      ),
      stack: this.#uplinks.stack,
      bindings: this.#bindings,
      nextId: () => ++this.#lastId,
    });
    this.#bindings = new Map(this.knownPods.map((endpoint) => [endpoint.veth.ifindex, endpoint]));

    const veths = new Set(this.endpoints.map(({ veth }) => veth.ifindex));
    this.uplinks = this.#uplinks.candidates.filter(({ ifindex }) => !veths.has(ifindex));
    await this.hooks.release(({ role, ifindex }) =>
      veths.has(ifindex) ? role.startsWith('uplink') : role.startsWith('pod'),
    );
    maps.restartAdoption([...this.#gaps]);
    await maps.remove([...maps.rows.keys()].filter((ifindex) => !veths.has(ifindex)));
  }

  /** Attaches egress before ingress, so that an outgoing flow is tracked before its reply. */
  async attach(onAttached: (endpoint: Endpoint) => Promise<void>): Promise<void> {
    const { refusal } = this.#cni;
    const failures: Problem[] = refusal === undefined ? [] : [{ message: refusal }];
    const ensure = async (
      { ifindex, name }: Link,
      role: HookRole,
      mode: AttachMode,
    ): Promise<boolean> => {
      try {
        await this.hooks.ensure(ifindex, role, mode);
        return true;
      } catch (error) {
        // The next scan will notice an interface that is gone.
        if (!meansInterfaceGone(error))
          failures.push({ message: `cannot attach ${role} to ${name}: ${messageOf(error)}` });
        return false;
      }
    };
    const earlier = new Set(this.attached.map(({ id }) => id));
    const attached: Endpoint[] = [];
    for (const endpoint of this.endpoints) {
      const hasEgress = await ensure(endpoint.veth, 'pod_egress', this.#options.podHook);
      if (!(await ensure(endpoint.veth, 'pod_ingress', 'tc')) || !hasEgress) continue;
      attached.push(endpoint);
      if (!earlier.has(endpoint.id)) await onAttached(endpoint);
    }
    const failuresOfPods = failures.length;
    for (const uplink of this.uplinks) {
      await ensure(uplink, 'uplink_out', 'tc');
      await ensure(uplink, 'uplink_in', this.#uplinkMode(uplink));
    }
    // Only now: a former uplink, such as a bridge, may be the only guard of its successors.
    const uplinks = new Set(this.uplinks.map(({ ifindex }) => ifindex));
    if (failures.length === failuresOfPods)
      await this.hooks.release(
        ({ role, ifindex }) => role.startsWith('uplink') && !uplinks.has(ifindex),
      );
    this.attached = attached;
    this.failures = failures;
  }

  #uplinkMode({ isEthernet, peer, master }: Link): AttachMode {
    const { uplinkHook } = this.#options;
    // An XDP program cannot tell whether a frame has an Ethernet header.
    if (!isEthernet) return 'tc';
    if (uplinkHook !== 'auto') return uplinkHook;
    // A veth on a bridge is usually a new pod's, and XDP would change its features for that moment.
    return this.#cni.isCalico || (peer && master) ? 'tc' : 'xdp';
  }
}
