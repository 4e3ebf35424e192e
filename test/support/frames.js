// Builds frames byte by byte. Checksums are left at zero: the programs do not read them.
import { ipBytes } from './ip-bytes.js';

export const PROTOCOL = {
  hopByHop: 0,
  icmp: 1,
  tcp: 6,
  udp: 17,
  routing: 43,
  fragment: 44,
  gre: 47,
  ah: 51,
  icmpv6: 58,
  options: 60,
  sctp: 132,
};
export const TCP = { FIN: 0x01, SYN: 0x02, RST: 0x04, ACK: 0x10 };

const be16 = (value) => [value >> 8, value & 0xff];
const be32 = (value) => [...be16(value >>> 16), ...be16(value & 0xffff)];
const zeros = (length) => Array(length).fill(0);

export const segment = (protocol, bytes) => ({ protocol, bytes });

/** By default an ACK acknowledges a SYN that has the default sequence number. */
export const tcp = (from, to, flags = TCP.SYN, { seq = 0, ack = 1, data = [] } = {}) =>
  segment(PROTOCOL.tcp, [
    ...be16(from),
    ...be16(to),
    ...be32(seq),
    ...be32(ack),
    0x50,
    flags,
    ...zeros(6),
    ...data,
  ]);

export const udp = (from, to) =>
  segment(PROTOCOL.udp, [...be16(from), ...be16(to), ...be16(16), ...zeros(10)]);

/** Chunk type 1 is INIT, 0 is DATA. */
export const sctp = (from, to, chunk = 1) =>
  segment(PROTOCOL.sctp, [...be16(from), ...be16(to), ...zeros(8), chunk, 0, ...be16(4)]);

export const icmp = (family, type, { code = 0, id = 0, body = [] } = {}) =>
  segment(family === 4 ? PROTOCOL.icmp : PROTOCOL.icmpv6, [
    type,
    code,
    0,
    0,
    ...be16(id),
    0,
    0,
    ...body,
  ]);

/** Puts an IPv6 extension header of `size` bytes in front. */
export function extension(kind, inner, size = 8) {
  const length = kind === PROTOCOL.ah ? size / 4 - 2 : size / 8 - 1;
  return segment(kind, [inner.protocol, length, ...zeros(size - 2), ...inner.bytes]);
}

/** `fragment` is { id, offset, more }; `length` overrides the payload's length in the header. */
export function ip(
  source,
  destination,
  inner,
  { fragment, options = 0, hopLimit = 64, length } = {},
) {
  const addresses = [...ipBytes(source), ...ipBytes(destination)];
  const { id = 0, offset = 0, more = false } = fragment ?? {};
  if (!source.includes(':')) {
    const total = 20 + options + (length ?? inner.bytes.length);
    return [
      ...[
        0x45 + options / 4,
        0,
        ...be16(total),
        ...be16(id),
        ...be16(offset / 8 + (more ? 0x2000 : 0)),
      ],
      ...[hopLimit, inner.protocol, 0, 0, ...addresses, ...Array(options).fill(1), ...inner.bytes],
    ];
  }
  const { protocol, bytes } = fragment
    ? segment(PROTOCOL.fragment, [
        inner.protocol,
        0,
        ...be16(offset + Number(more)),
        0,
        0,
        ...be16(id),
        ...inner.bytes,
      ])
    : inner;
  const declared = bytes.length - inner.bytes.length + (length ?? inner.bytes.length);
  return [0x60, 0, 0, 0, ...be16(declared), protocol, hopLimit, ...addresses, ...bytes];
}

export function ethernet(packet, { tags = 0, type = packet[0] >> 4 === 4 ? 0x0800 : 0x86dd } = {}) {
  const vlans = Array.from({ length: tags }, (_, index) => [
    ...be16(index < tags - 1 ? 0x88a8 : 0x8100),
    0,
    7,
  ]);
  return Buffer.from([2, ...zeros(5), 2, ...zeros(5), ...vlans.flat(), ...be16(type), ...packet]);
}

export function frame(source, destination, inner, options) {
  return ethernet(ip(source, destination, inner, options), options);
}
