// Pins that are removed and links that are detached, under a running agent and between two.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readlinkSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { addon, withFd } from '../../dist/dataplane/bpf/addon.js';
import { load } from '../../dist/dataplane/bpf/load.js';
import { ServiceHooks } from '../../dist/dataplane/bpf/service-hooks.js';
import { importFlows, ON_UPLINKS } from '../../dist/dataplane/maps/import-flows.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { PRIVATE_BPFFS } from '../../dist/demo/isolate.js';
import { ip } from '../../dist/demo/network.js';
import { parseAddress } from '../../dist/net/address.js';
import { admin, Agent, bitfence, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import {
  addressesOf,
  app,
  geoBlocking,
  isolating,
  node,
  pod,
  service,
} from '../support/objects.js';

const [[CLIENT], [SERVER], [OTHER]] = [2, 3, 4].map((n) => addressesOf(n));
const [OUTSIDE, BLOCKED, VIP] = ['198.51.100.1', '192.0.2.1', '10.96.0.10'];
const [REMOTE_POD] = addressesOf(2, 2);
const PODS = { client: CLIENT, server: SERVER, other: OTHER };
const OBJECTS = [
  node(1),
  ...Object.entries(PODS).map(([name, address]) => pod(name, [address])),
  pod('remote', [REMOTE_POD], { node: 'node-2' }),
  service('other', [VIP], [[80, 80]]),
  isolating('client', { ingress: [], egress: [{ to: [app('server')] }] }),
  isolating('server', { ingress: [{ from: [app('client')] }] }),
  ...geoBlocking({ block: ['192.0.2.0/24'] }),
];

const lab = new Lab(t, [OUTSIDE, BLOCKED, REMOTE_POD]);
for (const [name, address] of Object.entries(PODS)) lab.addPod(name, [address]);
const agent = await Agent.start(OBJECTS);
const pins = new Pins(PIN_DIR);

const metric = async (name) =>
  Number(new RegExp(`^${name} (.*)`, 'm').exec(await (await admin('/metrics')).text())[1]);
const isRepaired = async () => (await admin('/readyz')).ok;
const linksLike = (pattern) =>
  pins
    .linkNames()
    .filter((name) => pattern.test(name))
    .map((name) => join(pins.links, name));
const remove = (paths) => paths.forEach((path) => rmSync(path, { recursive: true }));
const allPins = () =>
  readdirSync(pins.folder, { recursive: true })
    .map((name) => name.replace(/(service-.*)-\d+$/, '$1'))
    .sort();
const enforces = (t) =>
  lab.check(t, [
    ['pass', CLIENT, SERVER, 'tcp/80'],
    ['drop', OUTSIDE, SERVER, 'udp/80'],
    ['drop', CLIENT, OTHER, 'udp/80'],
    ['drop', BLOCKED, OTHER, 'tcp/80'],
  ]);

async function detach(paths) {
  for (const path of paths) await withFd(addon().openPin(path), addon().linkDetach);
}

/** The agent is paused during `damage`, so that it cannot repair before the test has looked. */
async function repairs(damage) {
  const { child } = agent.process;
  await agent.expecting(/"msg":"restored/, async () => {
    child.kill('SIGSTOP');
    await damage().finally(() => child.kill('SIGCONT'));
  });
  await until('the agent is ready', isRepaired);
}

const INTACT = allPins();

for (const [what, lose] of Object.entries({
  "the pods' links": () => remove(linksLike(/pod_/)),
  "the uplink's links": () => remove(linksLike(/uplink_/)),
  'the netfilter links': () => remove(linksLike(/^service-/)),
  'the maps and the trace program': () => remove([pins.maps, pins.inquiry]),
  'the whole folder': () => remove([PIN_DIR]),
  'the file system': () => execFileSync('umount', ['--lazy', PRIVATE_BPFFS]),
})) {
  t.test(`losing the pins of ${what} opens no gap, and they come back`, async (t) => {
    const before = await metric('bitfence_repairs_total');
    await repairs(async () => {
      lose();
      await enforces(t);
    });
    t.same(allPins(), INTACT);
    t.equal(readlinkSync(join(PIN_DIR, 'v1')), `v${pins.version}/maps/epoch`);
    t.ok((await metric('bitfence_repairs_total')) > before);
    t.match(bitfence(['detach', '--pin-dir', PIN_DIR]), { stderr: /an agent is running/ });
  });
}

