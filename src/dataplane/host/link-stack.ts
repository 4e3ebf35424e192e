/** Finds the interfaces on which traffic from outside can reach the node. */
import type { Node } from '../../model/kinds/namespace-node.js';
import { leadsOutside } from './routes.js';
import type { Link } from './topology.js';

/** The kinds that receive only what their ports receive. */
const MASTER_KINDS = ['bridge', 'bond', 'team', 'vrf', 'openvswitch'];
/** The kinds that receive only what the node itself sends. */
const LOCAL_KINDS = ['loopback', 'dummy', 'ifb', 'nlmon'];
const OVERLAY_KINDS = ['vxlan', 'geneve', 'ipip', 'ip6tnl', 'gre', 'wireguard', 'tun'];
/** Flannel's, Calico's and kube-router's. These may have no route to any Node's pod range. */
const OVERLAY_NAME = /^flannel|\.cali(co)?$|^tunl0$|^kube-/;

/** Whether a default route, or a piece of one, leads through the interface in any table. */
export function hasRouteOutside({ kind, routes }: Link): boolean {
  return kind !== 'loopback' && routes.some(({ to }) => leadsOutside(to));
}

/** Whether the interface is a CNI's tunnel to other nodes, whose packets arrive on an uplink. */
export function isOverlay({ kind, name, routes }: Link, nodes: Iterable<Node>): boolean {
  if (!OVERLAY_KINDS.includes(kind)) return false;
  if (OVERLAY_NAME.test(name)) return true;
  for (const { podRanges } of nodes) {
    for (const { address, length } of podRanges)
      if (routes.some(({ to }) => to.length === length && to.address === address)) return true;
  }
  return false;
}

/** How the node's interfaces are stacked: ports below their master, and parents below a VLAN. */
export class LinkStack {
  readonly #links: ReadonlyMap<number, Link>;
  readonly #ports = new Map<number, Link[]>();
  readonly #routed: ReadonlySet<number | undefined>;

  constructor(links: readonly Link[]) {
    this.#links = new Map(links.map((link) => [link.ifindex, link]));
    const routed = links.filter(({ hasAddress, routes }) => hasAddress || routes.length > 0);
    this.#routed = new Set(routed.flatMap(({ ifindex, parent }) => [ifindex, parent]));
    for (const link of links) {
      if (!link.master) continue;
      const ports = this.#ports.get(link.master) ?? [];
      ports.push(link);
      this.#ports.set(link.master, ports);
    }
  }

  /**
   * The interfaces whose hooks see everything that arrives on these. A bridge's own hooks do not:
   * it forwards frames between its ports, and br_netfilter translates them, before those hooks run.
   * So a bridge, and anything above one, is replaced by what is below it.
   */
  hookPoints(links: readonly Link[]): Link[] {
    const points = links.flatMap((link) => {
      const below = this.#below(link);
      return below.length > 0 && this.#reachesBridge(link) ? this.hookPoints(below) : link;
    });
    return [...new Set(points)];
  }

  /** The interfaces on which a packet can arrive without passing one that `isCovered`. */
  uncovered(isCovered: (link: Link) => boolean): Link[] {
    const isOpen = (link: Link): boolean => {
      if (!link.isUp || LOCAL_KINDS.includes(link.kind) || isCovered(link)) return false;
      if (MASTER_KINDS.includes(link.kind) || link.parent) return this.#below(link).some(isOpen);
      // A bond takes all of its ports' frames.
      const master = this.#links.get(link.master ?? 0);
      if (master && isCovered(master) && !this.#reachesBridge(master)) return false;
      return link.kind !== 'veth' || link.peer !== undefined;
    };
    return [...this.#links.values()].filter(isOpen);
  }

  /** Whether the node has an address or a route on this interface, or on a VLAN above it. */
  isRouted(ifindex: number): boolean {
    return this.#routed.has(ifindex);
  }

  #below({ ifindex, parent }: Link): readonly Link[] {
    const link = this.#links.get(parent ?? 0);
    return link ? [link] : (this.#ports.get(ifindex) ?? []);
  }

  /** A VRF counts as a bridge: its hooks do not see the packets that it forwards. */
  #reachesBridge(link: Link): boolean {
    if (link.kind === 'bridge' || link.kind === 'vrf') return true;
    return this.#below(link).some((lower) => this.#reachesBridge(lower));
  }
}
