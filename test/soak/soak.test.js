// Everything that can happen to an agent, at once and under traffic. See
// docs/internals/testing.md#the-soak-test.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { packetCounts } from '../../dist/dataplane/inspect/counters.js';
import { bitfence, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { seeded } from '../support/random.js';
import { Agents } from './agents.js';
import { Api } from './api.js';
import { Changes } from './changes.js';
import { firstObjects } from './cluster.js';
import { Flaps } from './flaps.js';
import { Losses } from './losses.js';
import { descriptorsOf, FLOW_MAPS, heapOf, kernelUsage, rowsOf } from './resource-usage.js';
import { buildLab, SERVICE } from './network.js';
import { planOf } from './plan.js';
import { settled } from './settled.js';
import { disputedStreams, FLOODS, Streams, STREAMS } from './streams.js';
import { SynFlood } from './syn-flood.js';
import { Visitors } from './visitors.js';

const SEED = Number(process.env.SEED || 1);
const SCALE = Number(process.env.SCALE || 1);
if (!Number.isInteger(SEED) || !(SCALE > 0 && SCALE <= 10))
  throw new Error('SEED must be a whole number, and SCALE above 0 and at most 10');

const LIMIT_MS = (600 + 3600 * SCALE) * 1000;
const OUTAGE_MS = 1500;
/** Compiled code and grown hash tables stay on the heap. */
const HEAP_GROWTH = 1.1;
/** A flow expires after two minutes, and is freed within another 15 s. */
const FLOW_EXPIRY_TIMEOUT_MS = 200_000;
const REPAIR_MS = 10_000;
const OUTAGE_LOG = /"msg":"(cannot follow|waiting for) \w+: /;
const LOSS_LOG = /"msg":"(lost|restored) /;

t.setTimeout(LIMIT_MS);
const test = (name, run) => t.test(name, { timeout: LIMIT_MS }, run);
const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);

// Each actor has its own random sequence, so its choices do not depend on the others' pace.
const seeds = seeded(SEED);
const randomFor = () => seeded(seeds.bits(64));

const plan = planOf(SCALE);
const lab = buildLab(t);
const servicePorts = STREAMS.filter(({ dialled }) => SERVICE.includes(dialled));
const api = await Api.start(t, firstObjects(servicePorts.map(({ port }) => port)));
const streams = new Streams(lab);
const changes = new Changes(lab, api, randomFor);
const flaps = new Flaps(randomFor);
const visitors = new Visitors(lab, api, randomFor);
const agents = new Agents(api, randomFor);
const outages = randomFor();
t.teardown(() => agents.current.stop('SIGKILL'));

async function failApi(count) {
  for (let n = 0; n < count; n++) {
    await sleep(outages.below(OUTAGE_MS / 3));
    await api.fail(outages.below(OUTAGE_MS));
  }
}

async function play(t, round) {
  const began = new Date().toISOString();
  const killed = round.kills.length > 0 && agents.killAt(round.kills);
  const held = round.staysDown && killed;
  const flood = (floods) => streams.flood(floods, Math.ceil(round.floodPackets / FLOODS.length));
  await Promise.all([
    Promise.resolve(killed).then(() => losses.removePins()),
    round.hasSynFlood && synFlood.run(t),
    changes.churnPods(round.podEvents),
    changes.editPolicies(round.policyEdits),
    changes.swapLists(round.listSwaps),
    failApi(round.outages),
    flaps.veth(round.flaps, held),
    visitors.replace(round.flaps),
    flood(FLOODS.filter(({ source }) => lab.namespaceOf(source) !== 'far')),
    flaps
      .uplink(round.flaps, held)
      .then(() => flood(FLOODS.filter(({ source }) => lab.namespaceOf(source) === 'far'))),
  ]);
  t.same(disputedStreams(api.objects), [], 'the reference gives each stream its expected verdict');
  const { newlyLost } = await streams.stop();
  if (newlyLost.length > 0) {
    const isRecent = (line) => /"time":"(.*?)"/.exec(line)?.[1] >= began;
    const log = agents.logs.flat().filter((line) => isRecent(line) && LOSS_LOG.test(line));
    t.fail('allowed packets were lost in this round', { began, round, newlyLost, log });
  }
  await losses.detachLinks();
  await streams.start(LIMIT_MS);
}

await agents.start();
const { maps } = agents;
const losses = new Losses(agents);
const synFlood = new SynFlood(lab, maps, randomFor);
const first = await kernelUsage(maps);
await streams.start(LIMIT_MS);

async function comeToRest(t) {
  await changes.undo();
  await until('every watch is back', () => api.isWatched);
  const now = await settled(
    () => kernelUsage(maps),
    (usage) => isDeepStrictEqual(usage, first),
  );
  t.same(now.rows, first.rows, 'each map has as many rows as at first');
  t.same(now.pins, first.pins, `the ${first.pins.length} pins and folders are as at first`);
}

