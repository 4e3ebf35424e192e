/** The node's interfaces, routes and addresses, as rtnetlink reports them. */
import { codeOf } from '../../errors/problem.js';
import type { Address } from '../../net/address.js';
import type { Prefix } from '../../net/prefix.js';
import { addon } from '../bpf/addon.js';
import { attribute, dump, intAttribute, NETLINK_ROUTE, readAddress, readText } from './netlink.js';
import { isDefault, leadsOutside, readRoutes, type Route } from './routes.js';

const RTM = { GETLINK: 18, GETADDR: 22 };
const HEADER_SIZE = { link: 16, address: 8 };
const IFLA = { ADDRESS: 1, IFNAME: 3, LINK: 5, MASTER: 10, LINKINFO: 18, LINK_NETNSID: 37 };
const IFLA_INFO_KIND = 1;
const IFA = { ADDRESS: 1, LOCAL: 2, TARGET_NETNSID: 10 };
/** Offsets in struct ifaddrmsg. */
const IFADDRMSG = { scope: 3, ifindex: 4 };
const RT_SCOPE_LINK = 253;
const ARPHRD_ETHER = 1;
const IFF = { UP: 1, LOOPBACK: 8 };
/** Links, the addresses and routes of both families, and nexthop objects. */
const CHANGE_GROUPS = 0x1 + 0x10 + 0x40 + 0x100 + 0x400 + 0x8000_0000;

/** The kinds whose frames pass unchanged through their parent interface. */
const STACKED_KINDS = ['vlan', 'macvlan', 'macvtap', 'ipvlan', 'ipvtap'];

/** An interface, without its routes and addresses. */
export interface Device {
  readonly ifindex: number;
  readonly name: string;
  /** As `ip -details link` shows it, or `loopback`. Empty for a physical device. */
  readonly kind: string;
  readonly mac: Buffer;
  readonly isEthernet: boolean;
  readonly isUp: boolean;
  /** The ifindex of the bridge, bond or VRF of which this is a port. */
  readonly master: number | undefined;
  /** For a VLAN, a macvlan or an ipvlan: the ifindex of its parent, if that is on the node. */
  readonly parent: number | undefined;
  /** For a veth that leads to another network namespace: its other end. */
  readonly peer: { readonly netns: number; readonly ifindex: number } | undefined;
}

export interface Link extends Device {
  readonly routes: readonly Route[];
  /** In the main table. */
  readonly hasDefaultRoute: boolean;
  /** Link-local addresses do not count. */
  readonly hasAddress: boolean;
}

export interface Bridge {
  readonly ifindex: number;
  readonly mac: Buffer;
  /** The subnets that the node reaches directly by the bridge, or by a VLAN above it. */
  readonly subnets: readonly Prefix[];
  /** It has no route outside, and netfilter sees it as the input interface of all its packets. */
  readonly isPlain: boolean;
}

/** The node's end of a veth that leads to another network namespace. */
export interface Veth extends Link {
  readonly netns: number;
  /** The veth's master device, which is usually a bridge. */
  readonly bridge?: Bridge;
  /** The addresses that the node routes to this veth. The pod cannot influence these. */
  readonly routed: readonly Address[];
  /** If there are no such routes, as on a bridge: the addresses on the pod's end of the veth. */
  readonly configured: readonly Address[];
}

export interface Topology {
  readonly links: readonly Link[];
  readonly veths: readonly Veth[];
  readonly addresses: readonly Address[];
  /** The broadcast and anycast addresses of the node's subnets, on which it also receives. */
  readonly shared: readonly Address[];
}

export function watchTopology(onChange: () => void): () => void {
  return addon().netlinkWatch(CHANGE_GROUPS, onChange);
}

