// The agent in a cluster of 50,000 pods and 5,000 policies, and in a tenth of it.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';

import { Pins } from '../dist/dataplane/pins/pins.js';
import { AgentProcess } from '../dist/demo/agent-process.js';
import { parseAddress } from '../dist/net/address.js';
import { bitfence, PIN_DIR, until } from '../test/support/agent.js';
import { NODE } from '../test/support/objects.js';
import { addSilentVeths } from '../test/support/rig.js';
import { largeCluster, largePod, LOCAL_PODS } from './large-cluster.js';
import { interleave, median, ratio, spread } from './measure.js';

const SIZES = { large: 50_000, small: 5000 };
const EVENTS = 300;
const [WAVES, WAVE] = [40, 500];
const PAGE = 500;
const MIB = 2 ** 20;
const ACCOUNT = '/run/secrets/kubernetes.io/serviceaccount';
const DAEMON_SET = new URL('../deploy/helm/bitfence/templates/daemonset.yaml', import.meta.url);
const NO_ITEMS = JSON.stringify({ metadata: { resourceVersion: '1' }, items: [] });

/** Mounts a ServiceAccount as the kubelet would. Returns the server's key and certificate. */
function mountAccount() {
  mkdirSync(ACCOUNT, { recursive: true });
  writeFileSync(`${ACCOUNT}/token`, 'word');
  const request = `req -x509 -newkey ed25519 -nodes -subj /CN=api -addext subjectAltName=IP:127.0.0.1 -keyout /run/api.key -out ${ACCOUNT}/ca.crt`;
  execFileSync('openssl', request.split(' '), { stdio: 'pipe' });
  Object.assign(process.env, { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBECONFIG: '/run/absent' });
  return { key: readFileSync('/run/api.key'), cert: readFileSync(`${ACCOUNT}/ca.crt`) };
}

