/** Reads the node's connections from netfilter's connection tracking. */
import { codeOf } from '../../errors/problem.js';
import { PORT_PROTOCOLS } from '../../net/protocol.js';
import type { ValueOf } from '../bpf/codec.js';
import { TIMEOUT_TRANSIENT, type tuple } from '../layout.js';
import { attributes, dump, readAddress } from './netlink.js';

const NETLINK_NETFILTER = 12;
const IPCTNL_MSG_CT_GET = 0x101;
const HEADER_SIZE = 4;
const CTA = { TUPLE_ORIG: 1, TUPLE_REPLY: 2, TIMEOUT: 7 };
const CTA_TUPLE = { IP: 1, PROTO: 2 };
const CTA_IP = { V4_SRC: 1, V4_DST: 2, V6_SRC: 3, V6_DST: 4 };
const CTA_PROTO = { NUM: 1, SRC_PORT: 2, DST_PORT: 3 };

export type Tuple = ValueOf<typeof tuple>;

/** `original` is the tuple that the client sends, `reply` the server's. NAT makes them differ. */
interface Connection {
  readonly original: Tuple;
  readonly reply: Tuple;
  readonly established: boolean;
}

export async function readConnections(): Promise<Connection[]> {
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
