// A later packet of an open flow: the shipped program against the design in bench/five-lookups.h.
import assert from 'node:assert/strict';

import { addon } from '../dist/dataplane/bpf/addon.js';
import { frame, tcp as segment, TCP } from '../test/support/frames.js';
import { loadGeoLookups } from '../test/support/geo-lookups.js';
import { ipBytes } from '../test/support/ip-bytes.js';
import { addressesOf } from '../test/support/objects.js';
import { seeded } from '../test/support/random.js';
import { addSilentVeths } from '../test/support/rig.js';
import { CLIENTS, PACKETS, portOf, prepare, STYLES, time } from './first-packet.js';
import { interleave, median, ns, ratio } from './measure.js';

const POLICIES = 64;
const [SERVER] = addressesOf(1);
const { source } = STYLES.selectors;

/** The same policies: each client is a /32 with its policy's bit. */
async function fill(maps) {
  const write = (map, rows) =>
    addon().mapUpdate(
      map,
      Buffer.from(rows.flatMap(([key]) => key)),
      new Uint8Array(BigUint64Array.from(rows, ([, bit]) => 1n << BigInt(bit)).buffer),
      0,
    );
  const local = [...ipBytes(SERVER)];
  const each = (length, rowOf) => Array.from({ length }, (_, n) => rowOf(n));
  await write(maps.five_enforced, [[local, 0]]);
  await write(
    maps.five_primary,
    each(CLIENTS, (n) => [[64, 0, 0, 0, ...local, ...ipBytes(source(n))], n % POLICIES]),
  );
  await write(
    maps.five_ports,
    each(POLICIES, (n) => [[...local, portOf(n) >> 8, portOf(n) & 255, 6, 0], n]),
  );
}

export async function* established() {
  addSilentVeths(1);
  const rig = await prepare(STYLES.selectors, POLICIES);
  const { maps, programs } = await loadGeoLookups();
  Object.assign(rig.programs, programs);
  await fill(maps);
  const contestants = { ours: 'pod_ingress_tc', five: 'five_lookups_tc', floor: 'floor_tc' };
  const packet = (client, policy, flags) =>
    frame(source(client), SERVER, segment(40_000, portOf(policy % POLICIES), flags));

  const denied = Array.from({ length: CLIENTS }, (_, n) => packet(n, n + 1, TCP.ACK));
  const opening = Array.from({ length: CLIENTS }, (_, n) => packet(n, n, TCP.SYN));
  for (const program of [contestants.ours, contestants.five])
    assert.ok(!(await rig.run(program, 'pod1', denied)).passed.includes(true), program);
  await time(rig, contestants.ours, opening);
  const answers = Array.from({ length: CLIENTS }, (_, n) =>
    frame(SERVER, source(n), segment(portOf(n % POLICIES), 40_000, TCP.SYN | TCP.ACK)),
  );
  await time(rig, 'pod_egress_tc', answers);

  const random = seeded(4);
  for (const flows of [64, CLIENTS]) {
    const frames = Array.from({ length: PACKETS }, () => random.below(flows)).map((n) =>
      packet(n, n, TCP.ACK),
    );
    const { ours, five, floor } = await interleave(
      21,
      Object.fromEntries(
        Object.entries(contestants).map(([name, program]) => [
          name,
          () => time(rig, program, frames),
        ]),
      ),
    );
    const net = (samples) => samples.map((sample) => sample - median(floor));
    yield {
      measure: `Established flow, one of ${flows}: five lookups / ours`,
      ratio: ratio(net(five), net(ours)),
      atLeast: 2,
      detail: `${ns(net(five))} / ${ns(net(ours))}, each less ${ns(floor)} of timer`,
    };
  }
}