/** Builds the list responses in advance, so that the server takes no CPU time from an agent. */
async function serve(pods, identity) {
  const pages = {};
  for (const [plural, [count, make]] of Object.entries(largeCluster(pods))) {
    pages[plural] = Array.from({ length: Math.ceil(count / PAGE) }, (_, page) => {
      const length = Math.min(PAGE, count - page * PAGE);
      const items = Array.from({ length }, (_, index) => make(page * PAGE + index));
      for (const { metadata } of items) metadata.resourceVersion = '1';
      const next = (page + 1) * PAGE < count ? `${page + 1}` : undefined;
      return Buffer.from(
        JSON.stringify({ metadata: { resourceVersion: '1', continue: next }, items }),
      );
    });
  }
  const watches = new Map();
  const server = createServer(identity, ({ url }, response) => {
    const { pathname, searchParams } = new URL(url, 'https://server');
    const plural = pathname.split('/').at(-1);
    if (!searchParams.has('watch')) {
      response.end(pages[plural]?.[searchParams.get('continue') ?? 0] ?? NO_ITEMS);
      return;
    }
    response.flushHeaders();
    watches.set(plural, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const bytes = Object.values(pages)
    .flat()
    .reduce((sum, { length }) => sum + length, 0);
  return { pods, port: server.address().port, watches, bytes, version: 1 };
}

async function costOf({ child, log }) {
  const from = log.length;
  const line = () => log.slice(from).find((text) => text.startsWith('cost '));
  child.kill('SIGUSR2');
  await until('it has told its cost', line);
  return JSON.parse(line().slice(5));
}

const field = (file, name) =>
  Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(readFileSync(file, 'utf8'))[1]);

function tell(server, type, object) {
  object.metadata.resourceVersion = `${++server.version}`;
  server.watches.get('pods').write(`${JSON.stringify({ type, object })}\n`);
}

/** Rolls pods in waves, and returns what `sample` gave after each. */
async function roll(server, maps, sample) {
  const samples = [];
  for (let wave = 0; wave < WAVES; wave++) {
    const first = server.pods + wave * WAVE;
    const pods = Array.from({ length: WAVE }, (_, n) => largePod(first + n, server.pods));
    const last = parseAddress(pods.at(-1).status.podIPs[0].ip);
    for (const type of ['ADDED', 'DELETED']) {
      for (const object of pods) tell(server, type, object);
      await until(
        'the wave is in the kernel',
        () => !maps.peers.get(last) === (type === 'DELETED'),
      );
    }
    samples.push(sample());
  }
  return samples;
}

/** Waits until each pod event reaches the kernel, so that the agent cannot batch events. */
async function comeAndGo(server, maps, first, count) {
  const { pods } = server;
  for (let n = first; n < first + count; n++) {
    const object = largePod(pods + n, pods);
    const address = parseAddress(object.status.podIPs[0].ip);
    for (const type of ['ADDED', 'DELETED']) {
      tell(server, type, object);
      for (let waited = 0; !maps.peers.get(address) === (type === 'ADDED'); waited++) {
        assert.ok(waited < 60_000, 'a pod event never reached the kernel');
        await sleep(1);
      }
    }
  }
}

async function run(server) {
  server.watches.clear();
  process.env.KUBERNETES_SERVICE_PORT = server.port;
  const began = performance.now();
  const agent = new AgentProcess([`--node=${NODE}`, `--pin-dir=${PIN_DIR}`, '--api-timeout=3600']);
  await agent.enforcing;
  const start = (performance.now() - began) / 1000;
  await until('it watches pods', () => server.watches.has('pods'));
  const maps = new Pins(PIN_DIR).open();
  assert.equal(await maps.endpoints.count(), LOCAL_PODS);
  assert.equal(await maps.peers.count(), 2 * server.pods);

  const status = `/proc/${agent.child.pid}/status`;
  const resident = await roll(server, maps, () => field(status, 'VmRSS') / 1024);
  await comeAndGo(server, maps, 0, EVENTS / 6);
  const before = await costOf(agent);
  await comeAndGo(server, maps, EVENTS, EVENTS / 2);
  const after = await costOf(agent);
  const kernel = Object.values(maps).map(({ fd }) => field(`/proc/self/fdinfo/${fd}`, 'memlock'));
  const result = {
    start,
    cpu: (after.ms - before.ms) / EVENTS,
    // The last event's rows may be written before the count or after it.
    writes: Math.round((after.writes - before.writes) / EVENTS),
    // The first waves still include start-up garbage, which the peak already reports.
    resident: Math.max(...resident.slice(WAVES / 2)),
    peak: field(status, 'VmHWM') / 1024,
    maps: kernel.reduce((sum, bytes) => sum + bytes) / MIB,
  };
  assert.doesNotMatch(agent.log.join('\n'), /"level":"(warn|error)"/);
  await agent.stop();
  for (const { fd } of Object.values(maps)) closeSync(fd);
  assert.equal(bitfence(['detach', `--pin-dir=${PIN_DIR}`]).status, 0);
  return result;
}

export async function* scale() {
  addSilentVeths(LOCAL_PODS + 1);
  const identity = mountAccount();
  const servers = {
    large: await serve(SIZES.large, identity),
    small: await serve(SIZES.small, identity),
  };
  const [, shipped] = /NODE_OPTIONS, value: (\S+)/.exec(readFileSync(DAEMON_SET, 'utf8'));
  process.env.NODE_OPTIONS = `${shipped} --import=${new URL('cost-probe.js', import.meta.url)}`;
  const { large, small } = await interleave(3, {
    large: () => run(servers.large),
    small: () => run(servers.small),
  });
  const of = (samples, name) => samples.map((sample) => sample[name]);
  const both = (name, digits) =>
    [large, small].map((samples) => median(of(samples, name)).toFixed(digits)).join(' / ');
  const compared = (measure, name, atMost, detail) => ({
    measure: `${measure}: 50,000 pods / 5,000`,
    ratio: ratio(of(large, name), of(small, name)),
    atMost,
    detail,
  });
  yield compared('One pod event, CPU time', 'cpu', 1.5, `${both('cpu', 2)} ms`);
  yield compared('One pod event, map writes', 'writes', 1, `${both('writes', 0)} rows`);
  const listed = `the larger lists ${(servers.large.bytes / MIB).toFixed(0)} MiB of JSON`;
  yield compared('Cold start', 'start', 12, `${both('start', 1)} s; ${listed}`);
  yield {
    measure: "The agent's resident MiB with 50,000 pods",
    ratio: spread(of(large, 'resident')),
    atMost: 250,
    detail: `${both('resident', 0)} MiB at the two sizes, and ${both('peak', 0)} at their peaks`,
  };
  yield {
    measure: "The maps' MiB with 50,000 pods",
    ratio: spread(of(large, 'maps')),
    atMost: 128,
    detail: `${both('maps', 1)} MiB at the two sizes`,
  };
}
