// A known flow's packets skip the full parser. A packet with a VLAN tag never does, so it gives the
// expected verdict.
import { ethernet, ip, tcp, TCP, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { addressesOf, isolating, pod } from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const PEERS = ['192.0.2.1', '2001:db8::1'];

addSilentVeths(1);
const rig = await Rig.create({ otherProtocols: 'deny' });
await rig.apply([
  pod('server', addressesOf(1)),
  isolating('server', { ingress: [{}], egress: [] }),
]);

/** The packet with each bit flipped in turn, and cut short at each byte. */
const damaged = (packet) =>
  packet.flatMap((byte, index) => [
    ...Array.from({ length: 8 }, (_, bit) => packet.with(index, byte ^ (1 << bit))),
    ...(index >= 40 ? [packet.slice(0, index)] : []),
  ]);

for (const family of [0, 1]) {
  const [own, peer, type] = [addressesOf(1)[family], PEERS[family], [0x0800, 0x86dd][family]];
  for (const [protocol, request, reply] of [
    ['TCP', tcp(4000, 80), tcp(80, 4000, TCP.ACK)],
    ['UDP', udp(4000, 80), udp(80, 4000)],
  ]) {
    for (const program of ['pod_egress_tc', 'pod_egress_xdp']) {
      await t.test(
        `${program} gives ${protocol} from ${own} the same verdict with either parser`,
        async (t) => {
          await rig.run('pod_ingress_tc', 'pod1', [ethernet(ip(peer, own, request))]);
          const whole = ip(own, peer, reply);
          const verdicts = { fast: [], parsed: [] };
          for (const packet of damaged(whole)) {
            const { passed } = await rig.run(program, 'pod1', [
              ethernet(whole),
              ethernet(packet, { type }),
              ethernet(packet, { type, tags: 1 }),
            ]);
            verdicts.fast.push(passed[1]);
            verdicts.parsed.push(passed[2]);
          }
          t.same(new Set(verdicts.parsed), new Set([true, false]), 'some pass, and some drop');
          t.same(verdicts.fast, verdicts.parsed);
        },
      );
    }
  }
}
