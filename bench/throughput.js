// Pod-to-pod TCP through the agent's programs, against identical nodes: one with no programs, and
// one with programs that do nothing.
import assert from 'node:assert/strict';

import { Agent } from '../test/support/agent.js';
import { app, isolating, pod, service, tcp } from '../test/support/objects.js';
import { median, ratio } from './measure.js';
import {
  addNat,
  buildNodes,
  CLIENT,
  FIRST_PORT,
  generate,
  LAST_PORT,
  SERVER,
  VIP,
} from './nodes.js';

const NODES = ['ours', 'bare', 'floor'];
const ROUNDS = 30;
/** Many connections, because each keeps whatever buffers and pace it happened to get. */
const RUNS = [
  { hook: 'tc', connections: 30, atLeast: 0.97 },
  { hook: 'xdp-generic', connections: 5 },
  { hook: 'xdp', connections: 2 },
];

/** Each node's Gbit/s, round by round. */
const measure = (connections) => generate('bulk', NODES, { runs: connections, rounds: ROUNDS });

async function withPolicy(setting, { hook, connections, atLeast }) {
  const ports = [tcp(FIRST_PORT, LAST_PORT)];
  const objects = [
    pod('client', CLIENT),
    pod('server', SERVER),
    service('server', [VIP], [[80, 80]]),
    isolating('client', { ingress: [], egress: [{ to: [app('server')], ports }] }),
    isolating('server', { egress: [], ingress: [{ from: [app('client')], ports }] }),
  ];
  const agent = await Agent.start(objects, ['--pod-hook', hook]);
  const { ours, bare, floor } = measure(connections);
  assert.ok(agent.count('open_flow') > 500 * ours.length, 'the traffic went round the programs');
  await agent.remove();
  return {
    measure: `Pod-to-pod TCP, ${setting}, --pod-hook ${hook}: policy / no programs`,
    ratio: ratio(ours, bare),
    atLeast,
    detail: `${median(ours).toFixed(1)} / ${median(bare).toFixed(1)} Gbit/s; tc and netfilter programs that do nothing give ${ratio(floor, bare).value.toFixed(3)}`,
  };
}

export async function* throughput() {
  buildNodes(NODES);
  const control = measure(10);
  yield {
    measure: 'Pod-to-pod TCP, control: no programs / no programs',
    ratio: ratio(control.ours, control.bare),
    detail: 'the two nodes, before the agent starts',
  };
  for (const run of RUNS) yield await withPolicy('nodes without NAT', run);

  NODES.forEach(addNat);
  yield await withPolicy('nodes with NAT', RUNS[0]);
}