/** The addresses on the pod's end of a veth are not read if `isKnown` is true for the veth. */
export async function readTopology(
  isKnown: (ifindex: number) => boolean = () => false,
): Promise<Topology> {
  const devices = await readDevices();
  const { through, shared } = await readRoutes();
  const { addresses, owners } = await readAddresses();
  const links = [...devices.values()].map((device): Link => {
    const routes = through.get(device.ifindex) ?? [];
    const hasDefaultRoute = routes.some(({ to, isInMainTable }) => isInMainTable && isDefault(to));
    return { ...device, routes, hasDefaultRoute, hasAddress: owners.has(device.ifindex) };
  });

  const veths: Veth[] = [];
  const masters = new Set(links.map(({ master }) => master));
  const bridges = new Map(
    links
      .filter(({ ifindex }) => masters.has(ifindex))
      .map((link) => [link.ifindex, bridgeOf(link, links)]),
  );
  for (const link of links) {
    const { ifindex, peer, master, routes } = link;
    if (!peer) continue;
    const routed = routes
      .filter(({ to, hasGateway }) => to.length === 128 && !hasGateway)
      .map(({ to }) => to.address);
    const configured = routed.length > 0 || isKnown(ifindex) ? [] : await readPeerAddresses(peer);
    // A master that was created during the dump is missing from it, until the next scan.
    const bridge = master
      ? (bridges.get(master) ?? {
          ifindex: master,
          mac: Buffer.alloc(0),
          subnets: [],
          isPlain: false,
        })
      : undefined;
    veths.push({ ...link, netns: peer.netns, bridge, routed, configured });
  }
  return { links, veths, addresses, shared };
}

function bridgeOf(bridge: Link, links: readonly Link[]): Bridge {
  const { ifindex, mac, master } = bridge;
  const above = links.filter(({ parent }) => parent === ifindex);
  const routes = [bridge, ...above].flatMap((link) => link.routes);
  return {
    ifindex,
    mac,
    subnets: routes.filter(({ hasGateway }) => !hasGateway).map(({ to }) => to),
    isPlain: !master && above.length === 0 && !routes.some(({ to }) => leadsOutside(to)),
  };
}

/** By ifindex. */
export async function readDevices(): Promise<Map<number, Device>> {
  const messages = await dump(NETLINK_ROUTE, RTM.GETLINK, Buffer.alloc(HEADER_SIZE.link));
  return new Map(messages.map(deviceOf).map((device) => [device.ifindex, device]));
}

function deviceOf(message: Buffer): Device {
  const field = (name: number): Buffer | undefined => attribute(message, HEADER_SIZE.link, name);
  const [ifindex, flags] = [message.readInt32LE(4), message.readUInt32LE(8)];
  const info = field(IFLA.LINKINFO);
  const kind =
    flags & IFF.LOOPBACK ? 'loopback' : readText(info && attribute(info, 0, IFLA_INFO_KIND));
  const other = field(IFLA.LINK)?.readInt32LE();
  const netns = field(IFLA.LINK_NETNSID)?.readInt32LE();
  const leavesNode = kind === 'veth' && netns !== undefined && netns >= 0;
  return {
    ifindex,
    name: readText(field(IFLA.IFNAME)),
    kind,
    mac: Buffer.from(field(IFLA.ADDRESS) ?? []),
    isEthernet: message.readUInt16LE(2) === ARPHRD_ETHER,
    isUp: (flags & IFF.UP) !== 0,
    master: field(IFLA.MASTER)?.readInt32LE(),
    parent: STACKED_KINDS.includes(kind) && netns === undefined ? other : undefined,
    peer: leavesNode ? { netns, ifindex: other ?? ifindex } : undefined,
  };
}

/**
 * The node's addresses, or those of one interface in another network namespace. `owners` are the
 * interfaces that have more than a link-local address.
 */
async function readAddresses(
  peer?: Device['peer'],
): Promise<{ addresses: Address[]; owners: Set<number> }> {
  const target = peer ? [intAttribute(IFA.TARGET_NETNSID, peer.netns)] : [];
  const request = Buffer.concat([Buffer.alloc(HEADER_SIZE.address), ...target]);
  request.writeInt32LE(peer?.ifindex ?? 0, IFADDRMSG.ifindex);
  const addresses: Address[] = [];
  const owners = new Set<number>();
  for (const message of await dump(NETLINK_ROUTE, RTM.GETADDR, request)) {
    const address = readAddress(
      attribute(message, HEADER_SIZE.address, IFA.LOCAL) ??
        attribute(message, HEADER_SIZE.address, IFA.ADDRESS),
    );
    if (address !== undefined) addresses.push(address);
    if (message[IFADDRMSG.scope] !== RT_SCOPE_LINK)
      owners.add(message.readInt32LE(IFADDRMSG.ifindex));
  }
  return { addresses, owners };
}

async function readPeerAddresses(peer: Device['peer']): Promise<Address[]> {
  try {
    return (await readAddresses(peer)).addresses;
  } catch (error) {
    // The pod's end is gone, or its addresses keep changing. That must not fail the whole scan.
    if (['EINVAL', 'ENODEV', 'EINTR'].includes(codeOf(error) ?? '')) return [];
    throw error;
  }
}
