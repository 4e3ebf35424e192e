// The released interface of the daemons, and of the commands that need a kernel or an API server.
import { execFile, spawn } from 'node:child_process';
import { promisify } from 'node:util';

import { RETIRED_MAP } from '../../dist/dataplane/bpf/load.js';
import { BITFENCE } from '../../dist/demo/agent-process.js';
import { ScriptedApi } from '../cluster/support/scripted-api.js';
import { admin, Agent, bitfence, PIN_DIR, until } from '../support/agent.js';
import { Authz } from '../support/authz.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { Monitor } from '../support/monitor.js';
import { addressesOf, app, peer, policy } from '../support/objects.js';
import {
  assertKeeps,
  COUNTRIES_FILE,
  jsonFacts,
  namesListedIn,
  OBJECTS_FILE,
  releasedObjects,
} from '../support/released.js';
import { SOCKETS } from '../support/traffic.js';

const DNS = new URL('../support/dns.js', import.meta.url);
const [CLIENT, WEB, CALLER] = [2, 3, 4].map((n) => addressesOf(n)[0]);
const [VIP, BLOCKED, ABROAD, OUTSIDE] = ['10.96.0.10', '203.0.113.7', '198.51.100.7', '192.0.2.7'];
const COUNTRIES = ['--country-db', COUNTRIES_FILE];
const ADMIN_PORTS = { agent: 9641, controller: 9643 };

/**
 * These depend on the kernel's version, on timing, or on packets that the kernel sends by itself.
 */
const VARYING =
  /(uplinks|endpoints|rows)\[\]\.hook$|\.counters\[\]|(flows|rows)\[\]\.(state|protocol)$/;

async function json(...args) {
  const command = promisify(execFile)(process.execPath, [BITFENCE, ...args, '-o', 'json']);
  const { stdout, stderr } = await command.catch((failure) => failure);
  if (!stdout) throw new Error(`bitfence ${args.join(' ')}: ${stderr}`);
  return JSON.parse(stdout);
}

const scrape = async (port) => (await admin('/metrics', port)).text();

