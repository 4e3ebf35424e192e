// Egress by domain name. Identical pairs of pods on one node differ only in the client's policy. A
// second node runs the last release that had no names.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';

import { PRIVATE_BPFFS } from '../dist/demo/isolate.js';
import { addPod, ip, UPLINK, WORLD } from '../dist/demo/network.js';
import { Daemon, inProject } from '../test/cluster/support/daemon.js';
import { Agent, ManifestRun, until } from '../test/support/agent.js';
import { rootZone, startCoreDns } from '../test/support/coredns.js';
import { addressesOf, NODE, pod } from '../test/support/objects.js';
import { perSecond, ratio } from './measure.js';
import { nameAnswers } from './name-answers.js';
import { ASKED, egressPolicy, FEW, HOST_PORT, HOSTS, MANY, NO_NAMES } from './name-policies.js';
import { buildNodes, generate, on, runOn } from './nodes.js';

/** The pairs beside "ours", whose client has no names. The client of "proxied" asks a forwarder. */
const PAIRS = { twin: NO_NAMES, few: FEW, many: MANY, proxied: NO_NAMES, racing: FEW };
const FORWARDER = '10.0.0.1';
/** Must match lookup.c. */
const PER_BURST = 200;
const LOOKUPS = { runs: 8, rounds: 18 };
/** For the runs with CoreDNS, which are several times as slow. */
const SLOW_LOOKUPS = { runs: 4, rounds: 12 };
const RACES = 100_000;

/** A pair's client and server. Those of "ours" and "release" are the usual ones. */
function podsOf(name) {
  const index = Object.keys(PAIRS).indexOf(name) + 1;
  return { client: addressesOf(10 + index), server: addressesOf(20 + index) };
}

const netns = (name) => `/run/netns/${name}`;
const pair = (name) => [
  netns(`${name}-client`),
  netns(`${name}-server`),
  name === 'proxied' ? FORWARDER : podsOf(name).server[0],
];

const objectsOf = (name, hosts) => [
  pod(`${name}-client`, podsOf(name).client),
  pod(`${name}-server`, podsOf(name).server),
  egressPolicy(`${name}-client`, hosts),
];

async function startOurs() {
  for (const name of Object.keys(PAIRS))
    for (const [role, addresses] of Object.entries(podsOf(name)))
      addPod(`${name}-${role}`, addresses);
  ip(WORLD, `route add local ${HOSTS} dev lo`);
  const pairs = Object.entries({ ours: NO_NAMES, ...PAIRS });
  return Agent.start(
    pairs.flatMap(([name, hosts]) => objectsOf(name, hosts)),
    pairs.map(([name]) => `--dns-resolver=${podsOf(name).server[0]}`),
  );
}

/** Returns a function that counts the packets that the release has passed. */
async function startRelease() {
  const manifests = new ManifestRun();
  manifests.write(objectsOf('release', NO_NAMES));
  const command = [process.execPath, inProject('build/released/v3/bin/bitfence.js')];
  const pins = `--pin-dir=${PRIVATE_BPFFS}/release`;
  const flags = ['-f', manifests.folder, '--node', NODE, `--cache-dir=${manifests.cacheDir}`];
  const agent = new Daemon(on('release', ...command, 'agent', pins, ...flags));
  await until(
    'the release enforces',
    () => agent.assertRunning() ?? agent.output.includes('"enforcing"'),
  );
  return () =>
    JSON.parse(runOn('release', [...command, 'status', pins, '-o', 'json'])).counters.find(
      ({ reason }) => reason === 'open_flow',
    )?.packets;
}

/** Asserts that the programs read every answer to a pod with names, and no other. */
function lookUp(agent, names, leading, size = LOOKUPS) {
  const granted = () => agent.json('status').dns.answers.granted;
  const before = granted();
  const rates = generate('lookup', names, { ...size, leading, fixedPort: 53, pair });
  const withNames = names.filter((name) => PAIRS[name]?.domainNames).length;
  assert.equal(granted() - before, withNames * size.runs * size.rounds * PER_BURST);
  return rates;
}

const compare = (measure, first, second, target) => ({
  measure,
  ratio: ratio(first, second),
  detail: `${perSecond(first)} / ${perSecond(second)} a second`,
  ...target,
});

