/** The node's interfaces, routes and addresses, as rtnetlink reports them. */
import { codeOf } from '../../errors/problem.js';
import type { Address } from '../../net/address.js';
import { addon } from '../bpf/addon.js';
import { attributes, dump, intAttribute, readAddress, readText, records } from './netlink.js';

const NETLINK_ROUTE = 0;
const RTM = { GETLINK: 18, GETADDR: 22, GETROUTE: 26 };
const HEADER_SIZE = { link: 16, address: 8, route: 12 };
const IFLA = { ADDRESS: 1, IFNAME: 3, LINK: 5, MASTER: 10, LINKINFO: 18, LINK_NETNSID: 37 };
const IFLA_INFO_KIND = 1;
const IFA = { ADDRESS: 1, LOCAL: 2, TARGET_NETNSID: 10 };
const RTA = { DST: 1, OIF: 4, GATEWAY: 5, MULTIPATH: 9, VIA: 18 };
const FAMILY = { ipv4: 2, ipv6: 10 };
const ARPHRD_ETHER = 1;
const IFF_UP = 1;
const RTN = { UNICAST: 1, BROADCAST: 3, ANYCAST: 4 };
const RT_TABLE_MAIN = 254;
/** Links, and the addresses and routes of both families. */
const CHANGE_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400;

export interface Link {
  readonly ifindex: number;
  readonly name: string;
  readonly isEthernet: boolean;
  readonly isUp: boolean;
  readonly hasDefaultRoute: boolean;
}

/** The node's end of a veth that leads to another network namespace. */
export interface Veth extends Link {
  readonly netns: number;
  /** The veth's master device, which is usually a bridge. */
  readonly bridge?: { readonly ifindex: number; readonly mac: Buffer };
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

interface Routes {
  /** Devices with a default route in the main table, and in any: a second NIC may have its own. */
  readonly defaults: Set<number>;
  readonly anyDefaults: Set<number>;
  readonly hosts: Map<number, Address[]>;
  readonly shared: Address[];
}

export function watchTopology(onChange: () => void): () => void {
  return addon().netlinkWatch(CHANGE_GROUPS, onChange);
}

/** The addresses on the pod's end of a veth are not read if `isKnown` is true for the veth. */
export async function readTopology(
  isKnown: (ifindex: number) => boolean = () => false,
): Promise<Topology> {
  const messages = await dump(NETLINK_ROUTE, RTM.GETLINK, Buffer.alloc(HEADER_SIZE.link));
  const routes = await readRoutes();
  const links: Link[] = [];
  const veths: Veth[] = [];
  const byIndex = new Map(
    messages.map((message) => {
      const fields = attributes(message.subarray(HEADER_SIZE.link));
      const [type, flags] = [message.readUInt16LE(2), message.readUInt32LE(8)];
      return [message.readInt32LE(4), { type, flags, fields }];
    }),
  );

  for (const [ifindex, { type, flags, fields }] of byIndex) {
    const kind = readText(attributes(fields.get(IFLA.LINKINFO)).get(IFLA_INFO_KIND));
    const link = {
      ifindex,
      name: readText(fields.get(IFLA.IFNAME)),
      isEthernet: type === ARPHRD_ETHER,
      isUp: (flags & IFF_UP) !== 0,
      // For a veth only the main table counts: policy routing may have a default route to a pod.
      hasDefaultRoute: (kind === 'veth' ? routes.defaults : routes.anyDefaults).has(ifindex),
    };
    links.push(link);

    const netns = fields.get(IFLA.LINK_NETNSID)?.readInt32LE() ?? -1;
    if (kind !== 'veth' || netns < 0) continue;
    const routed = routes.hosts.get(ifindex) ?? [];
    const peer = fields.get(IFLA.LINK)?.readInt32LE() ?? ifindex;
    const configured =
      routed.length > 0 || isKnown(ifindex) ? [] : await readAddresses({ netns, ifindex: peer });
    const master = fields.get(IFLA.MASTER)?.readInt32LE();
    const mac = Buffer.from(byIndex.get(master ?? 0)?.fields.get(IFLA.ADDRESS) ?? []);
    const bridge = master ? { ifindex: master, mac } : undefined;
    veths.push({ ...link, netns, bridge, routed, configured });
  }
  return { links, veths, addresses: await readAddresses(), shared: routes.shared };
}

async function readRoutes(): Promise<Routes> {
  const routes: Routes = {
    defaults: new Set(),
    anyDefaults: new Set(),
    hosts: new Map(),
    shared: [],
  };
  for (const message of await dump(NETLINK_ROUTE, RTM.GETROUTE, Buffer.alloc(HEADER_SIZE.route))) {
    const [family, length, , , table, , , type] = message;
    const hostLength = family === FAMILY.ipv4 ? 32 : family === FAMILY.ipv6 ? 128 : undefined;
    if (!hostLength || (length !== 0 && length !== hostLength)) continue;

    const fields = attributes(message.subarray(HEADER_SIZE.route));
    const ifindex = fields.get(RTA.OIF)?.readInt32LE();
    const host = readAddress(fields.get(RTA.DST));
    if (host && (type === RTN.BROADCAST || type === RTN.ANYCAST)) routes.shared.push(host);
    if (type !== RTN.UNICAST) continue;
    if (length === 0) {
      const nextHops = [...records(fields.get(RTA.MULTIPATH) ?? Buffer.alloc(0))];
      for (const device of ifindex ? [ifindex] : nextHops.map((hop) => hop.readInt32LE(4))) {
        routes.anyDefaults.add(device);
        if (table === RT_TABLE_MAIN) routes.defaults.add(device);
      }
    } else if (host && ifindex && !fields.has(RTA.GATEWAY) && !fields.has(RTA.VIA)) {
      routes.hosts.set(ifindex, [...(routes.hosts.get(ifindex) ?? []), host]);
    }
  }
  return routes;
}

/** The node's addresses, or those of one interface in another network namespace. */
async function readAddresses(podEnd?: { netns: number; ifindex: number }): Promise<Address[]> {
  const target = podEnd ? [intAttribute(IFA.TARGET_NETNSID, podEnd.netns)] : [];
  const request = Buffer.concat([Buffer.alloc(HEADER_SIZE.address), ...target]);
  request.writeInt32LE(podEnd?.ifindex ?? 0, 4);
  try {
    return (await dump(NETLINK_ROUTE, RTM.GETADDR, request))
      .map((message) => attributes(message.subarray(HEADER_SIZE.address)))
      .flatMap((fields) => readAddress(fields.get(IFA.LOCAL) ?? fields.get(IFA.ADDRESS)) ?? []);
  } catch (error) {
    // The pod's end is gone, or its addresses keep changing. That must not fail the whole scan.
    if (podEnd && ['EINVAL', 'ENODEV', 'EINTR'].includes(codeOf(error) ?? '')) return [];
    throw error;
  }
}