/** The routes of an admin port, and the type, labels and fixed label values of each metric. */
async function daemonFacts(daemon, port) {
  const facts = [];
  for (const path of ['/healthz', '/readyz', '/metrics'])
    facts.push(`${daemon} GET ${path}: ${(await admin(path, port)).status}`);
  const text = await scrape(port);
  for (const [, name, type] of text.matchAll(/^# TYPE ((?:bitfence|process)_\w+) (\w+)$/gm))
    facts.push(`${daemon} ${name}: ${type}`);
  for (const [, name, labels] of text.matchAll(/^(bitfence_\w+)\{(.*)\}/gm))
    for (const [, label, value] of labels.matchAll(/(\w+)=("[^"]*")/g))
      facts.push(`${daemon} ${name}{${label}}: ${/^(rule|peer)$/.test(label) ? 'any' : value}`);
  return facts;
}

const lab = new Lab(t, [BLOCKED, ABROAD, OUTSIDE]);
lab.addPod('client', addressesOf(2));
lab.addPod('web', addressesOf(3));
lab.addPod('caller', addressesOf(4));
nft(`table ip proxy { chain services { type nat hook prerouting priority dstnat;
  ip daddr ${VIP} dnat to ${WEB}; }; }`);

const send = (source, address, port) =>
  lab.call(source, SOCKETS, 'attempt', {
    protocol: 'udp',
    source,
    address,
    port,
    payload: 'x',
    timeoutMs: 1,
  });

await t.test('the agent and the node commands keep their metrics, maps and JSON', async (t) => {
  const refusal = (...args) => bitfence([...args, '--pin-dir', PIN_DIR]).stderr;
  const shown = namesListedIn(refusal('maps', '?'));
  const sizable = namesListedIn(refusal('agent', '--node=node-1', '-f/run/none', '--map-size=?'));
  const sizes = sizable.map((name, index) => ({ name, capacity: 4096 * (index + 1) }));
  const agent = await Agent.start(releasedObjects(), [
    ...COUNTRIES,
    '--site-name=us',
    `--dns-resolver=${OUTSIDE}`,
    `--admin-listen=127.0.0.1:${ADMIN_PORTS.agent}`,
    ...sizes.map(({ name, capacity }) => `--map-size=${name}=${capacity}`),
  ]);
  t.teardown(() => agent.process.stop());
  const ingress = Array.from({ length: 1025 }, (_, n) => ({ ports: [{ port: n + 1 }] }));
  await agent.apply([policy('shop/large', { ...app('client'), ingress })], 'large.json');
  await agent.expecting(/unknown field/, () => agent.write([policy('bad', { a: 1 })], 'bad.json'));
  const daemon = await daemonFacts('agent', ADMIN_PORTS.agent);
  // A running agent would drain the map of reports.
  await agent.process.stop();

  const [monitor, limited] = await Promise.all(
    [COUNTRIES, ['--rate', '1']].map((flags) => Monitor.start(t, PIN_DIR, '-ojson', ...flags)),
  );
  await lab.call(OUTSIDE, DNS, 'serve', OUTSIDE);
  await lab.call(OUTSIDE, DNS, 'setName', 'api.example.com', [OUTSIDE]);
  await lab.call(CALLER, DNS, 'resolve', OUTSIDE, 'api.example.com');
  // These stay open, so that their flows cannot time out before they are listed.
  await lab.converse('tcp', CLIENT, WEB, { via: VIP });
  await lab.converse('tcp', CLIENT, OUTSIDE);
  await lab.converse('tcp', CALLER, OUTSIDE);
  await lab.converse('tcp', OUTSIDE, WEB);
  await lab.converse('tcp', OUTSIDE, '10.0.0.1');
  await lab.converse('tcp', '10.0.0.1', OUTSIDE);
  await Promise.all([send(ABROAD, WEB, 80), send(CLIENT, WEB, 83), send(OUTSIDE, '10.0.0.1', 23)]);
  await Promise.all(Array.from({ length: 30 }, () => send(BLOCKED, WEB, 80)));
  await until('events are lost', () => limited.events.some(({ type }) => type === 'lost'));
  await Promise.all([monitor.stop(), limited.stop()]);

  const onNode = (...args) => json(...args, '--pin-dir', PIN_DIR);
  const factsOf = async (command) =>
    jsonFacts(`${command} `, await onNode(...command.split(' ')), VARYING);
  const commands = ['status', 'endpoints', 'flows', 'doctor', 'maps'];
  const all = [...commands, ...shown.map((name) => `maps ${name}`)];
  const facts = (await Promise.all(all.map(factsOf))).flat();
  for (const to of ['shop/web', 'shop/service/web']) {
    const flags = ['-f', OBJECTS_FILE, ...COUNTRIES, '--from=shop/client', '--port=20001'];
    const { live } = await onNode('explain', '--live', ...flags, '--to', to);
    facts.push(...jsonFacts('explain .live', live));
  }
  const events = [...monitor.events, limited.events.find(({ type }) => type === 'lost')];
  facts.push(...events.flatMap((event) => jsonFacts('monitor ', event)));

  const { maps } = await onNode('maps');
  const inUse = sizes.filter(({ name }) => name !== RETIRED_MAP.name);
  t.match(
    inUse.map(({ name }) => maps.find((map) => map.name === name)),
    inUse,
    '--map-size sets the map that "maps" shows by that name',
  );
  facts.push(...(await factsOf('detach')));
  assertKeeps(t, 'json-node', facts);
  assertKeeps(t, 'agent', daemon);
  assertKeeps(t, 'map-names', [
    ...shown.map((name) => `maps: ${name}`),
    ...sizable.map((name) => `--map-size: ${name}`),
  ]);
});

await t.test('the authorizer keeps its routes, headers and metrics', async (t) => {
  const authz = await Authz.start(t, releasedObjects(), COUNTRIES);
  const facts = await daemonFacts('authz', authz.adminPort);
  for (const client of [OUTSIDE, BLOCKED]) {
    const { status, headers } = await authz.ask([`x-forwarded-for: ${client}`], { path: '/a/b' });
    const own = Object.entries(headers).filter(([name]) => name.startsWith('x-'));
    for (const property of [status, ...own.map((header) => header.join('='))])
      facts.push(`authz check from ${client}: ${property}`);
  }
  assertKeeps(t, 'authz', facts);
});

const stored = (name) => ({
  name,
  uid: name,
  resourceVersion: '1',
  creationTimestamp: '2025-01-01T00:00:00Z',
});

/**
 * An API server that serves these objects, keyed by the end of their path, and accepts every write.
 */
function serving(t, objects) {
  return ScriptedApi.start(t, ({ path, query, response, list, refuse }) => {
    const found = objects[path.split('/').at(-1)];
    if (query.watch) response.flushHeaders();
    else if (found && !Array.isArray(found)) response.end(JSON.stringify(found));
    else if (response.req.method !== 'GET') response.end('{}');
    else if (/\/[a-z]+s$/.test(path)) list(found ?? [], '1');
    else refuse(404);
    return true;
  });
}

await t.test('the controller keeps its routes and metrics', async (t) => {
  const eu = { ...peer('eu', 2), metadata: stored('eu') };
  const { kubeconfig } = await serving(t, { peers: [eu] });
  const port = ADMIN_PORTS.controller;
  const controller = spawn(
    process.execPath,
    [
      ...[BITFENCE, 'controller', '--kubeconfig', kubeconfig, `--admin-listen=127.0.0.1:${port}`],
      ...['--site-name=us', '--fabric-secret=fabric', '--fabric-listen=127.0.0.1:9644'],
    ],
    { stdio: 'ignore' },
  );
  t.teardown(() => controller.kill('SIGKILL'));
  await until('it leads, and follows the Peer', async () => {
    if (controller.exitCode !== null) throw new Error('the controller has ended');
    return /^bitfence_\w+\{.*"eu"/m.test(await scrape(port).catch(() => ''));
  });
  assertKeeps(t, 'controller', await daemonFacts('controller', port));
});

await t.test('uninstall and demo keep their JSON fields', async (t) => {
  const metadata = stored('down');
  const spec = { nodeName: 'down', containers: [{ name: 'agent' }] };
  const { kubeconfig } = await serving(t, {
    bitfence: { metadata, spec: { selector: { matchLabels: {} }, template: { spec } }, status: {} },
    pods: [{ metadata, spec, status: {} }],
    nodes: [{ metadata }],
  });
  assertKeeps(t, 'json-other', [
    ...jsonFacts('uninstall ', await json('uninstall', '--kubeconfig', kubeconfig)),
    ...jsonFacts('demo ', await json('demo')),
  ]);
});
