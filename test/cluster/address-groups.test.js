// AddressGroups and the peer apiServer, with the real API server and the chart's permissions.
import { randomBytes } from 'node:crypto';

import { addressGroup, API_SERVER, groups, listed, scattered } from '../support/address-groups.js';
import { bitfence, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { ListServer } from '../support/list-server.js';
import { accessPolicy, namespace, tcp, workload } from '../support/objects.js';
import { Cluster, OUTSIDE } from './support/cluster.js';
import { API, pathOf } from './support/control-plane.js';
import {
  conditionOn,
  CONTROLLER,
  killLeader,
  LONG_LEASE,
  runPod,
  untilLeading,
  untilSeen,
} from './support/workloads.js';

const cluster = await Cluster.start(t, { values: ['geoblocking.configMaps={partners}'] });
const { plane, nodes } = cluster;
const [node] = nodes;
const server = await ListServer.start(t, API.address);
const web = await cluster.addPod('web', 1);
const startController = () => runPod(nodes[1], CONTROLLER, LONG_LEASE);
let controller = await startController();

const egress = (defaultAction, ...rules) =>
  accessPolicy('web', { subject: workload('web'), egress: { defaultAction, rules } });
const outside = (t, ...expected) =>
  cluster.check(
    t,
    expected.map((each, family) => [each, web.addresses[family], OUTSIDE[family], 'tcp/80']),
  );
const untilRule = (pattern) =>
  untilSeen(`the node has ${pattern}`, async () =>
    pattern.test((await node.exec('maps', 'rule_sets')).output),
  )
    // A row is written before it is in force.
    .then(() => cluster.settle([node]));
const untilReadiness = (status) =>
  until(`/readyz is ${status}`, async () => (await node.get('/readyz')).status === status);

await t.test("apiServer is the Service's backend, on its port alone", async (t) => {
  const HTTP = new URL('support/http.js', import.meta.url);
  // The API server answers plain HTTP with an error, which proves that it was reached.
  const answer = async () =>
    (await cluster.call(web.addresses[0], HTTP, 'get', `http://${API.clusterIP}:443/`)).status;
  await plane.apply(egress('Deny', { action: 'Allow', peers: [API_SERVER], ports: [tcp(443)] }));
  await cluster.settle([node]);
  t.equal(await answer(), 400);
  await plane.apply(egress('Deny', { action: 'Allow', peers: [API_SERVER] }));
  await cluster.settle([node]);
  t.equal(await answer(), 400);
  await cluster.check(t, [['drop', web.addresses[0], API.address, 'tcp/22']]);

  await plane.apply(egress('Allow', { action: 'Deny', peers: [API_SERVER] }));
  await cluster.settle([node]);
  t.not(await answer(), 400);
  await cluster.check(t, [['pass', web.addresses[0], API.address, 'tcp/22']]);
});

const denying = egress('Allow', { action: 'Deny', peers: [groups('partners')], ports: [tcp(80)] });
const [GROUP] = listed('partners', []);

await t.test('a group from a ConfigMap', async (t) => {
  await plane.apply(denying);
  const missing = await conditionOn(plane, denying, 'AddressGroupsLoaded', 'NotLoaded');
  t.match(missing, { state: 'Error', message: /rules\[0\]: there is no AddressGroup "partners"/ });
  await untilReadiness(503);
  await cluster.settle([node]);
  await outside(t, 'drop', 'drop');

  await plane.apply(...listed('partners', [OUTSIDE[0]]));
  t.match(await conditionOn(plane, denying, 'AddressGroupsLoaded', 'Loaded'), { state: 'Ready' });
  await untilRule(/partners \(1 prefix\)/);
  await untilReadiness(200);
  await outside(t, 'drop', 'pass');

  await plane.apply(...listed('partners', [OUTSIDE[1], 'typo']));
  await conditionOn(plane, GROUP, 'Loaded', 'NotLoaded', /data.list: list line 2: .* stays$/);
  t.match(await conditionOn(plane, denying, 'AddressGroupsLoaded', 'Stale'), { state: 'Warning' });

  await plane.apply(namespace('tenant'), ...listed('partners', [OUTSIDE[1]], 'tenant'));
  await conditionOn(plane, GROUP, 'Loaded', 'NotLoaded', /not in a namespace for lists/);
  const { configMap } = GROUP.spec;
  await plane.apply(addressGroup('partners', { configMap: { ...configMap, name: 'other' } }));
  await conditionOn(plane, GROUP, 'Loaded', 'NotLoaded', /geoblocking.configMaps/);
  await plane.apply(addressGroup('partners', { configMap, service: ['S3'] }));
  await conditionOn(plane, GROUP, 'Loaded', 'Invalid', /spec.service: unknown field/);

  await node.agent.stop('SIGTERM');
  await node.exec('detach');
  await node.startAgent();
  await outside(t, 'drop', 'pass');
  await t.rejects(plane.apply(addressGroup('empty', {})), /exactly one of configMap, feed/);
});

await t.test('the controller alone downloads a feed, up to the limits', async (t) => {
  const ipv6 = () => `2001:db8:1:${randomBytes(10).toString('hex').match(/.{4}/g).join(':')}`;
  const list = [OUTSIDE[1], ...scattered(14_999), ...Array.from({ length: 35_000 }, ipv6)];
  const url = server.publish('/feed', list.join('\n'));
  await plane.apply(addressGroup('partners', { feed: { url } }));
  await conditionOn(plane, GROUP, 'Loaded', 'Loaded', /^50000 prefixes$/);
  await untilRule(/partners \(50000 prefixes\)/);
  await outside(t, 'pass', 'drop');
  const explain = ['explain', '--from=default/web', `--to=${OUTSIDE[1]}`, '--port=80'];
  t.match(bitfence([...explain, `--kubeconfig=${plane.kubeconfig}`]), {
    stdout: /^DENY/,
    stderr: /^$/,
  });

  const versionOf = async () => (await plane.json('GET', pathOf(GROUP))).metadata.resourceVersion;
  const before = await versionOf();
  await killLeader(plane, controller);
  controller = await startController();
  await untilLeading(controller);
  // The groups are handled in order, so the new leader has then seen the first one.
  const marker = addressGroup('zzz', { configMap: GROUP.spec.configMap });
  await plane.apply(marker);
  await conditionOn(plane, marker, 'Loaded', 'NotLoaded');
  t.equal(await versionOf(), before, 'a new leader has nothing to write');
  t.same(server.statuses('/feed'), [200]);
});
