// The time from editing a policy on a real API server to the first packet with the new verdict.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';

import { AgentProcess } from '../dist/demo/agent-process.js';
import { inProject } from '../test/cluster/support/daemon.js';
import { PIN_DIR } from '../test/support/agent.js';
import { app, isolating, NODE, udp } from '../test/support/objects.js';
import { ApiServer } from './api-server.js';
import { interleave, quantile, ratio } from './measure.js';
import { addNat, buildNodes, FIRST_PORT, pairOf } from './nodes.js';
import { KNP, obstacle, startKnp } from './peers/kube-network-policies.js';
import { checkVerdicts } from './shop-verdicts.js';
import { SHOP, SHOP_SIZE } from './shop.js';

const ROUNDS = 31;
/** For a daemon to catch up with the edits that were made while it was stopped. */
const CATCH_UP_MS = 200;

const now = () => Number(process.hrtime.bigint());
const door = (ingress) => isolating('server', { ingress }, 'door');

/** Milliseconds to the first packet with the new verdict: from the request, and from its answer. */
async function timeEdit(api, name, port, opens) {
  const probe = spawn(inProject('build/probe'), [`${port}`, ...pairOf(name)], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const packets = [];
  let askedAt, answeredAt;
  for await (const line of createInterface({ input: probe.stdout })) {
    if (line === 'ready') {
      askedAt = now();
      await api.put(door(opens ? [{ from: [app('client')], ports: [udp(port)] }] : []));
      answeredAt = now();
    } else {
      const [sentAt, arrived] = line.split(' ').map(Number);
      packets.push({ sentAt, isNew: Boolean(arrived) === opens });
    }
  }
  const first = packets.findIndex(({ isNew }) => isNew);
  assert.ok(first > 0, `${name}: the verdict did not go from the old to the new`);
  assert.ok(
    packets.slice(first).every(({ isNew }) => isNew),
    `${name}: the old verdict came back`,
  );
  const { sentAt } = packets[first];
  return { fromRequest: (sentAt - askedAt) / 1e6, fromAnswer: (sentAt - answeredAt) / 1e6 };
}

/** Each turn uses a new port, so that no earlier rule or conntrack entry applies. */
function turnsOf(api, daemons) {
  let nextPort = FIRST_PORT;
  const turn = async (name) => {
    const port = nextPort++;
    // The other daemons would use CPU time on the same edit.
    for (const [other, { child }] of Object.entries(daemons))
      child.kill(other === name ? 'SIGCONT' : 'SIGSTOP');
    await sleep(CATCH_UP_MS);
    return {
      opening: await timeEdit(api, name, port, true),
      closing: await timeEdit(api, name, port, false),
    };
  };
  return Object.fromEntries(Object.keys(daemons).map((name) => [name, () => turn(name)]));
}

function spread(values) {
  const [low, value, high] = [0.25, 0.5, 0.75].map((at) => quantile(values, at).toFixed(1));
  return `${value} ms (quartiles ${low} to ${high})`;
}

function result(edit, samples, missing) {
  const times = (name, since) => samples[name].map((turn) => turn[edit][since]);
  const told = (name) =>
    `${spread(times(name, 'fromRequest'))} after the request, ${spread(times(name, 'fromAnswer'))} after its answer`;
  const measure = `Policy edit to first packet, ${edit}: kube-network-policies / ours`;
  const detail = `${SHOP_SIZE}. Ours: ${told('ours')}`;
  if (missing) return { measure, missing, detail };
  // Measured from the request, because a watch can see an edit before the writer's response.
  return {
    measure,
    ratio: ratio(times(KNP, 'fromRequest'), times('ours', 'fromRequest')),
    atLeast: 1,
    detail: `${detail}. Theirs: ${told(KNP)}`,
  };
}

export async function* reaction() {
  buildNodes(['ours', KNP]);
  ['ours', KNP].forEach(addNat);
  const api = await ApiServer.start([...SHOP, door([])]);
  const ours = new AgentProcess([
    '--kubeconfig',
    api.kubeconfig,
    '--node',
    NODE,
    '--pin-dir',
    PIN_DIR,
  ]);
  await ours.enforcing;
  const missing = obstacle();
  const daemons = missing ? { ours } : { ours, [KNP]: await startKnp(api) };
  for (const name of Object.keys(daemons)) await checkVerdicts(name);

  const samples = await interleave(ROUNDS, turnsOf(api, daemons));
  for (const edit of ['opening', 'closing']) yield result(edit, samples, missing);
}