t.test(
  'the restored pins outlive the agent, and so do pins lost just before it ends',
  async (t) => {
    const { child } = agent.process;
    child.kill('SIGSTOP');
    remove(linksLike(/./));
    child.kill('SIGTERM');
    await agent.process.stop('SIGCONT');
    t.same(allPins(), INTACT);
    await enforces(t);
    await agent.launch();
  },
);

t.test('a loss that cannot be repaired is reported, and policy still changes', async (t) => {
  const { child } = agent.process;
  child.kill('SIGSTOP');
  remove([PIN_DIR]);
  const holder = new Pins(PIN_DIR);
  const lock = await holder.claim();
  await agent.expecting(/lost .*an agent is running/, () => child.kill('SIGCONT'));
  t.equal((await admin('/readyz')).status, 503);
  t.same([await metric('bitfence_pending_repairs'), await metric('bitfence_problems')], [1, 1]);
  await agent.apply([...OBJECTS, isolating('other', { ingress: [] })]);
  await lab.check(t, [['drop', OUTSIDE, OTHER, 'tcp/80']]);

  await withFd(lock, async () => {});
  await until('the agent is ready', isRepaired);
  t.same([allPins(), await metric('bitfence_pending_repairs')], [INTACT, 0]);
  await agent.apply(OBJECTS);
});

t.test('a pod that ends is not a loss', async (t) => {
  lab.addPod('brief', addressesOf(5));
  await agent.apply([...OBJECTS, pod('brief', addressesOf(5))]);
  const before = await metric('bitfence_repairs_total');
  ip(undefined, 'link delete brief');
  await until('it is gone', () => agent.json('endpoints').endpoints.length === 3);
  t.equal(await metric('bitfence_repairs_total'), before);
  await agent.apply(OBJECTS);
});

t.test('a datagram that got in during a gap does not stay in as a reply', async (t) => {
  const talks = [];
  await repairs(async () => {
    await detach(linksLike(/pod_ingress|uplink_in/));
    talks.push(await lab.converse('udp', OUTSIDE, SERVER));
    talks.push(await lab.converse('udp', BLOCKED, '10.0.0.1'));
    for (const talk of talks) t.equal(await talk.answers(), 'pass');
  });
  await until('the cached verdicts expire', async () => (await talks[0].asks('drop')) === 'drop');
  t.equal(await talks[1].asks('drop'), 'drop');
});

t.test('detached netfilter links are replaced', async (t) => {
  nft(`table ip nat { chain in { type nat hook prerouting priority -100;
    ip daddr ${VIP} dnat to ${OTHER}; }; }`);
  const row = (expected) => [expected, CLIENT, OTHER, 'tcp/80', { via: VIP }];
  await lab.check(t, [row('drop')]);
  await repairs(() => detach(linksLike(/^service-/)));
  await lab.check(t, [row('drop')]);
  t.same(allPins(), INTACT);
  const priorityIsTaken = async (priority) => {
    const probe = await addon().loadProbe(32, 45);
    const link = addon().linkNetfilter(probe, 2, 4, priority);
    return link.then(
      (fd) => withFd(fd, async () => {}),
      ({ code }) => code === 'EBUSY',
    );
  };
  t.ok((await priorityIsTaken(110)) || (await priorityIsTaken(111)), 'a program is on the hook');
});

// From here on, netfilter tracks connections.
t.test('a flow that got in during a gap is cut though its server keeps sending', async (t) => {
  let talk;
  await repairs(async () => {
    await detach(linksLike(/uplink_in/));
    talk = await lab.converse('udp', BLOCKED, '10.0.0.1');
    await talk.answers();
    const maps = pins.open();
    for (const map of [maps.inbound, maps.outbound]) {
      for (const method of ['set', 'delete']) {
        const write = map[method].bind(map);
        map[method] = (rows) => write(rows).then(() => talk.answers());
      }
    }
    const rows = async () =>
      (await maps.outbound.keys()).filter(({ localPort }) => localPort === talk.port);
    t.equal((await rows()).length, 1, 'the answer was taken for an outbound flow');
    await importFlows(maps, [], [parseAddress('10.0.0.1')], new Set([ON_UPLINKS]));
    t.same(await rows(), []);
  });
  t.equal(await talk.asks('drop'), 'drop');
});

