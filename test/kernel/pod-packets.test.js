// Crafted frames through the pod programs, with BPF_PROG_TEST_RUN.
import {
  ethernet,
  extension,
  frame,
  icmp,
  ip,
  PROTOCOL,
  sctp,
  segment,
  tcp,
  TCP,
  udp,
} from '../support/frames.js';
import t from '../support/isolated-tap.js';
import {
  addressesOf,
  block,
  isolating,
  pod,
  tcp as tcpPort,
  udp as udpPort,
} from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const ports = [tcpPort(80), udpPort(53), { protocol: 'SCTP', port: 9000 }];
const peers = [block('192.0.2.0/24'), block('2001:db8::/32')];
const OBJECTS = [
  pod('guarded', addressesOf(1)),
  pod('open', addressesOf(2)),
  isolating('guarded', { ingress: [{ from: peers, ports }], egress: [{ to: peers, ports }] }),
];
const FAMILIES = [
  {
    family: 4,
    own: addressesOf(1)[0],
    open: addressesOf(2)[0],
    peer: '192.0.2.1',
    stranger: '198.51.100.1',
  },
  {
    family: 6,
    own: addressesOf(1)[1],
    open: addressesOf(2)[1],
    peer: '2001:db8::1',
    stranger: '3fff::1',
  },
];

addSilentVeths(2);
const rig = await Rig.create({ otherProtocols: 'deny' });
await rig.apply(OBJECTS);

let lastPort = 10_000;
const fresh = () => ++lastPort;
const nested = (depth, inner) =>
  depth === 0 ? inner : extension(PROTOCOL.options, nested(depth - 1, inner));
const cut = (inner, length) => segment(inner.protocol, inner.bytes.slice(0, length));
const tail = (protocol, length = 16) => segment(protocol, Array(length).fill(0));

/** Rows of description, frame and verdict. `to` makes a frame for the allowed peer's side. */
function table(family, to) {
  const [first, later] = [
    (id) => ({ fragment: { id, more: true } }),
    (id) => ({ fragment: { id, offset: 1232 } }),
  ];
  const [good, bad, lost, padded] = [fresh(), fresh(), fresh(), fresh()];
  const headerSize = family === 4 ? 20 : 40;
  const common = [
    ['TCP to an allowed port', to(tcp(fresh(), 80)), 'pass allow_rule'],
    ['TCP to another port', to(tcp(fresh(), 81)), 'drop no_rule'],
    ["TCP to UDP's port", to(tcp(fresh(), 53)), 'drop no_rule'],
    ['an ACK that belongs to no flow', to(tcp(80, fresh(), TCP.ACK)), 'drop no_rule'],
    ['a SYN-ACK that answers nothing', to(tcp(80, fresh(), TCP.SYN | TCP.ACK)), 'drop no_rule'],
    ['UDP to an allowed port', to(udp(fresh(), 53)), 'pass allow_rule'],
    ['SCTP to an allowed port', to(sctp(fresh(), 9000)), 'pass allow_rule'],
    ['SCTP to another port', to(sctp(fresh(), 80)), 'drop no_rule'],
    ['GRE', to(tail(PROTOCOL.gre)), 'drop no_rule'],
    ['one VLAN tag, allowed', to(tcp(fresh(), 80), { tags: 1 }), 'pass allow_rule'],
    ['one VLAN tag, denied', to(tcp(fresh(), 81), { tags: 1 }), 'drop no_rule'],
    ['two VLAN tags, allowed', to(tcp(fresh(), 80), { tags: 2 }), 'pass allow_rule'],
    ['two VLAN tags, denied', to(tcp(fresh(), 81), { tags: 2 }), 'drop no_rule'],
    ['three VLAN tags', to(tcp(fresh(), 80), { tags: 3 }), 'drop too_deep'],
    [
      'a truncated IP header',
      to(tcp(fresh(), 80), { tags: 1 }).subarray(0, 17 + headerSize),
      'drop malformed',
    ],
    ['a truncated TCP header', to(cut(tcp(fresh(), 80), 19)), 'drop malformed'],
    ['a truncated UDP header', to(cut(udp(fresh(), 53), 7)), 'drop malformed'],
    ['a truncated SCTP header', to(cut(sctp(fresh(), 9000), 11)), 'drop malformed'],
    ['a truncated ICMP header', to(cut(icmp(family, 3), 4)), 'drop malformed'],
    [
      'the wrong IP version',
      Buffer.from(to(tcp(fresh(), 80))).fill(0x55, 14, 15),
      'drop malformed',
    ],
    ['a first fragment to an allowed port', to(udp(fresh(), 53), first(good)), 'pass allow_rule'],
    ['its tail', to(tail(PROTOCOL.udp), later(good)), 'pass allowed_fragment'],
    ['a tail of under 8 bytes', to(tail(PROTOCOL.udp, 1), later(good)), 'pass allowed_fragment'],
    ['a first fragment to another port', to(udp(fresh(), 54), first(bad)), 'drop no_rule'],
    ['its tail', to(tail(PROTOCOL.udp), later(bad)), 'drop denied_fragment'],
    [
      'a denied first fragment that reuses an allowed id',
      to(udp(fresh(), 54), first(good)),
      'drop no_rule',
    ],
    ['its tail', to(tail(PROTOCOL.udp), later(good)), 'drop denied_fragment'],
    ['a tail that comes first', to(tail(PROTOCOL.udp), later(lost)), 'drop orphan_fragment'],
    [
      'a first fragment without the TCP flags',
      to(cut(tcp(fresh(), 80), 8), first(fresh())),
      'drop malformed',
    ],
    [
      'allowed ports in the padding of a fragment',
      to(udp(fresh(), 53), { ...first(padded), length: 0 }),
      'drop malformed',
    ],
    ['its tail', to(tail(PROTOCOL.udp), later(padded)), 'drop orphan_fragment'],
  ];
  const ipv4 = () => [
    ['the longest options, allowed', to(tcp(fresh(), 80), { options: 40 }), 'pass allow_rule'],
    ['options, denied', to(tcp(fresh(), 81), { options: 4 }), 'drop no_rule'],
    ['a header length below 20', to(tcp(fresh(), 80)).fill(0x44, 14, 15), 'drop malformed'],
    ['options that run past the end', to(udp(fresh(), 53)).fill(0x4f, 14, 15), 'drop malformed'],
  ];
  const mixed = (inner) =>
    extension(
      PROTOCOL.hopByHop,
      extension(PROTOCOL.routing, extension(PROTOCOL.ah, inner, 24), 1024),
    );
  const ipv6 = () => [
    ['hop-by-hop, routing and AH headers, allowed', to(mixed(tcp(fresh(), 80))), 'pass allow_rule'],
    ['the same, denied', to(mixed(tcp(fresh(), 81))), 'drop no_rule'],
    ['six extension headers', to(nested(6, tcp(fresh(), 80))), 'pass allow_rule'],
    ['seven extension headers', to(nested(7, tcp(fresh(), 80))), 'drop too_deep'],
    [
      'an extension header that runs past the end',
      to(cut(extension(PROTOCOL.options, tcp(1, 80), 64), 32)),
      'drop malformed',
    ],
    ['an atomic fragment', to(tcp(fresh(), 80), { fragment: { id: 1 } }), 'pass allow_rule'],
    [
      'options after the fragment header',
      to(nested(1, udp(fresh(), 53)), first(lost)),
      'pass allow_rule',
    ],
    ['its tail', to(tail(PROTOCOL.options), later(lost)), 'pass allowed_fragment'],
    [
      'two fragment headers',
      to(extension(PROTOCOL.fragment, udp(fresh(), 53)), first(fresh())),
      'drop malformed',
    ],
  ];
  return [...common, ...(family === 4 ? ipv4() : ipv6())];
}