const namesRow = (setting, { few, ours }) =>
  compare(`DNS round trips, ${setting}: name rules / none`, few, ours, { atLeast: 0.9 });

const forwarderRow = (setting, { proxied, ours }) =>
  compare(`DNS round trips, ${setting}: through a CoreDNS forwarder / direct`, proxied, ours);

function* againstFastServer(agent) {
  const same = lookUp(agent, ['ours', 'twin', 'few', 'many', 'release'], ['same', 'fresh']);
  yield compare('DNS round trips, control: no name rules / no name rules', same.twin, same.ours);
  yield namesRow('one address', same);
  yield namesRow('a new address each time', lookUp(agent, ['ours', 'few'], ['changing', 'fresh']));
  const kept = lookUp(agent, ['ours', 'few', 'release'], ['same', 'kept']);
  yield namesRow('one address, one socket for all queries', kept);
  const proxied = lookUp(agent, ['ours', 'proxied'], ['same', 'fresh'], SLOW_LOOKUPS);
  yield forwarderRow('one address', proxied);
  yield compare('Time for a DNS round trip: 10,000 names in rules / 10', same.few, same.many, {
    atMost: 1.25,
    detail: `${perSecond(same.many)} against ${perSecond(same.few)} a second`,
  });
  yield releaseRow('DNS round trips', same);
  yield releaseRow('DNS round trips on one socket', kept);
}

const releaseRow = (traffic, { ours, release }) =>
  compare(`${traffic}, no name rules: these programs / the last release's`, ours, release, {
    atLeast: 0.98,
  });

async function* againstCoreDns(agent) {
  const names = ['ours', 'few', 'proxied'];
  const zone = rootZone([`${ASKED}. 300 A 198.18.0.0`]);
  for (const name of names) await startCoreDns(`${name}-server`, zone);
  const rates = lookUp(agent, names, ['external', 'fresh'], SLOW_LOOKUPS);
  yield namesRow('CoreDNS as the server', rates);
  yield forwarderRow('CoreDNS as the server', rates);
}

function lostFirstPackets(agent) {
  const dropped = () => agent.json('status').counters.filter(({ verdict }) => verdict === 'drop');
  const args = [`${RACES}`, `${HOST_PORT}`, netns(WORLD), ...pair('racing')];
  const output = execFileSync(inProject('build/lookup-dial'), args, { timeout: 120_000 });
  const [rounds, lost] = String(output).split(' ').map(Number);
  const drops = dropped().map(({ reason, packets }) => `${packets} ${reason}`);
  return {
    measure: 'First packets lost in rounds of lookup, then connect, to a new address each time',
    ratio: { value: lost },
    atMost: 0,
    detail: `${rounds.toLocaleString('en')} rounds; the programs dropped ${drops.join(', ') || 'nothing'}`,
  };
}

/** Without this check, a policy that allowed everything would also lose no packet. */
function assertDeniedWithoutLookup() {
  const connect = `net.connect(${HOST_PORT}, '198.19.255.254').on('error', (error) => console.log(error.code)); setTimeout(process.exit, 500)`;
  const outcome = (name) => runOn(`${name}-client`, [process.execPath, '-e', connect]).trim();
  assert.deepEqual([outcome('twin'), outcome('racing')], ['ECONNREFUSED', '']);
}

export async function* names() {
  yield* nameAnswers();
  // The nodes have an uplink of the same name as the one that the crafted frames needed.
  ip(undefined, `link delete ${UPLINK}`, 'link delete pod1');
  buildNodes(['ours', 'release']);
  const agent = await startOurs();
  const passedByRelease = await startRelease();
  await startCoreDns(undefined, `bind ${FORWARDER}`, `forward . ${podsOf('proxied').server[0]}`);

  const nodes = ['ours', 'release'];
  const exchanges = generate('exchange', nodes, { runs: 20, rounds: 24 });
  const dials = generate('dial', nodes, { runs: 10, rounds: 12 });
  assert.ok(passedByRelease() > 0, "the traffic went round the release's programs");
  yield* againstFastServer(agent);
  yield releaseRow('TCP requests and responses', exchanges);
  yield releaseRow('New TCP connections', dials);
  yield* againstCoreDns(agent);
  yield lostFirstPackets(agent);
  assertDeniedWithoutLookup();
}
