// Each trial runs under one allowed and two denied streams, of both open and new flows.
import { join } from 'node:path';

import { Pins } from '../../dist/dataplane/pins/pins.js';
import { until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { nft } from '../support/lab.js';
import { app, block, isolating, service, tcp, udp } from '../support/objects.js';
import { throughout } from '../support/streams.js';
import { Cluster } from './support/cluster.js';
import { API } from './support/control-plane.js';

const cluster = await Cluster.start(t, {
  values: ['mapSizes.ports=64', 'extraEnv=[{"name":"BITFENCE_API_TIMEOUT","value":"3"}]'],
});
const { plane } = cluster;
const [node] = cluster.nodes;
const add = async (...args) => (await cluster.addPod(...args)).addresses;
const [client, api, db, stranger] = [
  await add('client', 1),
  await add('api', 1),
  await add('db', 1),
  await add('stranger', 2),
];

await cluster.addService(service('api', ['10.96.0.10', 'fd00:96::10'], [[53, 5001]]), api);
await cluster.addService(service('db', ['10.96.0.11', 'fd00:96::11'], [[53, 5002]]), db);
const apiPolicy = (...more) => isolating('api', { ingress: [{ from: [app('client')] }, ...more] });
await plane.apply(
  isolating('client', { ingress: [], egress: [{ to: [app('api')] }] }),
  apiPolicy(),
);
await cluster.settle();

const STREAMS = [
  {
    name: 'allowed',
    expected: 'pass',
    source: client[0],
    address: '10.96.0.10',
    port: 53,
    receiver: api[0],
    targetPort: 5001,
  },
  {
    name: 'denied egress',
    expected: 'drop',
    source: client[1],
    address: 'fd00:96::11',
    port: 53,
    receiver: db[1],
    targetPort: 5002,
  },
  { name: 'denied ingress', expected: 'drop', source: stranger[0], address: api[0], port: 5003 },
];
const trial = (name, action) =>
  t.test(name, (t) => throughout(t, cluster, STREAMS, () => action(t)));

const pins = new Pins(join(node.path('/sys/fs/bpf'), 'bitfence'));
const maps = pins.open();

let lastPort = 6000;

/** Opens a port that was closed, and closes the one that the last edit opened. */
const edit = () => plane.apply(apiPolicy({ from: [app('stranger')], ports: [tcp(++lastPort)] }));

async function checkEdit(t) {
  await cluster.settle([node]);
  await cluster.check(t, [
    ['pass', stranger[0], api[0], `tcp/${lastPort}`],
    ['drop', stranger[0], api[0], `tcp/${lastPort - 1}`],
  ]);
}

const idleSecondsOf = (resource) =>
  node.metric(`bitfence_api_silence_seconds{resource="${resource}"}`);

/** Silently drops packets to the API server. Returns a function that ends the outage. */
function cutOff() {
  nft(
    `table inet cut { chain out { type filter hook postrouting priority 0; tcp dport ${API.port} drop; }; chain in { type filter hook prerouting priority -300; tcp sport ${API.port} drop; }; }`,
    node.name,
  );
  return async () => {
    nft('delete table inet cut', node.name);
    // A new pod needs these watches, and their backoff can be longer than the pod may wait.
    for (const resource of ['pods', 'networkpolicies'])
      await until(
        `the agent hears of ${resource}`,
        async () => (await idleSecondsOf(resource)) < 3,
      );
  };
}

const hasLogged = (pattern) =>
  until(`the agent logs ${pattern}`, () => pattern.test(node.agent.output));

await trial('SIGKILL in the middle of an update', async (t) => {
  const rowsBefore = await maps.cidrs.count();
  let isCaught = false;
  for (let attempt = 1; attempt <= 20 && !isCaught; attempt++) {
    const from = Array.from({ length: 15_000 }, (_, n) =>
      block(`172.${15 + attempt}.${n >> 7}.${2 * (n & 127)}/32`),
    );
    const big = isolating('api', { ingress: [{ from }] }, 'big');
    const [epoch, sets] = [maps.epoch.get(0), await maps.ruleSets.count()];
    const applied = plane.apply(big);
    // The count returns to its old value after the update, so only the epoch reveals an update that
    // the polling missed.
    const isUntouched = async () =>
      (await maps.ruleSets.count()) === sets && maps.epoch.get(0) === epoch;
    for (let polls = 0; polls < 1e6 && (await isUntouched()); polls++);
    await node.agent.stop();
    isCaught = maps.epoch.get(0) === epoch && (await maps.ruleSets.count()) > sets;
    await applied;
    await plane.delete(big);
    await node.startAgent();
  }
  t.ok(isCaught, 'it died with rows written and not yet in force');
  t.equal(await maps.cidrs.count(), rowsBefore, 'the next agent sweeps them');
  t.equal(await maps.ruleSets.count(), 3, 'and keeps only the rule sets in use');
  await edit();
  await checkEdit(t);
});

await trial('a restart, with an edit in between and one after', async (t) => {
  t.equal(await node.agent.stop('SIGTERM'), 0);
  await edit();
  await node.startAgent();
  await checkEdit(t);
  await edit();
  await checkEdit(t);
});

await trial('a second agent on the same pins', async (t) => {
  t.match(await node.exec('agent', '--admin-listen', '127.0.0.1:9642'), {
    status: 2,
    output: /an agent is running/,
  });
  t.equal(await node.probe(), 200);
});

await trial('the API server down at start', async (t) => {
  await node.agent.stop();
  await edit();
  await plane.server.stop();
  const epoch = maps.epoch.get(0);
  await node.startAgent({ wait: false });
  await hasLogged(/waiting for pods[^]*waiting for pods/);
  t.same(
    [await node.probe('livenessProbe'), await node.probe()],
    [200, 503],
    'it is alive, and not ready',
  );
  t.equal(maps.epoch.get(0), epoch, 'and changes nothing');
  await plane.startServer();
  await node.untilReady();
  await checkEdit(t);
});

await trial('one kind that cannot be listed at start', async (t) => {
  const path = '/apis/rbac.authorization.k8s.io/v1/clusterroles/bitfence';
  const { rules } = await plane.json('GET', path);
  await node.agent.stop();
  await plane.patch(path, {
    rules: rules.filter(({ resources }) => !resources.includes('networkpolicies')),
  });
  await node.startAgent({ wait: false });
  await hasLogged(/(waiting for networkpolicies: 403[^]*){3}/);
  t.equal(await node.probe(), 503);
  await plane.patch(path, { rules });
  await node.untilReady();
});

await trial('the API server cut off in silence', async (t) => {
  const mend = cutOff();
  await edit();
  await until('the agent notices', async () => (await idleSecondsOf('networkpolicies')) > 7);
  t.match((await node.json('status')).problems, [{ message: /^cannot follow \w+: no answer/ }]);
  t.equal(await node.probe(), 200, 'it stays ready: the kernel still enforces');
  await mend();
  await checkEdit(t);
});

await trial('a watch that expires, with a deletion that it missed', async (t) => {
  const doomed = isolating('api', { ingress: [{ ports: [tcp(7000)] }] }, 'doomed');
  await plane.apply(doomed);
  await cluster.settle([node]);
  await cluster.check(t, [['pass', stranger[0], api[0], 'tcp/7000']]);

  const mend = cutOff();
  await plane.delete(doomed);
  await edit();
  // A server that has just started knows no earlier resource versions.
  await plane.server.stop();
  await plane.startServer();
  const lists = () => node.metric('bitfence_api_lists_total{resource="networkpolicies"}');
  const before = await lists();
  await mend();
  await checkEdit(t);
  t.ok((await lists()) > before, 'it listed again');
  await cluster.check(t, [['drop', stranger[0], api[0], 'tcp/7000']]);
});

await trial('a token that is replaced and revoked', async (t) => {
  const secret = {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { namespace: 'kube-system', name: 'binding' },
  };
  await plane.apply(secret);
  const first = await plane.tokenOf('kube-system', 'bitfence', {
    apiVersion: 'v1',
    kind: 'Secret',
    name: 'binding',
  });
  node.setToken(first);
  await node.agent.stop();
  await node.startAgent();

  node.setToken(await plane.tokenOf('kube-system', 'bitfence'));
  await plane.delete(secret);
  await until(
    'the first is refused',
    async () =>
      (await plane.send('GET', '/api/v1/nodes', undefined, { token: first })).status === 401,
  );
  const mend = cutOff();
  await until('its watches have ended', async () => (await idleSecondsOf('networkpolicies')) > 4);
  await edit();
  await mend();
  await checkEdit(t);
  t.notMatch(node.agent.output, /: 401 /);
});

await trial('a full map', async (t) => {
  const ports = Array.from({ length: 100 }, (_, n) => udp(5003 + 2 * n));
  const greedy = isolating('api', { ingress: [{ from: [app('stranger')], ports }] }, 'greedy');
  const { metadata } = await plane.apply(greedy);
  t.match(await plane.eventOn(metadata), {
    type: 'Warning',
    reason: 'NotEnforced',
    note: 'ingress of default/api keeps its last good rules: the ports map is full (64 rows), and namespace default takes the most',
  });
  t.equal(await node.metric('bitfence_map_capacity_rows{map="ports"}'), 64);
  t.equal(await node.metric('bitfence_map_rows{map="ports"}'), 1);
  await plane.delete(greedy);
  await edit();
  await checkEdit(t);
});

// The new pod gets its network before its status. The old pod's object may be deleted at any point.
for (const [name, order] of [
  ['heir', ['delete', 'schedule', 'connect', 'report']],
  ['heir', ['schedule', 'delete', 'connect', 'report']],
  ['heir', ['schedule', 'connect', 'delete', 'report']],
  ['heir', ['schedule', 'connect', 'report', 'delete']],
  ['old', ['delete', 'schedule', 'connect', 'report']],
]) {
  for (const [was, is] of [
    ['client', 'other'],
    ['other', 'client'],
  ]) {
    await trial(
      `an address passes from app=${was} to pod ${name} of app=${is}: ${order}`,
      async (t) => {
        const old = await cluster.addPod('old', 1, { labels: { app: was } });
        await node.deleteSandbox(old);
        let replacement;
        const steps = {
          delete: () => plane.delete(old.object),
          schedule: async () =>
            (replacement = await cluster.schedule(name, 1, { labels: { app: is } })),
          connect: () =>
            cluster.connect(
              replacement,
              old.result.ips.map(({ address }) => address),
            ),
          report: () => cluster.report(replacement),
        };
        const take = async (names) => {
          for (const step of names) await steps[step]();
        };
        const connected = order.indexOf('connect') + 1;
        await take(order.slice(0, connected));
        t.same(replacement.addresses, old.addresses);

        const [source] = replacement.addresses;
        const [asPeer, asSubject] = is === 'client' ? ['pass', 'drop'] : ['drop', 'pass'];
        const own = [
          { name: 'as a peer', expected: asPeer, source, address: api[0], port: 5004 },
          { name: 'as a subject', expected: asSubject, source, address: db[0], port: 5005 },
        ];
        await throughout(t, cluster, own, () => take(order.slice(connected)));
        await node.deleteSandbox(replacement);
        await plane.delete(replacement.object);
      },
    );
  }
}
