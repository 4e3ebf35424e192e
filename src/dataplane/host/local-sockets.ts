/** Lists, with sock_diag, the TCP connections between processes of this network namespace. */
import { attributes, dump } from './netlink.js';

const NETLINK_SOCK_DIAG = 4;
const SOCK_DIAG_BY_FAMILY = 20;
const FAMILIES = [2, 10];
const IPPROTO_TCP = 6;
const TCP_ESTABLISHED = 1;
const INET_DIAG_INFO = 2;
const REQUEST_SIZE = 56;
/** Offsets in struct inet_diag_msg, and in struct tcp_info. */
const MESSAGE = { source: 8, destination: 24, interface: 40, cookie: 44, end: 72 };
const TCPI_BYTES_SENT = 200;

/** How many bytes each established socket has sent, by its cookie, which is never reused. */
export async function localSockets(): Promise<Map<bigint, number>> {
  const sockets = new Map<bigint, number>();
  for (const family of FAMILIES) {
    const request = Buffer.alloc(REQUEST_SIZE);
    request.set([family, IPPROTO_TCP, 1 << (INET_DIAG_INFO - 1)]);
    request.writeUInt32LE(1 << TCP_ESTABLISHED, 4);
    for (const message of await dump(NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, request)) {
      const source = message.subarray(MESSAGE.source, MESSAGE.destination);
      if (!source.equals(message.subarray(MESSAGE.destination, MESSAGE.interface))) continue;
      const info = attributes(message.subarray(MESSAGE.end)).get(INET_DIAG_INFO);
      const cookie = message.readBigUInt64LE(MESSAGE.cookie);
      if (info) sockets.set(cookie, Number(info.readBigUInt64LE(TCPI_BYTES_SENT)));
    }
  }
  return sockets;
}
