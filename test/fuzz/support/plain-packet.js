// A reference parser for frames, with no limit on VLAN tags or extension headers.
import { PROTOCOL, TCP } from '../../support/frames.js';
import { isIPv4, numberOf } from './plain-address.js';

const { hopByHop, routing, fragment, ah, options, tcp, udp, sctp, icmp, icmpv6 } = PROTOCOL;
const EXTENSIONS = [hopByHop, routing, fragment, ah, options];
const LEAST = { [tcp]: 20, [udp]: 8, [sctp]: 12, [icmp]: 8, [icmpv6]: 8 };

function readIPv4(bytes) {
  if (bytes.length < 20 || bytes[0] >> 4 !== 4) return {};
  const [source, destination] = [12, 16].map((at) => numberOf(bytes.subarray(at, at + 4)));
  const [size, whole] = [4 * (bytes[0] & 15), bytes.subarray(0, bytes.readUInt16BE(2))];
  if (size < 20 || size > whole.length) return { source, destination };
  const [protocol, flags] = [bytes[9], bytes.readUInt16BE(6)];
  const piece = flags & 0x1fff ? 'later' : flags & 0x2000 ? 'first' : 'whole';
  const id = `${protocol}/${bytes.readUInt16BE(4)}`;
  return { source, destination, protocol, piece, id, payload: whole.subarray(size), headers: 0 };
}

function readIPv6(bytes) {
  if (bytes.length < 40 || bytes[0] >> 4 !== 6) return {};
  const [source, destination] = [8, 24].map((at) => numberOf(bytes.subarray(at, at + 16)));
  if (isIPv4(source) || isIPv4(destination)) return {};
  let [protocol, payload] = [bytes[6], bytes.subarray(40, 40 + bytes.readUInt16BE(4))];
  let [piece, id, headers] = ['whole', undefined, 0];
  for (; EXTENSIONS.includes(protocol) && piece !== 'later'; headers++) {
    const size = protocol === fragment ? 8 : 8 + payload[1] * (protocol === ah ? 4 : 8);
    if (!(size <= payload.length) || (protocol === fragment && id !== undefined))
      return { source, destination };
    if (protocol === fragment) {
      piece = payload.readUInt16BE(2) >> 3 ? 'later' : payload[3] & 1 ? 'first' : 'whole';
      id = payload.readUInt32BE(4);
    }
    [protocol, payload] = [payload[0], payload.subarray(size)];
  }
  return { source, destination, protocol, piece, id, payload, headers, hopLimit: bytes[7] };
}

/**
 * `isSound` is false for a packet that no receiver would accept. A packet quoted in an ICMP error
 * may end after 8 bytes.
 */
function readIp(bytes, isVersion4, isQuote) {
  const packet = isVersion4 ? readIPv4(bytes) : readIPv6(bytes);
  const { protocol, payload, piece } = packet;
  if (!payload) return { ...packet, isSound: false };
  if (piece === 'later' || !LEAST[protocol]) return { ...packet, isSound: true, ports: [0, 0] };
  if (payload.length < (isQuote ? 8 : LEAST[protocol])) return { ...packet, isSound: false };
  if (protocol !== icmp && protocol !== icmpv6) {
    const ports = [payload.readUInt16BE(0), payload.readUInt16BE(2)];
    const isSyn = protocol === tcp && (payload[13] & (TCP.SYN | TCP.ACK)) === TCP.SYN;
    const opens = isSyn || (protocol === sctp && payload[12] === 1);
    return { ...packet, isSound: true, ports, opens };
  }
  const [type, id] = [payload[0], payload.readUInt16BE(4)];
  const [request, reply] = protocol === icmp ? [8, 0] : [128, 129];
  const isError = protocol === icmp ? [3, 11, 12].includes(type) : type <= 4;
  return {
    ...packet,
    isSound: true,
    type,
    ports: [type === request ? id : 0, type === reply ? id : 0],
    opens: type === request,
    quote: isError && !isQuote ? readIp(payload.subarray(8), isVersion4, true) : undefined,
  };
}

/** `isDeep` means more than the programs promise to parse: two tags, and six extension headers. */
export function readFrame(frame) {
  let at = 12;
  const type = () => (at + 2 <= frame.length ? frame.readUInt16BE(at) : undefined);
  while (type() === 0x8100 || type() === 0x88a8) at += 4;
  const kind = { 0x0800: 'ip', 0x86dd: 'ip', 0x0806: 'arp', undefined: 'cut' }[type()] ?? 'other';
  const packet = kind === 'ip' ? readIp(frame.subarray(at + 2), type() === 0x0800, false) : {};
  return { ...packet, kind, isDeep: at > 20 || packet.headers > 6 };
}
