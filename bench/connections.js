// Small TCP exchanges and new connections between two pods, on identical nodes: ours, no policy,
// programs that do nothing, nftables, and kube-network-policies.
import assert from 'node:assert/strict';

import { Agent } from '../test/support/agent.js';
import { nft } from '../test/support/lab.js';
import { service } from '../test/support/objects.js';
import { ApiServer } from './api-server.js';
import { perSecond, ratio } from './measure.js';
import { addNat, buildNodes, generate, VIP } from './nodes.js';
import { KNP, obstacle, packetsQueued, startKnp } from './peers/kube-network-policies.js';
import { rulesetOf } from './peers/nftables.js';
import { checkVerdicts } from './shop-verdicts.js';
import { SHOP, SHOP_SIZE } from './shop.js';

const NODES = ['ours', 'bare', 'floor', 'nft'];
/** Must match exchange.c and dial.c. */
const PER_BURST = { exchanges: 200, connections: 128 };
/** Many runs, because each connection keeps whatever memory and hash slots it happened to get. */
const EXCHANGES = { runs: 20, rounds: 24 };
/** Few enough that no contestant's conntrack table fills over all the measurements. */
const DIALS = { runs: 10, rounds: 24 };

const share = (rates, bare) => ratio(rates, bare).value.toFixed(3);

/** Asserts that each counter rises by `perBurst` a burst, so no traffic bypassed the policy. */
function generateCounted(generator, names, size, counts) {
  const before = counts.map(({ read }) => read());
  const rates = generate(generator, names, size);
  counts.forEach(({ what, read, perBurst }, index) => {
    const [seen, sent] = [read() - before[index], perBurst * size.runs * size.rounds];
    assert.ok(seen >= sent, `${seen} of ${sent} ${what}`);
  });
  return rates;
}

const passedBy = (agent) => ({
  what: 'packets were passed at both veths',
  read: () => agent.count('open_flow'),
  perBurst: 4 * PER_BURST.exchanges,
});

const judgedBy = (agent) => ({
  what: 'openings were judged at both veths',
  read: () => agent.count('allow_rule'),
  perBurst: 2 * PER_BURST.connections,
});

function exchanges(setting, agent) {
  const { ours, bare, floor, nft } = generateCounted('exchange', NODES, EXCHANGES, [
    passedBy(agent),
  ]);
  return {
    measure: `TCP requests and responses, ${setting}: policy / no policy`,
    ratio: ratio(ours, bare),
    atLeast: 0.95,
    detail: `${perSecond(ours)} / ${perSecond(bare)} a second; programs that do nothing give ${share(floor, bare)}, and nftables ${share(nft, bare)}`,
  };
}

function dialDetail({ ours, bare, floor }, theirs) {
  return `${perSecond(ours)} / ${perSecond(theirs)} a second; ${SHOP_SIZE}. Of no policy's ${perSecond(bare)}, ours is ${share(ours, bare)}, theirs ${share(theirs, bare)}, and programs that do nothing ${share(floor, bare)}`;
}

function againstNftables(setting, agent) {
  const rates = generateCounted('dial', NODES, DIALS, [judgedBy(agent)]);
  return {
    measure: `New TCP connections, ${setting}: ours / nftables`,
    ratio: ratio(rates.ours, rates.nft),
    atLeast: 1,
    detail: dialDetail(rates, rates.nft),
  };
}

/** Runs last, so that the API server disturbs nothing else. Its daemon may use the idle CPUs. */
async function againstKnp(setting, agent) {
  const measure = `New TCP connections, ${setting}: ours / kube-network-policies`;
  const missing = obstacle();
  if (missing) return { measure, missing };

  await startKnp(await ApiServer.start(SHOP));
  await checkVerdicts(KNP);
  const rates = generateCounted('dial', ['ours', 'bare', 'floor', KNP], DIALS, [
    judgedBy(agent),
    { what: 'openings were queued', read: packetsQueued, perBurst: PER_BURST.connections },
  ]);
  return {
    measure,
    ratio: ratio(rates.ours, rates[KNP]),
    atLeast: 2,
    detail: dialDetail(rates, rates[KNP]),
  };
}

export async function* connections() {
  buildNodes([...NODES, KNP]);
  const control = generate('exchange', ['ours', 'bare'], EXCHANGES);
  yield {
    measure: 'TCP requests and responses, control: no policy / no policy',
    ratio: ratio(control.ours, control.bare),
    detail: 'the two nodes, before the agent starts',
  };

  const agent = await Agent.start([...SHOP, service('server', [VIP], [[80, 80]])]);
  nft(rulesetOf(SHOP), 'nft');
  for (const name of NODES) await checkVerdicts(name, { enforces: ['ours', 'nft'].includes(name) });
  yield exchanges('nodes without NAT', agent);
  yield againstNftables('nodes without NAT', agent);

  [...NODES, KNP].forEach(addNat);
  yield exchanges('nodes with NAT', agent);
  yield againstNftables('nodes with NAT', agent);
  yield await againstKnp('nodes with NAT', agent);
}
