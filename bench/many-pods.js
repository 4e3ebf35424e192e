// The shipped ingress program on the first packet of a flow, as the number of pods grows.
import assert from 'node:assert/strict';

import { frame, tcp as segment } from '../test/support/frames.js';
import { loadGeoLookups } from '../test/support/geo-lookups.js';
import { addressesOf } from '../test/support/objects.js';
import { seeded } from '../test/support/random.js';
import { addSilentVeths } from '../test/support/rig.js';
import { PACKETS, portOf, prepare, STYLES, time } from './first-packet.js';
import { interleave, median, ns, ratio } from './measure.js';

const POLICIES = 64;
const PODS = { many: 50_000, few: 500 };

export async function* manyPods() {
  addSilentVeths(1);
  const random = seeded(5);
  const { floor_tc } = (await loadGeoLookups()).programs;
  // Each pod is as likely as any to be the client, which is the worst for the caches.
  const frames = (pods, shift = 0) =>
    Array.from({ length: PACKETS }, () => random.below(pods)).map((client) =>
      frame(
        STYLES.selectors.source(client),
        addressesOf(1)[0],
        segment(1024 + random.below(64_000), portOf((client + shift) % POLICIES)),
      ),
    );

  const contestants = {};
  for (const [name, pods] of Object.entries(PODS)) {
    const rig = await prepare(STYLES.selectors, POLICIES, pods);
    assert.ok(!(await rig.run('pod_ingress_tc', 'pod1', frames(pods, 1))).passed.includes(true));
    rig.programs.floor_tc = floor_tc;
    contestants[name] = () => time(rig, 'pod_ingress_tc', frames(pods));
    contestants.floor = () => time(rig, 'floor_tc', frames(pods));
  }
  // Few enough rounds for the flows to stay within the pod's conntrack quota.
  const { many, few, floor } = await interleave(13, contestants);
  const net = (samples) => samples.map((sample) => sample - median(floor));
  yield {
    measure: 'First packet: 50,000 pods / 500',
    ratio: ratio(net(many), net(few)),
    atMost: 1.5,
    detail: `${ns(net(many))} / ${ns(net(few))}, each less ${ns(floor)} of timer`,
  };
}
