// How a pod that keeps opening flows affects another pod's replies, at the default map sizes.
import assert from 'node:assert/strict';

import { frame, udp } from '../test/support/frames.js';
import { addressesOf, isolating, pod } from '../test/support/objects.js';
import { addSilentVeths, Rig } from '../test/support/rig.js';

const PEER = '192.0.2.1';
const QUESTIONS = 1000;
const BATCH = 50_000;
const BATCHES = 20;

export async function* neighbour() {
  addSilentVeths(2);
  const rig = await Rig.create();
  const [[quiet], [greedy]] = [addressesOf(1), addressesOf(2)];
  await rig.apply([
    pod('quiet', [quiet]),
    pod('greedy', [greedy]),
    isolating('quiet', { ingress: [] }),
  ]);
  const each = (length, frameOf) => Array.from({ length }, (_, n) => frameOf(1024 + n));
  const answers = [];
  const costs = [];
  for (let batch = 0; batch < BATCHES; batch++) {
    const ports = each(QUESTIONS / BATCHES, (port) => port + batch * QUESTIONS);
    await rig.run(
      'pod_egress_tc',
      'pod1',
      ports.map((port) => frame(quiet, PEER, udp(port, 53))),
    );
    answers.push(...ports.map((port) => frame(PEER, quiet, udp(53, port))));
    const flood = each(BATCH, (port) => frame(greedy, PEER, udp(port, 1 + batch)));
    const { passed, nanoseconds } = await rig.run('pod_egress_tc', 'pod2', flood);
    assert.ok(passed.every(Boolean), 'an allowed packet was dropped');
    costs.push((nanoseconds / BATCH).toFixed(0));
  }
  const answered = (await rig.run('pod_ingress_tc', 'pod1', answers)).passed.filter(Boolean).length;
  yield {
    measure: "A pod's answers that pass, after its neighbour has opened a million flows",
    ratio: { value: answered / QUESTIONS },
    atLeast: 1,
    detail: `${answered} of ${QUESTIONS}; a flow costs the neighbour ${costs[0]} ns at first, and ${costs.at(-1)} ns at last`,
  };
}
