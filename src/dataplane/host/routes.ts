/** The node's routes in all tables, by the interface through which they lead. */
import { type Address, IPV4_BASE, isIPv4 } from '../../net/address.js';
import { encloses, type Prefix } from '../../net/prefix.js';
import { attribute, dump, NETLINK_ROUTE, readAddress, records } from './netlink.js';

const RTM = { GETROUTE: 26, GETNEXTHOP: 106 };
const HEADER_SIZE = { route: 12, nexthop: 8 };
/** Offsets in struct rtmsg. */
const RTMSG = { family: 0, length: 1, table: 4, type: 7 };
const RTA = { DST: 1, OIF: 4, GATEWAY: 5, MULTIPATH: 9, VIA: 18, NH_ID: 30 };
const NHA = { ID: 1, GROUP: 2, OIF: 5, GATEWAY: 6 };
const GROUP_MEMBER_SIZE = 8;
const FAMILY = { ipv4: 2, ipv6: 10 };
const RTN = { UNICAST: 1, BROADCAST: 3, ANYCAST: 4 };
const RT_TABLE_MAIN = 254;

const IPV4_RESERVED: Prefix = { address: IPV4_BASE + 0xe000_0000n, length: 96 + 3 };
const IPV6_GLOBAL: Prefix = { address: 0x2n << 124n, length: 3 };
const IPV6_LINK_LOCAL: Prefix = { address: 0xfe80n << 112n, length: 10 };

export interface Route {
  readonly to: Prefix;
  readonly isInMainTable: boolean;
  readonly hasGateway: boolean;
}

export interface Routes {
  /** By ifindex. Link-local routes are left out, since every interface has one. */
  readonly through: ReadonlyMap<number, readonly Route[]>;
  /** The broadcast and anycast addresses of the node's subnets, on which it also receives. */
  readonly shared: readonly Address[];
}

interface NextHop {
  readonly ifindex: number;
  readonly hasGateway: boolean;
}

export function isLinkLocal(address: Address): boolean {
  return encloses(IPV6_LINK_LOCAL, { address, length: 128 });
}

export function isDefault({ address, length }: Prefix): boolean {
  return length === (isIPv4(address) ? 96 : 0);
}

/**
 * Whether a prefix is a default route or a piece of one, such as 128.0.0.0/1 or 2000::/3: it has
 * public addresses, and is larger than the blocks that IANA allocates (/8 and /12).
 */
export function leadsOutside(to: Prefix): boolean {
  if (isIPv4(to.address)) return to.length < 96 + 8 && !encloses(IPV4_RESERVED, to);
  return to.length < 12 && (encloses(to, IPV6_GLOBAL) || encloses(IPV6_GLOBAL, to));
}

export async function readRoutes(): Promise<Routes> {
  const through = new Map<number, Route[]>();
  const shared: Address[] = [];
  let objects: Map<number, NextHop[]> | undefined;
  for (const message of await dump(NETLINK_ROUTE, RTM.GETROUTE, Buffer.alloc(HEADER_SIZE.route))) {
    const [family, type] = [message[RTMSG.family], message[RTMSG.type]];
    if (family !== FAMILY.ipv4 && family !== FAMILY.ipv6) continue;
    if (type !== RTN.UNICAST && type !== RTN.BROADCAST && type !== RTN.ANYCAST) continue;
    const field = (name: number): Buffer | undefined => attribute(message, HEADER_SIZE.route, name);
    const [base, offset] = family === FAMILY.ipv4 ? [IPV4_BASE, 96] : [0n, 0];
    const address = readAddress(field(RTA.DST)) ?? base;
    const to = { address, length: offset + message.readUInt8(RTMSG.length) };
    if (type !== RTN.UNICAST && to.length === 128) shared.push(address);
    if (type !== RTN.UNICAST || isLinkLocal(address)) continue;

    // With net.ipv4.nexthop_compat_mode=0, a route has only the id of its nexthop object.
    const own = ownNextHops(field);
    const id = own.length > 0 ? undefined : field(RTA.NH_ID)?.readUInt32LE();
    const hops = id ? (objects ??= await readNextHopObjects()).get(id) : own;
    for (const { ifindex, hasGateway } of hops ?? []) {
      const routes = through.get(ifindex) ?? [];
      routes.push({ to, hasGateway, isInMainTable: message[RTMSG.table] === RT_TABLE_MAIN });
      through.set(ifindex, routes);
    }
  }
  return { through, shared };
}

function ownNextHops(field: (name: number) => Buffer | undefined): NextHop[] {
  const ifindex = field(RTA.OIF)?.readInt32LE();
  if (ifindex) return [{ ifindex, hasGateway: Boolean(field(RTA.GATEWAY) ?? field(RTA.VIA)) }];
  const hops = [...records(field(RTA.MULTIPATH) ?? Buffer.alloc(0))];
  return hops.map((hop) => ({ ifindex: hop.readInt32LE(4), hasGateway: true }));
}

/** By id. A group has the next hops of its members, which cannot be groups themselves. */
async function readNextHopObjects(): Promise<Map<number, NextHop[]>> {
  const objects = new Map<number, NextHop[]>();
  const groups = new Map<number, Buffer>();
  const request = Buffer.alloc(HEADER_SIZE.nexthop);
  for (const message of await dump(NETLINK_ROUTE, RTM.GETNEXTHOP, request)) {
    const field = (name: number): Buffer | undefined => attribute(message, request.length, name);
    const id = field(NHA.ID)?.readUInt32LE() ?? 0;
    const [ifindex, group] = [field(NHA.OIF)?.readInt32LE(), field(NHA.GROUP)];
    if (ifindex) objects.set(id, [{ ifindex, hasGateway: field(NHA.GATEWAY) !== undefined }]);
    if (group) groups.set(id, group);
  }
  for (const [id, group] of groups) {
    const members = Array.from({ length: group.length / GROUP_MEMBER_SIZE }, (_, index) =>
      objects.get(group.readUInt32LE(index * GROUP_MEMBER_SIZE)),
    );
    objects.set(
      id,
      members.flatMap((hops) => hops ?? []),
    );
  }
  return objects;
}
