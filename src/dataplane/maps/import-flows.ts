/**
 * At first install, copies the node's open flows from netfilter's connection tracking. The programs
 * can find most of them in the socket tables, but not masqueraded flows or unconnected UDP.
 */
import { codeOf } from '../../errors/problem.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import { type Address, addressKey } from '../../net/address.js';
import { PORT_PROTOCOLS } from '../../net/protocol.js';
import type { ValueOf } from '../bpf/codec.js';
import type { KeyOf, Maps, RowOf } from '../bpf/map.js';
import { type Endpoint, ownAddresses } from '../host/discovery.js';
import { attributes, dump, readAddress } from '../host/netlink.js';
import { flow, TIMEOUT_TRANSIENT, type tuple } from '../layout.js';

const NETLINK_NETFILTER = 12;
const IPCTNL_MSG_CT_GET = 0x101;
const HEADER_SIZE = 4;
const CTA = { TUPLE_ORIG: 1, TUPLE_REPLY: 2, TIMEOUT: 7 };
const CTA_TUPLE = { IP: 1, PROTO: 2 };
const CTA_IP = { V4_SRC: 1, V4_DST: 2, V6_SRC: 3, V6_DST: 4 };
const CTA_PROTO = { NUM: 1, SRC_PORT: 2, DST_PORT: 3 };

const NEW_FLOW = flow.read(Buffer.alloc(flow.size), 0);

type Row = [KeyOf<'conntrack'>, RowOf<'conntrack'>];
type Tuple = ValueOf<typeof tuple>;

/** `original` is the tuple that the client sends, `reply` the server's. NAT makes them differ. */
interface Connection {
  readonly original: Tuple;
  readonly reply: Tuple;
  readonly established: boolean;
}

type Rows = Record<'conntrack' | 'outbound' | 'inbound', Row[]>;

export async function importFlows(
  maps: Maps,
  endpoints: readonly Endpoint[],
  nodeAddresses: readonly Address[],
): Promise<void> {
  const rows = await readRows(endpoints, nodeAddresses);
  for (const name of ['conntrack', 'outbound', 'inbound'] as const)
    await maps[name].set(rows[name]);
}

/**
 * For pods that ran before they were discovered: only netfilter knows the backends of their
 * connections to Services. Other flows are skipped: they may be an earlier pod's at the same
 * address.
 */
export async function importServiceFlows(maps: Maps, pods: readonly Endpoint[]): Promise<void> {
  if (pods.length === 0) return;
  const { conntrack } = await readRows(pods, []);
  await maps.conntrack.set(conntrack.filter(([, row]) => row.isDnat && row.answered));
}

async function readRows(
  endpoints: readonly Endpoint[],
  nodeAddresses: readonly Address[],
): Promise<Rows> {
  const node = new Set(nodeAddresses.map(addressKey));
  const pods = new Map(
    endpoints.flatMap((endpoint) =>
      ownAddresses(endpoint).map((address) => [addressKey(address), endpoint]),
    ),
  );
  const isLocal = ({ source }: Tuple): boolean =>
    node.has(addressKey(source)) || pods.has(addressKey(source));
  const senderOf = ({ source }: Tuple, reply: Tuple): RowOf<'conntrack'>['sender'] =>
    source === reply.source ? 'self' : node.has(addressKey(source)) ? 'node' : 'other';
  const seenAt = process.hrtime.bigint();
  const rows: Rows = { conntrack: [], outbound: [], inbound: [] };

  for (const { original, reply, established } of await readConnections()) {
    const isTranslated =
      reply.source !== original.destination || reply.sourcePort !== original.destinationPort;
    // The flow has no epoch, so its next packet is evaluated against the rules.
    const rowOf = (sent: Tuple, opened: Direction, endpoint?: Endpoint): Row => [
      {
        local: sent.source,
        remote: sent.destination,
        ifindex: endpoint?.veth.ifindex ?? 0,
        localPort: sent.sourcePort,
        remotePort: sent.destinationPort,
        protocol: sent.protocol,
      },
      {
        ...NEW_FLOW,
        seenAt,
        endpoint: endpoint?.id ?? 0,
        opened,
        sender: opened === 'ingress' ? senderOf(original, reply) : 'other',
        isDnat: opened === 'egress' && isTranslated,
        backend: reply.source,
        backendPort: reply.sourcePort,
        answered: established,
      },
    ];
    const [client, server] = [original, reply].map(({ source }) => pods.get(addressKey(source)));
    if (client) rows.conntrack.push(rowOf(original, 'egress', client));
    if (server) rows.conntrack.push(rowOf(reply, 'ingress', server));
    // An uplink sees the same tuple as the remote end does.
    if (!isLocal(original)) rows.inbound.push(rowOf(reversed(original), 'ingress'));
    else if (!isLocal(reply)) {
      const [key, row] = rowOf(reversed(reply), 'egress');
      const opener = { isDnat: false, backend: original.source, backendPort: original.sourcePort };
      rows.outbound.push([key, { ...row, ...opener, endpoint: client?.veth.ifindex ?? 0 }]);
    }
  }
  return rows;
}

function reversed({ protocol, source, sourcePort, destination, destinationPort }: Tuple): Tuple {
  return {
    protocol,
    source: destination,
    sourcePort: destinationPort,
    destination: source,
    destinationPort: sourcePort,
  };
}

async function readConnections(): Promise<Connection[]> {
  let messages: Buffer[];
  try {
    messages = await dump(NETLINK_NETFILTER, IPCTNL_MSG_CT_GET, Buffer.alloc(HEADER_SIZE));
  } catch (error) {
    // The kernel has no netfilter conntrack.
    if (codeOf(error) === 'EPROTONOSUPPORT' || codeOf(error) === 'EINVAL') return [];
    throw error;
  }
  return messages.flatMap((message) => {
    const fields = attributes(message.subarray(HEADER_SIZE));
    const original = readTuple(fields.get(CTA.TUPLE_ORIG));
    const reply = readTuple(fields.get(CTA.TUPLE_REPLY));
    const established = (fields.get(CTA.TIMEOUT)?.readUInt32BE() ?? 0) > TIMEOUT_TRANSIENT;
    return original && reply ? { original, reply, established } : [];
  });
}

function readTuple(bytes: Buffer | undefined): Tuple | undefined {
  const fields = attributes(bytes);
  const ip = attributes(fields.get(CTA_TUPLE.IP));
  const transport = attributes(fields.get(CTA_TUPLE.PROTO));
  const source = readAddress(ip.get(CTA_IP.V4_SRC) ?? ip.get(CTA_IP.V6_SRC));
  const destination = readAddress(ip.get(CTA_IP.V4_DST) ?? ip.get(CTA_IP.V6_DST));
  const protocol = Object.values(PORT_PROTOCOLS).find(
    (number) => number === transport.get(CTA_PROTO.NUM)?.[0],
  );
  if (source === undefined || destination === undefined || !protocol) return undefined;
  const port = (type: number): number => transport.get(type)?.readUInt16BE() ?? 0;
  return {
    source,
    destination,
    protocol,
    sourcePort: port(CTA_PROTO.SRC_PORT),
    destinationPort: port(CTA_PROTO.DST_PORT),
  };
}