await test('agents that are killed leave no row or pin behind', async (t) => {
  for (const [index, round] of plan.killRounds.entries()) {
    await play(t, round);
    t.comment(`round ${index + 1} of ${plan.killRounds.length}: ${JSON.stringify(agents.kills)}`);
  }
  await comeToRest(t);
  // Whether a kill falls within start-up depends on the machine's pace, so that is only reported.
  for (const state of ['half-written', 'unswept'])
    t.ok(agents.kills[state] > 0, `${agents.kills[state]} kills found the state "${state}"`);
});

await test('a long-lived agent keeps nothing of deleted objects', async (t) => {
  const agent = agents.current;
  await play(t, plan.warmUp);
  await comeToRest(t);
  const before = { descriptors: await descriptorsOf(agent), heap: await heapOf(agent) };
  for (const round of plan.steady) await play(t, round);
  await comeToRest(t);

  const descriptors = await settled(
    () => descriptorsOf(agent),
    (count) => count <= before.descriptors,
  );
  t.ok(descriptors <= before.descriptors, `descriptors: ${before.descriptors} to ${descriptors}`);
  const isLevel = (bytes) => bytes <= before.heap * HEAP_GROWTH;
  const heap = await settled(() => heapOf(agent), isLevel);
  const mib = (bytes) => (bytes / 2 ** 20).toFixed(1);
  t.ok(isLevel(heap), `heap: ${mib(before.heap)} to ${mib(heap)} MiB`);
});

await test('nothing allowed was dropped, and nothing denied arrived', async (t) => {
  const counts = await streams.stop();
  const [allowed, denied] = ['pass', 'drop'].map((verdict) =>
    counts.streams.filter(({ expected }) => expected === verdict),
  );
  for (const { name, sent, answers, lost } of allowed)
    t.ok(answers > 0 && lost === 0, `${name}: ${lost} of ${sent + answers} lost`);
  for (const { name, sent, arrived } of denied)
    t.ok(sent > 0 && arrived === 0, `${name}: ${arrived} of ${sent} arrived`);
  t.same(await changes.leaks(), [], 'no flow that a change closed stayed open');
  t.same(visitors.wrong, [], 'each new pod had its policy from its first packet');
  const { slowestRepairMs } = losses.done;
  // CI runs the short form beside other suites, where a time measures the machine.
  if (SCALE >= 1)
    t.ok(slowestRepairMs < REPAIR_MS, `each loss was repaired within ${slowestRepairMs} ms`);

  const { sent, arrived } = counts.flood;
  const drops = (await packetCounts(maps)).filter(({ verdict }) => verdict === 'drop');
  t.equal(arrived, 0, `flood: ${arrived} of ${sent} arrived`);
  // Some of it is lost while the flapping uplink comes up.
  t.ok(sum(drops, 'packets') > sent / 2, `the programs dropped ${sum(drops, 'packets')} in all`);

  const complaints = agents.logs.flat().filter((line) => !/^heap |"level":"info"/.test(line));
  t.same(
    complaints.filter((line) => !OUTAGE_LOG.test(line) && !LOSS_LOG.test(line)),
    [],
    'the agents complained only of the outages and losses',
  );
  t.ok(
    complaints.some((line) => OUTAGE_LOG.test(line)),
    'they noticed the outages',
  );

  const figures = {
    seed: SEED,
    scale: SCALE,
    ...changes.done,
    watchedPodEvents: api.watchedPodEvents,
    outages: api.outages,
    ...flaps.done,
    ...visitors.done,
    ...losses.done,
    ...synFlood.done,
    allowedPackets: sum(allowed, 'sent') + sum(allowed, 'answers'),
    wrongDrops: sum(allowed, 'lost'),
    deniedPackets: sum(denied, 'sent') + sent,
    leaks: sum(denied, 'arrived') + arrived,
  };
  for (const [name, value] of Object.entries(figures)) t.comment(`${name}: ${value}`);
});

// The wait would be longer than a whole scaled-down run.
if (SCALE >= 1) {
  await test('the flow tables empty once the traffic has ended', async (t) => {
    const empty = Object.fromEntries(FLOW_MAPS.map((name) => [name, 0]));
    const read = () => rowsOf(maps, FLOW_MAPS);
    t.comment(JSON.stringify(await read()));
    const rows = await settled(
      read,
      (now) => isDeepStrictEqual(now, empty),
      FLOW_EXPIRY_TIMEOUT_MS,
    );
    const samples = {};
    for (const name of FLOW_MAPS) samples[name] = (await maps[name].entries()).slice(0, 5);
    t.same(rows, empty, 'no flow is left', { samples });
  });
}

await test('it was bitfence that stopped the denied traffic', async (t) => {
  await agents.current.stop();
  t.equal(bitfence(['detach', '--pin-dir', PIN_DIR]).status, 0, 'it detaches');
  await streams.start(LIMIT_MS);
  const silent = ({ streams }) => streams.filter(({ arrived }) => !arrived).map(({ name }) => name);
  const counts = await settled(
    () => streams.read(),
    (reading) => silent(reading).length === 0,
  );
  t.same(silent(counts), [], 'every stream arrives without it');
  for (const flood of FLOODS) {
    const before = streams.read().flood.arrived;
    await streams.flood([flood], 10);
    const read = () => streams.read().flood.arrived - before;
    t.equal(await settled(read, (count) => count === 10), 10, `as does ${flood.source}'s flood`);
  }
});