for (const { family, own, open, peer, stranger } of FAMILIES) {
  for (const program of ['pod_ingress_tc', 'pod_egress_tc', 'pod_egress_xdp']) {
    const ends = program === 'pod_ingress_tc' ? [peer, own] : [own, peer];
    await t.test(`${program}, IPv${family}`, async (t) => {
      for (const [what, packet, verdict] of table(family, (inner, options) =>
        frame(...ends, inner, options),
      )) {
        t.equal(await rig.verdict(program, 'pod1', packet), verdict, what);
      }
    });
  }

  const inward = (packet, options) => rig.verdict('pod_ingress_tc', 'pod1', packet, options);
  const outward = (packet, veth = 'pod1') => rig.verdict('pod_egress_tc', veth, packet);
  const tooBig = (quoted) =>
    icmp(family, family === 4 ? 3 : 2, { code: family === 4 ? 4 : 0, body: quoted });

  await t.test(`ICMP errors pass only if they quote a live flow, IPv${family}`, async (t) => {
    const port = fresh();
    const sent = ip(own, peer, cut(tcp(port, 80), 8), { length: 1400 });
    t.equal(await inward(frame(stranger, own, tooBig(sent))), 'drop no_rule', 'before the flow');
    await outward(frame(own, peer, tcp(port, 80)));
    t.equal(
      await inward(frame(stranger, own, tooBig(sent))),
      'pass related_icmp',
      'from any router',
    );
    t.equal(
      await inward(frame(stranger, own, tooBig(ip(own, peer, tcp(port, 81))))),
      'drop no_rule',
      'another flow',
    );
    t.equal(
      await inward(frame(stranger, own, tooBig(sent.slice(0, -1)))),
      'drop no_rule',
      'a truncated quote',
    );

    const received = ip(peer, own, tcp(80, port));
    t.equal(await outward(frame(own, peer, tooBig(received))), 'pass related_icmp', 'from the pod');
    t.equal(
      await outward(frame(own, stranger, tooBig(received))),
      'drop no_rule',
      'to a third party',
    );
  });

  await t.test(`a pod sends only from its own address, IPv${family}`, async (t) => {
    const port = fresh();
    t.equal(await outward(frame(own, stranger, udp(port, 7)), 'pod2'), 'drop spoofed_source');
    t.equal(
      await inward(frame(stranger, own, udp(7, port))),
      'drop no_rule',
      'and plants no flow for another',
    );
    t.equal(await outward(frame(open, own, udp(port, 7)), 'pod2'), 'pass no_policy');
    t.equal(
      await inward(frame(open, own, udp(port, 7))),
      'drop no_rule',
      "nor does its own answer for the receiver's",
    );
    t.equal(
      await outward(frame(family === 4 ? '0.0.0.0' : '::', peer, udp(port, 53))),
      'drop spoofed_source',
    );
  });

  await t.test(`only what the node itself sends is exempt, IPv${family}`, async (t) => {
    const port = fresh();
    const request = frame(stranger, own, udp(port, 7));
    t.equal(await inward(request, { fromNode: true }), 'pass from_node');
    t.equal(
      await outward(frame(own, stranger, udp(7, port))),
      'pass open_flow',
      'with its answers',
    );
    t.equal(await inward(request, { fromNode: true }), 'pass open_flow');
    t.equal(await inward(request), 'drop no_rule', 'a forwarded packet cannot ride on the flow');
  });

  await t.test(
    `where no rule applies, no packet is dropped as malformed, IPv${family}`,
    async (t) => {
      for (const packet of [
        frame(peer, open, cut(tcp(1, 80), 4)),
        frame(peer, open, tcp(1, 80), { tags: 3 }),
        frame(peer, open, tail(PROTOCOL.udp), { fragment: { id: fresh(), offset: 64 } }),
      ]) {
        t.equal(await rig.verdict('pod_ingress_tc', 'pod2', packet), 'pass no_policy');
      }
    },
  );

  await t.test(`a packet for another address opens no return path, IPv${family}`, async (t) => {
    const port = fresh();
    t.equal(await inward(frame(peer, open, udp(port, 53))), 'pass allow_rule');
    t.equal(await outward(frame(own, peer, udp(53, port))), 'drop no_rule');
  });
}

