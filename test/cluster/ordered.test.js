// The ordered kinds through the API server, with their own CRDs and the chart's permissions.
import { readdirSync, readFileSync } from 'node:fs';

import { parseAllDocuments } from 'yaml';

import { ApiClient } from '../../dist/source/kube/client.js';
import { Reflector } from '../../dist/source/kube/reflector.js';
import { SERVICES } from '../../dist/source/kube/resources.js';
import { bitfence, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import {
  accessPolicy,
  adminPolicy,
  app,
  audited,
  clusterPolicy,
  isolating,
  namespace,
  service,
  workload,
} from '../support/objects.js';
import { Cluster, OUTSIDE } from './support/cluster.js';
import { pathOf } from './support/control-plane.js';
import { inProject } from './support/daemon.js';
import { CONTROLLER, runPod } from './support/workloads.js';

const cluster = await Cluster.start(t, {
  values: ['site.location=eu-west', 'site.attributes.provider=aws'],
});
const { plane, nodes } = cluster;
const objectsIn = (path) =>
  parseAllDocuments(readFileSync(inProject(path), 'utf8')).map((each) => each.toJS());
const EVERYONE = { namespaces: {} };
const pods = (name) => ({ pods: { namespaceSelector: {}, ...app(name) } });
const VIPS = ['10.96.0.10', 'fd00:96::10'];

const server = await cluster.addPod('server', 1);
const client = await cluster.addPod('client', 2, { serviceAccountName: 'robot' });
await runPod(nodes[1], CONTROLLER);

const rows = (expected, from, to, port, via) =>
  [0, 1].map((family) => [
    expected,
    from[family],
    to[family],
    `tcp/${port}`,
    { via: via?.[family] },
  ]);
const toServer = (expected, port, via) =>
  rows(expected, client.addresses, server.addresses, port, via);
async function apply(...objects) {
  const stored = await plane.apply(...objects);
  await cluster.settle();
  return stored;
}

async function statusOf(object) {
  let stored;
  await until('the status is current', async () => {
    stored = await plane.json('GET', pathOf(object));
    return stored.status?.observedGeneration === stored.metadata.generation;
  });
  return stored.status;
}

const definitionsIn = (folder) =>
  readdirSync(inProject(folder))
    .filter((name) => name.endsWith('.yaml'))
    .flatMap((name) => objectsIn(`${folder}/${name}`));
const CURRENT = definitionsIn('build/tools/crds');
const [OLDER] = definitionsIn('build/tools/crds/older');

async function define(...kinds) {
  for (const { metadata, spec, ...kind } of kinds) {
    const { name, annotations } = metadata;
    await plane.apply({ ...kind, status: undefined, metadata: { name, annotations }, spec });
    for (const { name, served } of spec.versions) {
      const path = `/apis/${spec.group}/${name}/${spec.names.plural}`;
      const status = served ? 200 : 404;
      await until(path, async () => (await plane.send('GET', path)).status === status);
    }
  }
}

await t.test('a ClusterNetworkPolicy stays in force while its versions change', async (t) => {
  const [node] = nodes;
  const current = CURRENT.find(({ metadata }) => metadata.name === OLDER.metadata.name);
  const future = { ...current.spec.versions.at(-1), name: 'v1', storage: false };
  const serving = (...names) => {
    const versions = [...current.spec.versions, future].map((version) => ({
      ...version,
      served: names.includes(version.name),
    }));
    return { ...current, spec: { ...current.spec, versions } };
  };
  const denying = (version, port) => ({
    ...clusterPolicy('lasting', {
      tier: 'Admin',
      priority: 1,
      subject: pods('server'),
      ingress: [80, port].map((number) => ({
        action: 'Deny',
        from: [EVERYONE],
        protocols: [{ tcp: { destinationPort: { number } } }],
      })),
    }),
    apiVersion: `policy.networking.k8s.io/${version}`,
  });
  const problems = async () => (await node.json('status')).problems.map(({ message }) => message);
  // An agent logs every change that it applies, so a removal and a return would log two.
  const changes = () => node.agent.output.match(/applied changes/g)?.length ?? 0;
  const edit = async (version, port) => {
    const before = changes();
    await plane.apply(denying(version, port));
    await until(`the edit in ${version} is applied`, () => changes() > before);
  };

  await define(OLDER);
  await edit('v1alpha2', 81);
  await cluster.check(t, [...toServer('drop', 81), ...toServer('pass', 82)]);

  const before = changes();
  await define(current);
  await edit('v1beta1', 82);
  await define(serving('v1beta1'));
  await edit('v1beta1', 83);
  await define(serving('v1'));
  // The server keeps serving a watch of the old version for some seconds.
  await until('it is reported', async () => (await problems()).length > 0);
  await edit('v1', 81);
  t.equal(changes() - before, 3, 'nothing changed but the edits');
  await cluster.check(t, [...toServer('drop', 81), ...toServer('pass', 83)]);
  t.notMatch(node.agent.output, /cannot follow/);

  const UNKNOWN = /clusternetworkpolicies are served only as policy.networking.k8s.io\/v1, which/;
  t.match(await problems(), [UNKNOWN]);
  t.equal(await node.metric('bitfence_problems'), 1);
  t.match(await bitfence(['check', `--kubeconfig=${plane.kubeconfig}`]), { stdout: UNKNOWN });

  await define(serving('v1alpha2', 'v1beta1'));
  await until('the report ends', async () => (await node.metric('bitfence_problems')) === 0);
  await plane.delete(denying('v1beta1'));
});

await t.test('a quiet server causes no error and no list', async (t) => {
  const client = await ApiClient.create(plane, 25_000);
  const stream = t.capture(client, 'stream', client.stream);
  const health = [];
  const watch = new Reflector(client, SERVICES, {
    read: () => true,
    onChanges: () => {},
    onHealth: (failure) => health.push(failure),
  });
  const stop = new AbortController();
  const ended = watch.run(stop.signal);
  await until('two watches have ended', () => stream.calls.length > 2);
  stop.abort();
  await ended;
  t.same([health, watch.lists], [[], 1]);
});

await t.test('the upstream kinds work once they are installed, tier by tier', async (t) => {
  await define(...CURRENT);
  const on = (number) => [{ tcp: { destinationPort: { number } } }];
  const policies = [
    clusterPolicy('first', {
      tier: 'Admin',
      priority: 1,
      subject: pods('server'),
      ingress: [
        { action: 'Deny', from: [EVERYONE], protocols: on(81) },
        { action: 'Pass', from: [EVERYONE], protocols: on(82) },
      ],
    }),
    adminPolicy('second', {
      priority: 2,
      subject: pods('server'),
      ingress: [
        { action: 'Allow', from: [pods('client')], ports: [{ portRange: { start: 80, end: 82 } }] },
      ],
    }),
    {
      ...adminPolicy('default', {
        subject: pods('server'),
        ingress: [{ action: 'Deny', from: [EVERYONE] }],
      }),
      kind: 'BaselineAdminNetworkPolicy',
    },
  ];
  await apply(...policies);
  await cluster.check(t, [
    ...toServer('pass', 80),
    ...[81, 82, 83].flatMap((port) => toServer('drop', port)),
  ]);

  const tenants = isolating('server', { ingress: [{}] });
  await apply(audited(tenants));
  await cluster.check(t, toServer('drop', 82));
  await apply(tenants);
  await cluster.check(t, [...toServer('drop', 81), ...toServer('pass', 82)]);
  await plane.delete(tenants, ...policies);
});

await t.test('node peers follow labels, and domain names are accepted', async (t) => {
  const policy = clusterPolicy('egress', {
    tier: 'Baseline',
    priority: 1,
    subject: pods('client'),
    egress: [
      { action: 'Accept', to: [{ domainNames: ['example.com'] }] },
      { action: 'Deny', to: [{ nodes: { matchLabels: { role: 'edge' } } }] },
    ],
  });
  await apply(policy);
  t.notMatch(nodes[1].agent.output, /domainNames/, 'there is no warning');
  await cluster.check(t, rows('pass', client.addresses, nodes[0].addresses, 22));
  await plane.patch('/api/v1/nodes/node-1', { metadata: { labels: { role: 'edge' } } });
  await until('the node is denied', async () =>
    (await nodes[1].exec('maps', 'classes')).output.includes('(node-1)'),
  );
  // A row is written before it is in force.
  await cluster.settle([nodes[1]]);
  await cluster.check(t, rows('drop', client.addresses, nodes[0].addresses, 22));
  await plane.delete(policy);
});

await t.test('a Pass by domain name denies everything, and is an error', async (t) => {
  const policy = adminPolicy('by-name', {
    priority: 1,
    subject: pods('client'),
    egress: [{ action: 'Pass', to: [{ domainNames: ['example.com'] }] }],
  });
  t.match(await plane.eventOn((await apply(policy)).metadata), { note: /denies everything/ });
  await cluster.check(t, toServer('drop', 80));
  t.match(await bitfence(['check', `--kubeconfig=${plane.kubeconfig}`]), {
    status: 2,
    stdout: /^error: AdminNetworkPolicy by-name: spec.egress\[0\].to\[0\].domainNames/m,
  });
  await plane.delete(policy);
});

const trusted = {
  'k8s:sa': 'robot',
  'site:location': 'eu-west',
  'cl:site:provider': 'aws',
  'k8s:container-image': 'example.com/app',
};
const guard = (rule) =>
  accessPolicy('guard', {
    subject: { workloads: { matchLabels: { 'service:name': 'front' } } },
    ingress: { rules: [{ action: 'Allow', ports: [{ port: 80 }], ...rule }] },
  });

await t.test(
  "an AccessPolicy uses the chart's site and the Services, and has a status",
  async (t) => {
    await apply(guard({ peers: [{ workloads: { matchLabels: trusted } }] }));
    await cluster.check(t, toServer('pass', 81));
    await cluster.addService(
      service('front', VIPS, [[80, 80]], { selector: { app: 'server' } }),
      server.addresses,
    );
    await cluster.settle();
    await cluster.check(t, [
      ...toServer('pass', 80, VIPS),
      ...toServer('drop', 81),
      ...rows('drop', OUTSIDE, server.addresses, 80),
    ]);

    t.match(await statusOf(guard()), { conditions: [{ type: 'Ready', status: 'True' }] });
    const table = await plane.json('GET', pathOf(guard()), undefined, {
      accept: 'application/json;as=Table;v=v1;g=meta.k8s.io',
    });
    t.match(table.rows[0].cells, [
      'guard',
      1000,
      'Enforce',
      'Ready',
      String,
      'Enforcing 2 ingress and 0 egress rules',
    ]);
    t.match(
      await nodes[0].exec('explain', '--from=default/client', '--to=default/server', '--port=80'),
      { output: /^ALLOW[^]*cl:site:provider +aws/ },
    );
  },
);

await t.test(
  'the server refuses what its schema can, and a stored typo widens no access',
  async (t) => {
    const naming = (action, ...domainNames) =>
      accessPolicy('names', {
        subject: workload('nobody'),
        egress: { rules: [{ action, peers: [{ cidrs: ['192.0.2.0/24'] }, { domainNames }] }] },
      });
    for (const [object, message] of [
      [naming('Deny', 'example.com'), /peers\[1\].domainNames: Too many/],
      [naming('Pass', 'example.com'), /peers\[1\].domainNames: Too many/],
      [naming('Allow', 'example.com', '203.0.113.11'), /domainNames\[1\].*should match/],
      [naming('Allow', `${'a'.repeat(64)}.example.com`), /should match/],
      [guard({ peers: [{ domainNames: ['example.com'] }] }), /domainNames: Too many/],
      [guard({ action: 'Accept' }), /Unsupported value/],
      [guard({ peers: [] }), /at least 1 items/],
      [guard({ peers: [{ cidrs: ['nonsense'] }] }), /must be of type cidr/],
      [guard({ ports: [{ port: 70000 }] }), /65535/],
      [accessPolicy('nodes', { subject: { nodes: {} }, egress: {} }), /ingress only/],
    ]) {
      await t.rejects(plane.apply(object), message, String(message));
    }
    const valid = naming('Log', '*.Example.com.', '_sip._tcp.3com.xn--p1ai', 'intranet');
    await t.resolves(plane.apply(valid));
    await plane.delete(valid);

    const good = await plane.json('GET', pathOf(guard()));
    await plane.json('PUT', pathOf(guard()), { ...good, spec: guard({ peers: null }).spec });
    t.match(await statusOf(guard()), { state: 'Error' }, 'a blank list of peers is not pruned');
    const { metadata } = await plane.json('PUT', pathOf(guard()), {
      ...(await plane.json('GET', pathOf(guard()))),
      spec: guard({ peer: [workload('client')] }).spec,
    });
    t.match(await statusOf(guard()), {
      state: 'Error',
      description: /last good version stays: spec.ingress.rules\[0\].peer: unknown field/,
    });
    t.match(await plane.eventOn(metadata), { reason: 'Invalid' });
    await nodes[0].agent.stop('SIGTERM');
    await nodes[0].startAgent();
    await cluster.check(t, [
      ...toServer('pass', 80),
      ...rows('drop', OUTSIDE, server.addresses, 80),
    ]);
    await plane.delete(guard());
  },
);

await t.test('a policy applies to a pod that starts just after it', async (t) => {
  const policy = accessPolicy('late', { subject: workload('late'), egress: {} });
  await plane.apply(policy);
  const late = await cluster.schedule('late', 1);
  await cluster.connect(late);
  await cluster.check(t, rows('drop', late.addresses, OUTSIDE, 80));
  await plane.delete(policy);
});

await t.test('nodes that deny everything stay in their cluster', async (t) => {
  const policy = accessPolicy('nodes', { subject: { nodes: {} }, ingress: {} });
  await apply(policy);
  await nodes[0].agent.stop('SIGTERM');
  await nodes[0].startAgent();
  await cluster.settle();
  await cluster.check(t, [
    ...rows('drop', OUTSIDE, nodes[0].addresses, 10250),
    ...rows('pass', nodes[1].addresses, nodes[0].addresses, 10250),
    ...rows('pass', client.addresses, nodes[0].addresses, 10250),
    ['pass', '10.0.0.254', nodes[0].addresses[0], 'tcp/10250'],
    ...toServer('pass', 80, VIPS),
  ]);
  await plane.delete(policy);
});

await t.test('the server accepts the examples', async (t) => {
  await plane.apply(namespace('payments'));
  for (const name of ['access-policies.yaml', 'address-groups.yaml', 'cluster-policies.yaml'])
    await t.resolves(plane.apply(...objectsIn(`examples/${name}`)), name);
});
