// Crafted frames through the uplink programs, with BPF_PROG_TEST_RUN.
import { ip as command, UPLINK } from '../../dist/demo/network.js';
import { extension, frame, icmp, ip, PROTOCOL, segment, tcp, TCP, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import {
  addressesOf,
  block,
  geoBlocking,
  isolating,
  node,
  pod,
  tcp as tcpPort,
} from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const API_SERVER = {
  apiVersion: 'discovery.k8s.io/v1',
  kind: 'EndpointSlice',
  metadata: { name: 'kubernetes' },
  endpoints: [{ addresses: ['10.1.0.1'] }],
};
const CLUSTER = [
  node(1),
  node(2),
  API_SERVER,
  pod('server', addressesOf(1)),
  pod('astray', ['10.99.0.1', '2001:db8:99::1'], { node: 'node-2' }),
  isolating('server', { ingress: [{ ports: [tcpPort(80)] }] }),
];
const BLOCKING = [
  ...CLUSTER,
  ...geoBlocking({ block: ['192.0.2.0/24', '2001:db8::/32', '10.0.0.0/8', 'fe80::/10'] }),
];
const FAMILIES = [
  {
    family: 4,
    own: '10.0.0.1',
    server: addressesOf(1)[0],
    blocked: '192.0.2.1',
    other: '198.51.100.1',
  },
  {
    family: 6,
    own: 'fd00::1',
    server: addressesOf(1)[1],
    blocked: '2001:db8::1',
    other: '3fff::1',
  },
];

addSilentVeths(1);
command(undefined, `link set ${UPLINK} up`);
const rig = await Rig.create();
t.beforeEach(() => rig.apply(BLOCKING));

let lastPort = 10_000;
const fresh = () => ++lastPort;
const transmit = (packet) => rig.run('uplink_out_tc', UPLINK, [packet]);

for (const program of ['uplink_in_xdp', 'uplink_in_tc']) {
  const receive = (packet) => rig.verdict(program, UPLINK, packet);

  for (const { family, own, server, blocked, other } of FAMILIES) {
    const title = (what) => `${what}: ${program}, IPv${family}`;
    const tail = (id) =>
      frame(blocked, own, segment(PROTOCOL.udp, [0]), { fragment: { id, offset: 64 } });

    t.test(title('a blocked source is dropped, whatever the form of its packet'), async (t) => {
      const from = (inner, options) => frame(blocked, own, inner, options);
      const id = fresh();
      for (const [what, packet, verdict] of [
        ['a SYN', from(tcp(1, 80)), 'drop geo_blocked'],
        ['an ACK', from(tcp(1, 80, TCP.ACK)), 'drop geo_blocked'],
        ['UDP', from(udp(53, 40_000)), 'drop geo_blocked'],
        ['a ping', from(icmp(family, family === 4 ? 8 : 128)), 'drop geo_blocked'],
        ['GRE', from(segment(PROTOCOL.gre, [0, 0, 0, 0])), 'drop geo_blocked'],
        ['one VLAN tag', from(tcp(1, 80), { tags: 1 }), 'drop geo_blocked'],
        ['two VLAN tags', from(tcp(1, 80), { tags: 2 }), 'drop geo_blocked'],
        ['three VLAN tags', from(tcp(1, 80), { tags: 3 }), 'drop too_deep'],
        [
          'options',
          family === 4
            ? from(tcp(1, 80), { options: 8 })
            : from(extension(PROTOCOL.options, tcp(1, 80))),
          'drop geo_blocked',
        ],
        ['a truncated header', from(segment(PROTOCOL.tcp, [0])), 'drop malformed'],
        ['an orphan fragment', tail(id), 'drop orphan_fragment'],
        [
          'a first fragment',
          from(udp(1, 53), { fragment: { id, more: true } }),
          'drop geo_blocked',
        ],
        ['its tail', tail(id), 'drop denied_fragment'],
        ['from elsewhere, a SYN', frame(other, own, tcp(1, 80)), 'pass no_policy'],
        [
          'from elsewhere, a truncated header',
          frame(other, own, segment(PROTOCOL.tcp, [0])),
          'pass no_policy',
        ],
      ]) {
        t.equal(await receive(packet), verdict, what);
      }
    });

    t.test(title('replies from a blocked address pass'), async (t) => {
      const port = fresh();
      const error = (quoted) => frame(blocked, own, icmp(family, 3, { body: quoted }));
      t.equal(await receive(error(ip(own, blocked, tcp(port, 443)))), 'drop geo_blocked');
      await transmit(frame(own, blocked, tcp(port, 443)));
      t.equal(
        await receive(frame(blocked, own, tcp(443, port, TCP.SYN | TCP.ACK))),
        'pass open_flow',
      );
      t.equal(await receive(error(ip(own, blocked, tcp(port, 443)))), 'pass related_icmp');
      t.equal(
        await receive(frame(blocked, own, tcp(443, port))),
        'drop geo_blocked',
        'but not a new connection',
      );

      await transmit(frame(own, blocked, udp(port, 53)));
      t.equal(
        await receive(frame(blocked, own, udp(53, port), { fragment: { id: port, more: true } })),
        'pass open_flow',
      );
      t.equal(await receive(tail(port)), 'pass allowed_fragment');

      await transmit(frame(own, other, tcp(80, port, TCP.SYN | TCP.ACK)));
      t.equal(
        await receive(error(ip(own, other, tcp(80, port)))),
        'pass related_icmp',
        'a router on the way to a client',
      );
    });

    t.test(title('a new list applies to open flows according to who opened them'), async (t) => {
      const [theirs, ours] = [fresh(), fresh()];
      await rig.apply(CLUSTER);
      t.equal(await receive(frame(blocked, own, udp(theirs, 53))), 'pass no_policy');
      await transmit(frame(own, blocked, udp(ours, 53)));
      await rig.apply(BLOCKING);
      for (const reply of [udp(53, theirs), tcp(80, theirs, TCP.ACK)])
        await transmit(frame(own, blocked, reply));
      t.equal(await receive(frame(blocked, own, udp(theirs, 53))), 'drop geo_blocked');
      t.equal(await receive(frame(blocked, own, tcp(theirs, 80, TCP.ACK))), 'drop geo_blocked');
      t.equal(await receive(frame(blocked, own, udp(53, ours))), 'pass open_flow');
    });

    t.test(title('the uplink drops early only what opens a denied connection'), async (t) => {
      t.equal(await receive(frame(other, server, tcp(1, 81))), 'drop no_rule');
      t.equal(await receive(frame(other, server, tcp(1, 80))), 'pass allow_rule');
      t.equal(
        await receive(frame(other, server, tcp(8080, 81, TCP.SYN | TCP.ACK))),
        'pass no_policy',
        "a Service backend's answer",
      );
      t.equal(await receive(frame(other, server, udp(53, 81))), 'pass no_policy');
    });
  }

  t.test(`no list blocks the cluster or the link: ${program}`, async (t) => {
    for (const source of ['10.0.0.2', '10.244.2.77', '10.99.0.1', '10.1.0.1']) {
      t.equal(await receive(frame(source, '10.0.0.1', tcp(1, 80))), 'pass no_policy', source);
    }
    t.equal(await receive(frame('2001:db8:99::1', 'fd00::1', tcp(1, 80))), 'pass no_policy');
    t.equal(await receive(frame('2001:db8:99::2', 'fd00::1', tcp(1, 80))), 'drop geo_blocked');
    t.equal(await receive(frame('10.0.0.3', '10.0.0.1', tcp(1, 80))), 'drop geo_blocked');
    t.equal(await receive(frame('10.0.0.3', '10.0.0.1', udp(67, 68))), 'pass link_control');
    t.equal(
      await receive(frame('fe80::1', 'ff02::1', icmp(6, 135), { hopLimit: 255 })),
      'pass link_control',
    );
    await rig.apply([...BLOCKING, node(3)]);
    t.equal(
      await receive(frame('10.0.0.3', '10.0.0.1', tcp(1, 80))),
      'pass no_policy',
      'a node that joins',
    );
  });
}

t.test('there is no early drop where masquerading could change the verdict', async (t) => {
  await rig.apply([
    pod('server', addressesOf(1)),
    isolating('server', { ingress: [{ from: [block('127.0.0.0/8')] }] }),
  ]);
  const packet = frame('198.51.100.1', addressesOf(1)[0], tcp(1, 80));
  t.equal(await rig.verdict('uplink_in_xdp', UPLINK, packet), 'pass no_policy');
  t.equal(await rig.verdict('pod_ingress_tc', 'pod1', packet), 'drop no_rule');
});