await t.test('link control passes, but only in its proper forms', async (t) => {
  const [own4, own6] = addressesOf(1);
  const discovery = (source, type, hopLimit = 255) =>
    frame(source, 'ff02::1', icmp(6, type), { hopLimit });
  const rows = [
    [
      'a DHCP offer from the internet',
      'ingress',
      frame('198.51.100.1', own4, udp(67, 68)),
      'drop no_rule',
    ],
    ['ARP', 'egress', ethernet(Array(28).fill(0), { type: 0x0806 }), 'pass link_control'],
    ['ARP', 'ingress', ethernet(Array(28).fill(0), { type: 0x0806 }), 'pass link_control'],
    ['another EtherType', 'egress', ethernet(Array(28).fill(0), { type: 0x88b5 }), 'drop no_rule'],
    ['a solicitation', 'egress', discovery('fe80::5', 135), 'pass link_control'],
    ['duplicate address detection', 'egress', discovery('::', 135), 'pass link_control'],
    ['an advertisement', 'egress', discovery(own6, 136), 'pass link_control'],
    ['a router advertisement', 'ingress', discovery('fe80::1', 134), 'pass link_control'],
    ['a solicitation that was routed', 'ingress', discovery('3fff::1', 135, 254), 'drop no_rule'],
    [
      "a solicitation from another's address",
      'egress',
      discovery('3fff::1', 135),
      'drop spoofed_source',
    ],
    [
      'an MLD report',
      'egress',
      frame('fe80::5', 'ff02::16', extension(PROTOCOL.hopByHop, icmp(6, 143)), { hopLimit: 1 }),
      'pass link_control',
    ],
    [
      'a DHCP request',
      'egress',
      frame('0.0.0.0', '255.255.255.255', udp(68, 67)),
      'pass link_control',
    ],
    ['a DHCP offer', 'ingress', frame('10.244.1.254', own4, udp(67, 68)), 'pass link_control'],
    [
      'a DHCPv6 request',
      'egress',
      frame('fe80::5', 'ff02::1:2', udp(546, 547)),
      'pass link_control',
    ],
    ['a DHCPv6 reply', 'ingress', frame('fe80::1', 'fe80::5', udp(547, 546)), 'pass link_control'],
    [
      "DHCP's ports to a distant host",
      'egress',
      frame(own4, '198.51.100.1', udp(68, 67)),
      'drop no_rule',
    ],
    [
      "DHCP's source port to another port",
      'ingress',
      frame('198.51.100.1', own4, udp(67, 69)),
      'drop no_rule',
    ],
    [
      'IPv6 that poses as an allowed IPv4 peer',
      'ingress',
      frame('::ffff:c000:201', own6, tcp(1, 80)),
      'drop malformed',
    ],
  ];
  for (const [what, direction, packet, verdict] of rows) {
    t.equal(
      await rig.verdict(`pod_${direction}_tc`, 'pod1', packet),
      verdict,
      `${what}, ${direction}`,
    );
  }
});
