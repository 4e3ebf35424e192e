// The shipped ingress program on the first packet of a flow, as the number of policies grows.
import assert from 'node:assert/strict';

import { frame, tcp as segment, TCP } from '../test/support/frames.js';
import { loadGeoLookups } from '../test/support/geo-lookups.js';
import { addressesOf, app, block, isolating, pod, tcp } from '../test/support/objects.js';
import { seeded } from '../test/support/random.js';
import { addSilentVeths, Rig } from '../test/support/rig.js';
import { interleave, median, ns, ratio } from './measure.js';

export const PACKETS = 8192;
export const CLIENTS = 4096;
const COUNTS = { one: 1, many: 64 };

export const portOf = (index) => 1000 + 97 * index;

/** Policy i admits group i, on a port of its own. The clients are the same whatever the count. */
export const STYLES = {
  selectors: {
    peer: (index) => app(`group-${index}`),
    source: (client) => `10.200.${client >> 8}.${client & 255}`,
    hasPods: true,
  },
  ipBlocks: {
    peer: (index, count) => block(count === 1 ? '198.18.0.0/18' : `198.18.${index}.0/24`),
    source: (client) => `198.18.${client % 64}.${client >> 6}`,
  },
};

export async function prepare(style, count, pods = CLIENTS) {
  const rig = await Rig.create();
  const clients = Array.from({ length: style.hasPods ? pods : 0 }, (_, client) =>
    pod(`client-${client}`, [style.source(client)], {
      node: 'node-2',
      labels: { app: `group-${client % count}` },
    }),
  );
  const policies = Array.from({ length: count }, (_, index) =>
    isolating(
      'server',
      { ingress: [{ from: [style.peer(index, count)], ports: [tcp(portOf(index))] }] },
      `p${index}`,
    ),
  );
  await rig.apply([pod('server', addressesOf(1)), ...clients, ...policies]);
  return rig;
}

export async function time(rig, program, frames) {
  const { passed, nanoseconds } = await rig.run(program, 'pod1', frames);
  assert.ok(passed.every(Boolean), 'an allowed packet was dropped');
  return nanoseconds / frames.length;
}

export async function* firstPacket() {
  addSilentVeths(1);
  const random = seeded(2);
  const { floor_tc } = (await loadGeoLookups()).programs;

  for (const [name, style] of Object.entries(STYLES)) {
    const rigs = { one: await prepare(style, COUNTS.one), many: await prepare(style, COUNTS.many) };
    rigs.one.programs.floor_tc = floor_tc;
    const flows = (count) =>
      Array.from({ length: PACKETS }, () => {
        const client = random.below(CLIENTS);
        return [style.source(client), 1024 + random.below(64000), portOf(client % count)];
      });
    const frames = (tuples, flags) =>
      tuples.map(([source, from, to]) =>
        frame(source, addressesOf(1)[0], segment(from, to, flags)),
      );
    const first = (size) => () =>
      time(rigs[size], 'pod_ingress_tc', frames(flows(COUNTS[size]), TCP.SYN));

    // Few enough rounds for the flows to stay within the pod's conntrack quota.
    const { one, many, floor } = await interleave(13, {
      one: first('one'),
      many: first('many'),
      floor: () => time(rigs.one, 'floor_tc', frames(flows(1), TCP.SYN)),
    });
    const open = flows(COUNTS.many);
    await time(rigs.many, 'pod_ingress_tc', frames(open, TCP.SYN));
    const { later } = await interleave(5, {
      later: () => time(rigs.many, 'pod_ingress_tc', frames(open, TCP.ACK)),
    });

    const net = (samples) => samples.map((sample) => sample - median(floor));
    yield {
      measure: `First packet, policies by ${name}: 64 / 1`,
      ratio: ratio(net(many), net(one)),
      atMost: 1.25,
      detail: `${ns(net(many))} / ${ns(net(one))}, each less ${ns(floor)} of timer; a later packet takes ${ns(net(later))}`,
    };
  }
}