t.test('netfilter links that were detached while no agent ran count as a gap', async (t) => {
  await agent.apply([...OBJECTS, isolating('other', { egress: [] })]);
  await agent.process.stop();
  await detach(linksLike(/^service-/));
  const talk = await lab.converse('udp', OTHER, OUTSIDE, { unconnected: true });
  t.equal(await talk.answers(), 'pass');
  await agent.launch();
  await until('the cached verdicts expire', async () => (await talk.asks('drop')) === 'drop');
  t.equal(await talk.answers('drop'), 'drop');
  await agent.apply(OBJECTS);
});

t.test('a restart is no gap', async (t) => {
  await agent.process.stop();
  await agent.launch();
  await until('the agent is ready', isRepaired);
  t.equal(await metric('bitfence_repairs_total'), 0);
});

for (const [when, during] of Object.entries({
  'while the agent runs': repairs,
  'while no agent runs': async (damage) => {
    await agent.process.stop();
    await damage();
    await agent.launch();
  },
})) {
  t.test(`flows that opened in a gap ${when} are judged by who opened them`, async (t) => {
    const ids = () => agent.json('endpoints').endpoints.map(({ id }) => id);
    const before = ids();
    const [allowed, denied] = [[], []];
    await during(async () => {
      await detach(linksLike(/./));
      for (const protocol of ['tcp', 'udp']) {
        const options = { unconnected: true };
        allowed.push(await lab.converse(protocol, CLIENT, SERVER, options));
        allowed.push(await lab.converse(protocol, OTHER, BLOCKED, options));
        denied.push(await lab.converse(protocol, OUTSIDE, SERVER, options));
      }
    });
    for (const talk of allowed) t.equal(await talk.answers(), 'pass', talk.name);
    for (const talk of denied)
      t.same([await talk.answers('drop'), await talk.asks('drop')], ['drop', 'drop'], talk.name);
    await denied[0].reset();
    await enforces(t);
    t.same(allPins(), INTACT);
    if (during === repairs) t.same(ids(), before, 'the endpoints are the same');
  });
}

t.test('a repair leaves the rows of flows that are older than the gap as they are', async (t) => {
  const talks = [];
  for (const protocol of ['tcp', 'udp'])
    for (const ends of [
      [CLIENT, SERVER],
      [OTHER, BLOCKED],
      [OTHER, REMOTE_POD],
      [REMOTE_POD, OTHER],
    ])
      talks.push(await lab.converse(protocol, ...ends, { unconnected: true }));
  const { conntrack, outbound, inbound } = pins.open();
  const rows = async (...tables) =>
    (await Promise.all(tables.map((table) => table.entries())))
      .flat()
      .filter(([key]) => talks.some(({ port }) => [key.localPort, key.remotePort].includes(port)));
  // An imported row has no tick, and the lab's talks send nothing until they are asked to.
  const before = await rows(conntrack, outbound);
  t.equal(before.filter(([, { seenTick }]) => seenTick).length, 12);

  await repairs(() => detach(linksLike(/./)));
  const after = await rows(conntrack, outbound);
  t.equal(after.filter(([, { seenTick }]) => seenTick).length, 12);
  t.same(
    (await rows(inbound, outbound)).filter(([{ remote }]) => remote === parseAddress(REMOTE_POD)),
    [],
    'the uplinks get no row for a flow within the cluster',
  );
  for (const talk of talks) t.equal(await talk.answers(), 'pass', talk.name);
});

t.test('an import corrects a row whose opener the programs had to guess', async (t) => {
  const talk = await lab.converse('tcp', OUTSIDE, OTHER);
  const maps = pins.open();
  const row = async () =>
    (await maps.inbound.entries()).find(([{ localPort }]) => localPort === talk.port);
  await maps.inbound.delete([(await row())[0]]);
  await talk.asks();
  await talk.answers();
  t.match((await row())[1], { isMidstream: true, answered: true });
  await importFlows(maps, [], [parseAddress(OTHER)], new Set([ON_UPLINKS]));
  t.match((await row())[1], { isMidstream: false, opened: 'ingress' });
});

t.test('detach still removes everything', async (t) => {
  await agent.remove();
  t.notOk(existsSync(PIN_DIR));
  await lab.check(t, [['pass', BLOCKED, SERVER, 'tcp/80']]);
});

t.test('checks that overlap each find every detached netfilter link', async (t) => {
  await pins.claim();
  const hooks = new ServiceHooks(pins, (await load(pins, {})).programs);
  await hooks.attach();
  await detach(linksLike(/^service-/));
  const found = await Promise.all(Array.from({ length: 4 }, () => hooks.detached()));
  t.same(
    found.map(({ length }) => length),
    [4, 4, 4, 4],
  );
});
