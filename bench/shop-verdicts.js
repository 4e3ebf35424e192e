// The check that a contestant enforces the shop's policies.
import assert from 'node:assert/strict';

import { addPod } from '../dist/demo/network.js';
import { agrees } from '../test/support/reference.js';
import { Traffic } from '../test/support/traffic.js';
import { CLIENT, netnsOf, SERVER } from './nodes.js';
import { FLOWS, SHOP } from './shop.js';

const isLocal = (address) => [...CLIENT, ...SERVER].includes(address);

const isAllowed = ([from, to, port]) =>
  ['Egress', 'Ingress'].every((type) => agrees(SHOP, type, { from, to, port, protocol: 'TCP' }));

/** Asserts with real sockets that a node's verdicts match the reference, or that it passes all. */
export async function checkVerdicts(name, { enforces = true } = {}) {
  const others = [...new Set(FLOWS.flatMap(([from, to]) => [from, to]))].filter(
    (address) => !isLocal(address),
  );
  let stop;
  const traffic = new Traffic({ teardown: (action) => (stop = action) });
  addPod(`${name}-far`, others, netnsOf(name));
  traffic.addHost(`${name}-far`, others);
  traffic.addHost(`${name}-client`, CLIENT);
  traffic.addHost(`${name}-server`, SERVER);
  await traffic.check(
    { equal: (actual, expected, flow) => assert.equal(actual, expected, `${name}: ${flow}`) },
    FLOWS.map((flow) => [
      !enforces || isAllowed(flow) ? 'pass' : 'drop',
      flow[0],
      flow[1],
      `tcp/${flow[2]}`,
    ]),
  );
  stop();
}
