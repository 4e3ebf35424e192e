// Policy across three sites, with real connections: home and paris in the EU, and ohio outside it.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { parseAllDocuments } from 'yaml';

import { until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import {
  accessPolicy,
  app,
  exporting,
  importing,
  namespace,
  policy,
  remote,
  service,
  shared,
} from '../support/objects.js';
import { API, pathOf } from './support/control-plane.js';
import { inProject } from './support/daemon.js';
import { Fabric, secretOf } from './support/fabric.js';
import { conditionOf, startSites } from './support/sites.js';
import { CONTROLLER, killLeader, named, runPod, untilSeen } from './support/workloads.js';

const { cluster, fabric, sites } = await startSites(t, [
  ['home', 'eu'],
  ['paris', 'eu'],
  ['ohio', 'us'],
]);
const [home, paris, ohio] = sites;
const SLICES = '/apis/bitfence.dev/v1alpha1/peerslices';
const ENDPOINTS = '/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices';
const VETTED = `example.com/web@sha256:${'0'.repeat(64)}`;
const CATALOGUE = service('shop/catalogue', [], [[80, 8080]], {
  selector: { app: 'catalogue' },
  clusterIPs: undefined,
});
const labelled = (tier) => ({
  ...CATALOGUE,
  metadata: { ...CATALOGUE.metadata, labels: { tier } },
});

for (const site of sites) {
  await site.plane.apply(shared('shop'), shared('guests'), namespace('private'));
  for (const other of site === home ? [paris, ohio] : [home])
    await site.plane.apply(other.asPeer());
}
const role = (name, more) => ({ labels: { role: name }, ...more });
const db = await home.addPod('shop/db');
const local = await home.addPod('shop/web', role('frontend'));
const parisWeb = await paris.addPod('shop/web', role('frontend', { image: VETTED }));
const parisJob = await paris.addPod('shop/job', role('batch'));
const guest = await paris.addPod('guests/web', role('frontend', { image: VETTED }));
const hidden = await paris.addPod('private/web', role('frontend'));
const ohioWeb = await ohio.addPod('shop/web', role('frontend'));
const [inParis, inOhio] = [
  await paris.addPod('shop/catalogue'),
  await ohio.addPod('shop/catalogue'),
];
for (const [{ plane }, { addresses }] of [
  [paris, inParis],
  [ohio, inOhio],
]) {
  await cluster.addService(labelled('gold'), addresses, plane);
  await plane.apply(exporting('shop/catalogue'));
}
await home.knows([parisWeb, parisJob, guest, ohioWeb, inParis, inOhio]);

const rows = (expected, from, to, port = 80, options = () => undefined) =>
  [0, 1].map((family) => [
    expected,
    from.addresses[family],
    to.addresses[family],
    `tcp/${port}`,
    options(family),
  ]);

/** Probes until it gets the answer twice in a row, and returns the last answer that it got. */
async function settled(ask, expected) {
  let [answer, times] = [undefined, 0];
  for (const deadline = performance.now() + 120_000; times < 2 && performance.now() < deadline;) {
    answer = await ask();
    times = isDeepStrictEqual(answer, expected) ? times + 1 : 0;
    if (times === 0) await sleep(25);
  }
  return answer;
}

/** Waits until all the verdicts hold in the same round. One slow round can look like drops. */
async function expect(t, ...groups) {
  const all = groups.flat();
  const outcomes = await settled(
    () => Promise.all(all.map((row) => cluster.outcome(...row))),
    all.map(([expected]) => expected),
  );
  all.forEach(([expected, from, to, service], at) =>
    t.equal(outcomes[at], expected, `${from} to ${to} ${service}: ${expected}`),
  );
}

const isReady = ({ state }) => state === 'Ready';
const those = (matchLabels) => ({ workloads: { matchLabels } });
const DB = those({ 'k8s:ns': 'shop', 'k8s:label:app': 'db' });
const guarding = (ingress) => accessPolicy('db', { subject: DB, ingress });
const admitting = (...peers) => guarding({ rules: [{ action: 'Allow', peers }] });
const leaving = (subject, egress) => accessPolicy('leaving', { subject, egress });

await t.test('a site shares only the namespaces that opt in', async (t) => {
  const stored = (await home.list(SLICES)).filter(({ spec }) => spec.peer === 'paris');
  t.same(
    stored
      .flatMap(({ spec }) => spec.workloads.map((each) => `${each.namespace}/${each.name}`))
      .sort(),
    ['guests/web', 'shop/catalogue', 'shop/job', 'shop/web'],
  );
  t.match(
    await home.statusOf(paris.asPeer(), (status) => isReady(status) && status.workloads === 4),
    {
      state: 'Ready',
      connection: 'reachable',
    },
  );
  await paris.plane.apply(exporting('private/catalogue'));
  t.match(await paris.statusOf(exporting('private/catalogue')), {
    state: 'Error',
    description: /lacks the label bitfence.dev\/share/,
  });
  t.match(await paris.statusOf(exporting('shop/catalogue'), isReady), { state: 'Ready' });
});

await t.test('access by geography', async (t) => {
  await home.plane.apply(admitting(those({ 'site:location': 'eu' })));
  await expect(
    t,
    rows('pass', parisWeb, db),
    rows('pass', local, db),
    rows('drop', ohioWeb, db),
    rows('drop', hidden, db),
  );
});

await t.test('explain, matrix and status show the other sites', async (t) => {
  const ask = (from) => ['explain', `--from=${from}`, '--to=shop/db', '--port=80'];
  const allowed = await home.node.exec(...ask('paris:shop/web'), '--live');
  t.match(allowed, { status: 0, output: /ALLOW {2}paris:shop\/web[^]*site:name +paris/ });
  t.match(await home.node.exec(...ask(ohioWeb.addresses[1]), '--live'), {
    status: 1,
    output: /DENY {2}ohio:shop\/web/,
  });
  const { connections } = await home.node.json('matrix');
  const senders = connections.filter(({ to }) => to === 'shop/db').map(({ from }) => from);
  t.ok(senders.includes('paris:shop/web'));
  t.notOk(senders.includes('ohio:shop/web'));
  t.same((await home.node.json('status')).peers, [
    { name: 'ohio', state: 'current', workloads: 2 },
    { name: 'paris', state: 'current', workloads: 4 },
  ]);
});

await t.test('access by the identity of the cluster', async (t) => {
  await home.plane.apply(admitting(those({ 'site:name': 'ohio' })));
  await expect(t, rows('pass', ohioWeb, db), rows('drop', parisWeb, db), rows('drop', local, db));
});

await t.test('access by namespace and label, in whichever site, at both ends', async (t) => {
  await home.plane.apply(admitting(those({ 'k8s:ns': 'shop', 'k8s:label:role': 'frontend' })));
  await expect(
    t,
    ...[parisWeb, ohioWeb, local].map((from) => rows('pass', from, db)),
    ...[parisJob, guest].map((from) => rows('drop', from, db)),
  );
  const own = leaving(those({ 'k8s:ns': 'shop' }), {
    rules: [{ action: 'Allow', peers: [those({ 'k8s:ns': 'shop' })] }],
  });
  await home.plane.apply(own);
  await expect(t, rows('pass', local, parisWeb), rows('drop', local, guest));
  await home.plane.delete(own);
});

await t.test('a label that changes in one site revokes a connection in another', async (t) => {
  const talk = await cluster.converse('tcp', parisWeb.addresses[0], db.addresses[0]);
  const relabel = (name) => paris.plane.patch(pathOf(parisWeb.object), { metadata: role(name) });
  await relabel('retired');
  await expect(t, rows('drop', parisWeb, db));
  t.equal(await talk.asks('drop'), 'drop');
  await relabel('frontend');
  await expect(t, rows('pass', parisWeb, db));
});

await t.test('access by the image that a workload runs', async (t) => {
  await home.plane.apply(admitting(those({ 'k8s:ns': 'shop', 'k8s:container-image': VETTED })));
  await expect(t, rows('pass', parisWeb, db), rows('drop', ohioWeb, db), rows('drop', guest, db));
});

await t.test("NetworkPolicy's selectors match no other site's pods", async (t) => {
  const plain = policy('shop/db', {
    ...app('db'),
    ingress: [{ from: [{ namespaceSelector: {} }, { podSelector: {} }] }],
  });
  await home.plane.apply(plain);
  await home.plane.delete(admitting());
  await expect(t, rows('pass', local, db), rows('drop', parisWeb, db));
  await home.plane.delete(plain);
});

const wanting = (balancing, ...peers) =>
  importing('shop/catalogue', {
    sources: peers.map(({ name }) => ({ peer: name })),
    ports: [{ port: 80 }, { port: 80, protocol: 'UDP' }],
    balancing,
  });
const IMPORT = wanting();
const statesAre = (states) =>
  home.statusOf(IMPORT, ({ sources }) => sources?.map(({ state }) => state).join() === states);
const endpoints = async () =>
  (await home.list(ENDPOINTS))
    .filter(({ ports }) => ports[0].protocol === 'TCP')
    .flatMap((slice) => slice.endpoints.flatMap(({ addresses }) => addresses))
    .sort();
const addressesOf = (...pods) => pods.flatMap(({ addresses }) => addresses).sort();
let vips;

/** The backends that flows to the Import reach, in both families. A denied flow reaches none. */
async function reachedFrom(client) {
  const reached = new Set();
  await Promise.all(
    [0, 1].flatMap((family) =>
      [inParis, inOhio].flatMap((backend) =>
        Array.from({ length: 12 }, async () => {
          const ends = [client, backend].map(({ addresses }) => addresses[family]);
          if (await cluster.delivers(...ends, 8080, { via: vips[family], viaPort: 80 }))
            reached.add(ends[1]);
        }),
      ),
    ),
  );
  return [...reached].sort();
}

async function expectServedBy(t, backends, client = local) {
  const expected = addressesOf(...backends);
  const reached = await settled(() => reachedFrom(client), expected);
  t.same(reached, expected, `${client.object.metadata.name} reaches ${expected}`);
}

await t.test('balancing by geography', async (t) => {
  await home.plane.apply(
    wanting({ mode: 'SameAttribute', attribute: 'site:location' }, ohio, paris),
  );
  t.match(await statesAre('Standby,Active'), { state: 'Ready', description: 'Served by paris' });
  vips = (await home.read(CATALOGUE)).spec.clusterIPs;
  t.same(await endpoints(), addressesOf(inParis));
  await expectServedBy(t, [inParis]);
  await expect(
    t,
    rows('pass', local, inParis, 8080, (family) => ({ via: vips[family], viaPort: 80 })),
  );
  await home.plane.apply(wanting({ mode: 'All' }, ohio, paris));
  await expectServedBy(t, [inParis, inOhio]);
});

await t.test('policy picks the sources, and still applies to each connection', async (t) => {
  const toEurope = { rules: [{ action: 'Allow', peers: [those({ 'site:location': 'eu' })] }] };
  await home.plane.apply(leaving(those({ 'k8s:ns': 'shop' }), toEurope));
  await statesAre('Denied,Active');
  t.same(await endpoints(), addressesOf(inParis));

  await home.plane.apply(leaving(those({ 'k8s:label:role': 'frontend' }), toEurope));
  await statesAre('Active,Active');
  await expectServedBy(t, [inParis, inOhio], db);
  await expectServedBy(t, [inParis], local);
  await home.plane.delete(leaving());
});

await t.test("a source whose attributes differ from the first one's is declined", async (t) => {
  await home.plane.apply(wanting({ mode: 'All' }, paris, ohio));
  await statesAre('Active,Active');
  await cluster.addService(labelled('lead'), inOhio.addresses, ohio.plane);
  t.match(await statesAre('Active,Declined'), {
    state: 'Warning',
    description: 'its cl:service:tier is "lead", and that of paris is "gold"',
  });
  t.same(await endpoints(), addressesOf(inParis));
  await cluster.addService(labelled('gold'), inOhio.addresses, ohio.plane);
  await statesAre('Active,Active');
});

await t.test("the controller leaves other people's Services alone", async (t) => {
  const theirs = service('shop/taken', ['10.96.0.10'], [[443, 443]]);
  const before = await home.plane.apply(theirs);
  const clash = importing('shop/taken', {
    ...wanting({}, paris).spec,
    export: { name: 'catalogue' },
  });
  // Each kind has its own watch, so the controller may see the Import first.
  await home.plane.apply(clash);
  t.match(await home.statusOf(clash, ({ description }) => /^another/.test(description)), {
    description: 'another Service has its name',
  });
  t.same(await home.read(theirs), before);
  await home.plane.delete(clash);

  const token = await home.plane.tokenOf('kube-system', 'bitfence-controller');
  const type = 'application/merge-patch+json';
  const patch = (object, body) => home.plane.send('PATCH', pathOf(object), body, { type, token });
  const labels = { 'bitfence.dev/import': 'taken' };
  t.match((await patch(theirs, { metadata: { labels } })).content, 'writes only the Services');
  t.match(
    (await patch(CATALOGUE, { spec: { externalIPs: ['192.0.2.1'] } })).content,
    'cluster IP alone',
  );
});

await t.test('a controller that restarts changes nothing', async (t) => {
  await home.plane.apply(wanting({ mode: 'Failover' }, paris, ohio));
  await statesAre('Active,Standby');
  const versions = async () =>
    [...(await home.list(SLICES)), ...(await home.list(ENDPOINTS))].map(
      ({ metadata }) => metadata.resourceVersion,
    );
  const before = await versions();
  await home.controller.stop('SIGTERM');
  await home.startController();
  await until('it leads again', async () => {
    const { body } = await home.node.fetch(`http://${home.node.addresses[0]}:9643/metrics`);
    return body?.match(/^bitfence_peer_reachable.* 1$/gm)?.length === 2;
  });
  await home.plane.apply(wanting({ mode: 'Failover' }, paris, ohio, { name: 'absent' }));
  await statesAre('Active,Standby,UnknownPeer');
  t.same(await versions(), before);
  await home.plane.apply(wanting({ mode: 'Failover' }, paris, ohio));
  await expectServedBy(t, [inParis]);
});

await t.test('a second replica answers other sites, and takes over from the first', async (t) => {
  const standby = await runPod(home.node, CONTROLLER, [
    '--admin-listen=:9743',
    '--fabric-listen=:9744',
  ]);
  const moved = home.asPeer({ endpoint: `${home.node.addresses[0]}:9744` });
  await paris.plane.apply(moved);
  await paris.statusOf(moved, isReady);
  await paris.knows([await home.addPod('shop/told-by-standby')]);
  t.notMatch(standby.output, '"leading"');

  await killLeader(home.plane, home.controller);
  const late = await paris.addPod('shop/told-to-successor');
  await home.knows([late]);
  t.match(standby.output, '"leading"');
  await expectServedBy(t, [inParis]);

  t.equal(await standby.stop('SIGTERM'), 0);
  await home.startController();
  await paris.plane.apply(home.asPeer());
  await paris.plane.delete(late.object);
  await home.knows([late], false);
});

await t.test('in a partition, remote workloads stay for a time and then fail closed', async (t) => {
  const notBatch = guarding({
    defaultAction: 'Allow',
    rules: [
      { action: 'Deny', peers: [those({ 'k8s:label:role': 'batch' })] },
      { action: 'Allow', peers: [those({ 'k8s:ns': 'shop' })] },
      { action: 'Deny', ports: [{ port: 81 }] },
    ],
  });
  await home.plane.apply(notBatch, paris.asPeer({ timeoutSeconds: 5, expirySeconds: 3600 }));
  await home.statusOf(paris.asPeer(), ({ expiresAt }) => Date.parse(expiresAt) > Date.now() + 3e6);
  paris.partition(true);
  t.match(await home.statusOf(paris.asPeer(), ({ connection }) => connection === 'unreachable'), {
    state: 'Warning',
  });
  await statesAre('Unreachable,Active');
  await expectServedBy(t, [inOhio]);
  await expect(t, rows('pass', parisWeb, db, 81), rows('drop', parisJob, db));

  await home.plane.apply(paris.asPeer({ timeoutSeconds: 5, expirySeconds: 10 }));
  await home.statusOf(
    paris.asPeer(),
    ({ connection, slices }) => connection === 'expired' && slices === 0,
  );
  await home.knows([parisWeb, parisJob], false);
  await expect(
    t,
    rows('drop', parisWeb, db, 81),
    // With its site expired, this pod cannot be told from those that the Deny selects.
    rows('drop', parisJob, db),
    rows('pass', ohioWeb, db, 81),
  );
  t.same(
    (await home.list(SLICES)).map(({ spec }) => spec.peer),
    ['ohio'],
  );
});

await t.test(
  "after the partition, remote workloads match the other site's current state",
  async (t) => {
    await paris.plane.delete(guest.object);
    const late = await paris.addPod('shop/late');
    paris.partition(false);
    await home.knows([late, parisWeb]);
    await home.knows([guest], false);
    await expect(
      t,
      rows('pass', late, db, 81),
      rows('drop', parisJob, db),
      rows('drop', guest, db, 81),
    );
    await statesAre('Active,Standby');
    await expectServedBy(t, [inParis]);
  },
);

await t.test('an agent expires a site by itself, when no controller renews it', async (t) => {
  await killLeader(home.plane, home.controller, { holderIdentity: '' });
  await expect(t, rows('drop', parisWeb, db, 81), rows('pass', ohioWeb, db, 81));
  await home.knows([parisWeb], false);
  await home.startController();
  await home.plane.apply(paris.asPeer({ timeoutSeconds: 5, expirySeconds: 3600 }));
  await expect(t, rows('pass', parisWeb, db, 81));
});

const failureOf = async (site, peer, pattern) =>
  conditionOf(
    await site.statusOf(peer, (status) => pattern.test(conditionOf(status, 'Reachable').message)),
    'Reachable',
  );

await t.test("a site cannot claim another's name, location or addresses", async (t) => {
  await home.plane.apply(
    admitting(those({ 'site:name': 'paris' }), those({ 'site:location': 'eu' })),
  );
  const claims = { site: { location: 'eu' }, 'site:name': 'paris', remote: { name: 'paris' } };
  const told = [
    remote('shop/boaster', ohioWeb.addresses, claims),
    remote('shop/thief', parisWeb.addresses),
    remote('shop/squatter', [inOhio.addresses[0], local.addresses[1]]),
  ];
  const lines = [
    ...told.map((workload) => ({ type: 'workload', workload })),
    { type: 'commit', ...claims },
  ];
  const liar = createServer(fabric.issue('ohio', 'paris'), (_, response) =>
    response.end(lines.map((line) => `${JSON.stringify(line)}\n`).join('')),
  ).listen(9700, API.address);
  t.teardown(() => liar.close());
  const endpoint = `${API.address}:9700`;

  await home.plane.apply(ohio.asPeer({ endpoint }));
  const status = await home.statusOf(ohio.asPeer(), ({ workloads }) => workloads === 1);
  t.match(conditionOf(status, 'WithinRanges'), { status: 'False', message: /refused: 2/ });
  await untilSeen('the agent has what was believed', async () =>
    (await home.node.exec('maps', 'peers')).output.includes('ohio:shop/boaster'),
  );
  await expect(t, rows('drop', ohioWeb, db), rows('pass', parisWeb, db), rows('pass', local, db));

  await home.plane.apply(paris.asPeer({ endpoint, timeoutSeconds: 3, expirySeconds: 3600 }));
  t.match(await failureOf(home, paris.asPeer(), /certificate/), {
    status: 'False',
    message: 'its certificate is that of "ohio"',
  });
  await expect(t, rows('drop', ohioWeb, db), rows('pass', parisWeb, db));

  const ranges = ['10.244.0.0/16'];
  await home.plane.apply(paris.asPeer({ timeoutSeconds: 3 }), ohio.asPeer({ ranges }));
  t.match(await home.statusOf(ohio.asPeer()), {
    state: 'Error',
    description: 'spec.ranges[0]: 10.244.0.0/16 overlaps Peer paris',
    ranges: ohio.node.ranges,
  });
  await home.plane.apply(ohio.asPeer());
  // Ohio will not trust home's next certificate, so this is the last update that home gets from
  // Ohio.
  await home.statusOf(ohio.asPeer(), (status) => isReady(status) && status.workloads === 2);
  await home.statusOf(paris.asPeer(), isReady);
});

await t.test("another fabric's certificate is refused, at both ends", async (t) => {
  const foreign = new Fabric();
  const ca = fabric.ca + foreign.ca;
  await paris.plane.apply(home.asPeer({ timeoutSeconds: 3 }));
  // The foreign site trusts our CA, so it gets as far as presenting its own certificate.
  await paris.plane.apply(secretOf({ ...foreign.issue('paris'), ca }));
  t.match(await failureOf(home, paris.asPeer(), /certificate/), { status: 'False' });
  t.match(await failureOf(paris, home.asPeer(), /certificate|alert/), { status: 'False' });
  const late = await paris.addPod('shop/foreign');
  await expect(t, rows('drop', late, db), rows('pass', parisWeb, db));

  t.comment('until both trust both, with no restart');
  await home.plane.apply(secretOf({ ...foreign.issue('home'), ca }));
  await expect(t, rows('pass', late, db));

  await home.plane.apply(secretOf({ ...foreign.issue('home'), key: 'half of a key' }));
  await until('it is refused', () =>
    /tls.key: .*last good version stays/.test(home.controller.output),
  );
  await home.plane.apply(secretOf({ ...new Fabric().issue('home'), ca }));
  await until('so is a stranger', () => /no CA in ca.crt has signed/.test(home.controller.output));
  await expect(t, rows('pass', await paris.addPod('shop/last'), db));
});

await t.test(
  'a Peer that answers with no stream changes nothing, and blocks nothing',
  async (t) => {
    const answers = [
      [/another protocol/, 'HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n'],
      [/is not JSON/, 'HTTP/1.1 200 OK\r\n\r\n<html>\n'],
      [/a line is longer/, `HTTP/1.1 200 OK\r\n\r\n${'x'.repeat(2 ** 21)}`],
    ];
    let answer;
    const server = createServer(fabric.issue('ohio'), ({ socket }) => socket.write(answer));
    t.teardown(() => server.close().closeAllConnections());
    server.listen(9701, API.address);
    await home.statusOf(ohio.asPeer(), ({ workloads }) => workloads === 2);
    for (const [pattern, text] of answers) {
      answer = text;
      await home.plane.apply(ohio.asPeer({ endpoint: `${API.address}:9701`, timeoutSeconds: 3 }));
      await failureOf(home, ohio.asPeer(), pattern);
      t.match(await home.statusOf(ohio.asPeer()), { connection: 'unreachable', workloads: 2 });
    }
  },
);

await t.test('deleted objects leave nothing behind', async (t) => {
  await home.plane.delete(IMPORT, paris.asPeer(), ohio.asPeer());
  await home.knows([parisWeb, ohioWeb], false);
  await until('the controller has cleared up', async () => {
    const left = [...(await endpoints()), ...(await home.list(SLICES))];
    return left.length === 0 && !(await home.read(named('v1', 'Service', 'shop', 'catalogue')));
  });
  await expect(t, rows('drop', parisWeb, db), rows('pass', local, db));
  t.match(await failureOf(paris, home.asPeer(), /no Peer/), { status: 'False' });
});

await t.test('the server accepts the example', async (t) => {
  const text = readFileSync(inProject('deploy/sites/example.yaml'), 'utf8');
  for (const object of parseAllDocuments(text).map((each) => each.toJS())) {
    await home.plane.apply(object);
    if (object.kind === 'Namespace') continue;
    const { conditions } = await home.statusOf(object);
    t.notMatch(JSON.stringify(conditions), 'Invalid', object.kind);
  }
});
