// Writes a small MaxMind DB file, by its specification.
import { parsePrefix } from '../../dist/net/prefix.js';
import { isIPv4 } from '../../dist/net/address.js';

function encode(value) {
  if (typeof value === 'string')
    return Buffer.concat([Buffer.of(0x40 | value.length), Buffer.from(value)]);
  if (typeof value === 'number') {
    const bytes = Buffer.of(0xc4, 0, 0, 0, 0);
    bytes.writeUInt32BE(value, 1);
    return bytes;
  }
  const entries = Object.entries(value);
  return Buffer.concat([Buffer.of(0xe0 | entries.length), ...entries.flat().map(encode)]);
}

/** `records` is keyed by CIDR. No two CIDRs may overlap. */
export function mmdb(records, buildEpoch) {
  const nodes = [[]];
  let data = Buffer.alloc(0);
  for (const [cidr, record] of Object.entries(records)) {
    const { address, length } = parsePrefix(cidr);
    const key = isIPv4(address) ? address & 0xffffffffn : address;
    const bit = (depth) => Number((key >> BigInt(127 - depth)) & 1n);
    let node = nodes[0];
    for (let depth = 0; depth < length - 1; depth++)
      node = nodes[(node[bit(depth)] ??= nodes.push([]) - 1)];
    node[bit(length - 1)] = { offset: data.length };
    data = Buffer.concat([data, encode(record)]);
  }

  const tree = Buffer.alloc(8 * nodes.length);
  nodes.forEach((node, index) => {
    for (const side of [0, 1]) {
      const next = node[side] ?? nodes.length;
      tree.writeUInt32BE(
        typeof next === 'number' ? next : nodes.length + 16 + next.offset,
        8 * index + 4 * side,
      );
    }
  });
  const metadata = {
    binary_format_major_version: 2,
    build_epoch: buildEpoch,
    ip_version: 6,
    node_count: nodes.length,
    record_size: 32,
  };
  return Buffer.concat([
    tree,
    Buffer.alloc(16),
    data,
    Buffer.from('\xab\xcd\xefMaxMind.com', 'latin1'),
    encode(metadata),
  ]);
}
