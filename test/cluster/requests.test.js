// RequestPolicy through the API server, with the controller and ip-auth under the chart's
// permissions.
import { readFileSync } from 'node:fs';

import { parse } from 'yaml';

import { bitfence, until } from '../support/agent.js';
import { ask } from '../support/authz.js';
import { keySet, newKey } from '../support/identity.js';
import t from '../support/isolated-tap.js';
import { geo, namespace, policy, requestPolicy, workload } from '../support/objects.js';
import { Cluster, OUTSIDE } from './support/cluster.js';
import { API, pathOf } from './support/control-plane.js';
import { inProject } from './support/daemon.js';
import {
  gatewayService,
  istiod,
  mesh,
  POLICY as CUSTOM,
  conflictingPolicy,
} from './support/istio.js';
import {
  conditionOn,
  CONTROLLER,
  definitionOf,
  LONG_LEASE,
  named,
  resync,
  runPod,
} from './support/workloads.js';

const PROXY = `http://${API.address}:3128`;
const IP_AUTH = named('apps/v1', 'Deployment', 'kube-system', 'ip-auth');

const cluster = await Cluster.start(t, {
  values: [
    'site.name=paris',
    `proxy.httpProxy=${PROXY}`,
    'geoblocking.namespaces={kube-system,default}',
    'ipAuth.flags={--trusted-hops=1}',
  ],
});
const { plane, nodes } = cluster;
const friend = await cluster.addPod('friend', 1);
await runPod(nodes[0], CONTROLLER, LONG_LEASE);
/** Where a Deployment's pod would be: on the first node, with the labels of its template. */
async function placeFor(deployment) {
  const { labels } = (await read(deployment)).spec.template.metadata;
  return cluster.addPod(`kube-system/${deployment.metadata.name}`, 1, { labels });
}
const key = await newKey('one');

const read = (object) => plane.json('GET', pathOf(object)).catch(() => undefined);
const command = (...args) => bitfence([...args, '--kubeconfig', plane.kubeconfig]);
const app = (rules, more) =>
  requestPolicy('app', { hosts: ['app.example.com'], authorization: { rules }, ...more });
const local = {
  workloads: { matchLabels: { ...workload('friend').workloads.matchLabels, 'site:name': 'paris' } },
};
const RULES = [
  { action: 'Allow', principal: local },
  { action: 'Allow', principal: { headers: [{ name: 'x-team', values: ['red'] }] } },
];

async function untilCondition(type, reason, object = app(), message = undefined) {
  await resync(plane, object);
  return conditionOn(plane, object, type, reason, message);
}

const untilGateway = (reason, message) =>
  untilCondition('GatewayProtected', reason, app(), message);

async function statusFor(client, ...headers) {
  const answer = await ask(8000, [`x-forwarded-for: ${client}, 198.51.100.1`, ...headers], {
    host: place.addresses[0],
  }).catch(() => ({}));
  return answer.status;
}

let ipAuth, place;
const startIpAuth = (flags) => runPod(nodes[0], IP_AUTH, flags, place.netns);

await t.test(
  'a RequestPolicy alone deploys ip-auth, which watches pods and keys as it needs them',
  async (t) => {
    await plane.apply(app(RULES));
    t.match(await untilCondition('AuthorizerReady', 'Unavailable'), { state: 'Processing' });
    t.same((await read(IP_AUTH)).spec.template.spec.containers[0].env, [
      { name: 'HTTP_PROXY', value: PROXY },
      { name: 'NO_PROXY', value: `${API.clusterIP},.svc,.cluster.local` },
    ]);
    place = await placeFor(IP_AUTH);
    ipAuth = await startIpAuth();
    await plane.setStatus(IP_AUTH, { replicas: 1, readyReplicas: 1, availableReplicas: 1 });
    t.match(await untilCondition('Ready', 'Accepted'), {
      state: 'Ready',
      description: 'Guarding app.example.com',
    });
    await until('the pod is let in', async () => (await statusFor(friend.addresses[0])) === 200);
    t.equal(await statusFor(OUTSIDE[0]), 403);

    await plane.apply(
      { ...named('v1', 'ConfigMap', 'kube-system', 'keys'), data: { 'keys.json': keySet(key) } },
      app(RULES, {
        jwt: { providers: [{ name: 'id', localJWKS: { valueRef: { name: 'keys' } } }] },
      }),
    );
    await until('a token is needed', async () => (await statusFor(friend.addresses[0])) === 401);
    const token = `authorization: Bearer ${await key.sign()}`;
    await until(
      'a good one does',
      async () => (await statusFor(friend.addresses[0], token)) === 200,
    );
    t.match(
      command(
        'explain',
        '--from=default/friend',
        '--url=http://app.example.com',
        '-H',
        token,
        '--site-name=paris',
        '--geoblocking-namespace=kube-system',
      ),
      { status: 0, stdout: /allowed by RequestPolicy app authorization.rules\[0\]/ },
    );
  },
);

await t.test(
  'cel is refused, and a stored typo widens no access, even for a new pod',
  async (t) => {
    await t.rejects(plane.apply(app([{ ...RULES[0], cel: 'true' }])), /cel is not supported/);
    await plane.apply(app(RULES));
    await untilCondition('Accepted', 'Accepted');
    await plane.apply(
      app([{ action: 'Allow', principal: { clientCIDRs: ['0.0.0.0/0'], header: [] } }]),
    );
    t.match(await untilCondition('Accepted', 'Invalid'), {
      state: 'Error',
      description: /last good version stays: .*principal.header: unknown field/,
    });
    await ipAuth.stop('SIGKILL');
    ipAuth = await startIpAuth();
    await until(
      'the last good version is in force',
      async () => (await statusFor(friend.addresses[0])) === 200,
    );
    t.equal(await statusFor(OUTSIDE[0]), 403);
    await plane.apply(app(RULES));
  },
);

await t.test('a second policy for a host reports that it does not own the host', async (t) => {
  const second = requestPolicy('second', { hosts: ['APP.example.com'] });
  await plane.apply(second);
  t.match(await untilCondition('HostsOwned', 'Conflict', second), {
    state: 'Error',
    description: /which RequestPolicy app has/,
  });
  t.equal(await statusFor(OUTSIDE[0]), 403);
  await plane.delete(second);
});

await t.test('under default-deny', async (t) => {
  const shipped = await read(
    named('networking.k8s.io/v1', 'NetworkPolicy', 'kube-system', 'bitfence'),
  );
  const denyAll = policy('kube-system/deny-all', {
    podSelector: {},
    policyTypes: ['Ingress', 'Egress'],
  });
  await plane.apply(denyAll);
  const [other, standbys] = [
    await cluster.addPod('kube-system/other', 1),
    await placeFor(CONTROLLER),
  ];
  const shortTimeout = ['--api-timeout=5'];
  const standby = await runPod(nodes[0], CONTROLLER, shortTimeout, standbys.netns);
  await ipAuth.stop();
  ipAuth = await startIpAuth(shortTimeout);
  t.teardown(() => standby.stop());
  const slice = named('discovery.k8s.io/v1', 'EndpointSlice', 'kube-system', 'ip-auth');
  // A node reaches its own pods whatever the policy, as its kubelet does.
  const probe = async ({ addresses }, port, path) =>
    (await nodes[0].fetch(`http://${addresses[0]}:${port}${path}`)).status;
  const untilReadiness = (status) =>
    until(
      `both answer ${status}`,
      async () =>
        (await probe(standbys, 9643, '/readyz')) === status &&
        (await probe(place, 9642, '/readyz?include=api')) === status,
    );

  await t.test("the chart's policy keeps the controller and ip-auth working", async (t) => {
    await untilReadiness(200);
    await cluster.check(t, [
      ['drop', friend.addresses[0], other.addresses[0], 'tcp/9643'],
      ['pass', OUTSIDE[0], standbys.addresses[0], 'tcp/9644'],
      ['pass', place.addresses[1], OUTSIDE[1], 'tcp/443'],
    ]);
    t.ok(await cluster.connects(friend.addresses[0], standbys.addresses[0], 9643, 'pass'));
    t.ok(await cluster.connects(friend.addresses[0], place.addresses[0], 9642, 'pass'));
    await plane.apply(app([RULES[1]]));
    await until('an edit arrives', async () => (await statusFor(friend.addresses[0])) === 403);
  });

  await t.test(
    "without that policy's egress rules, both report it, and ip-auth keeps serving",
    async (t) => {
      await plane.apply({
        ...slice,
        metadata: { ...slice.metadata, labels: { 'kubernetes.io/service-name': 'ip-auth' } },
        addressType: 'IPv4',
        endpoints: [{ addresses: [place.addresses[0]], conditions: { ready: true } }],
      });
      await plane.patch(pathOf(shipped), { spec: { egress: [] } });
      await untilReadiness(503);
      t.match(await untilCondition('AuthorizerReady', 'CutOff'), {
        state: 'Warning',
        description: `ip-auth at ${place.addresses[0]} is cut off from the API server`,
      });
      const [{ readinessProbe }] = (await read(IP_AUTH)).spec.template.spec.containers;
      t.equal(
        await probe(place, 9642, readinessProbe.httpGet.path),
        200,
        'it stays in its Service',
      );
      t.same([await statusFor(OUTSIDE[0], 'x-team: red'), await statusFor(OUTSIDE[0])], [200, 403]);
    },
  );

  await t.test('with the egress rules restored, both recover', async (t) => {
    await plane.patch(pathOf(shipped), { spec: shipped.spec });
    await plane.apply(app(RULES));
    await untilReadiness(200);
    await until('the edit arrives', async () => (await statusFor(friend.addresses[0])) === 200);
    t.match(await untilCondition('AuthorizerReady', 'Available'), { state: 'Ready' });
  });

  await t.test('a replica that the controller cannot reach is named', async (t) => {
    await ipAuth.stop('SIGKILL');
    t.match(await untilCondition('AuthorizerReady', 'NotAnswering'), {
      state: 'Warning',
      description: `ip-auth at ${place.addresses[0]} does not answer the controller on port 9642`,
    });
    ipAuth = await startIpAuth();
    await untilCondition('AuthorizerReady', 'Available');
  });
  await plane.delete(slice, denyAll);
});

const render = () => JSON.parse(command('render', 'istio', '-o', 'json').stdout).meshConfig;
const ISTIO_GATEWAY = named('networking.istio.io/v1', 'Gateway', 'default', 'front');
const API_GATEWAY = named('gateway.networking.k8s.io/v1', 'Gateway', 'istio-system', 'front');
const gatewaysOf = ({ apiVersion, metadata }) =>
  `/apis/${apiVersion}/namespaces/${metadata.namespace}/gateways`;

await t.test("the status names what Istio's provider lacks", async (t) => {
  const [own] = render().extensionProviders;
  const needed = own.envoyExtAuthzHttp.includeRequestHeadersInCheck;
  const declaring = (newer, includeHeadersInCheck, ...more) => {
    const lists = { includeRequestHeadersInCheck: newer, includeHeadersInCheck };
    const envoyExtAuthzHttp = { ...own.envoyExtAuthzHttp, ...lists };
    return mesh({ extensionProviders: [{ ...own, envoyExtAuthzHttp }, ...more] });
  };
  await plane.apply(
    namespace('istio-system'),
    ...[CUSTOM, ISTIO_GATEWAY, API_GATEWAY].map(definitionOf),
    gatewayService(),
  );

  t.comment('the deprecated list counts only while the newer one is empty');
  await plane.apply(declaring(['cookie'], needed));
  t.match(await untilGateway('NotDeclared', /needs x-envoy-external-address and x-forwarded-for/), {
    status: 'False',
  });
  await plane.apply(declaring(needed.slice(0, -1), needed));
  t.match(await untilCondition('ProviderComplete', 'Incomplete', app(), /needs x-team in/), {
    state: 'Error',
  });
  await plane.apply(declaring([], needed));
  await untilCondition('ProviderComplete', 'Complete');
  t.match(await untilGateway('PolicyApplied'), { state: 'Ready' });

  await plane.apply(declaring(['*']));
  t.match(await untilGateway('NotDeclared', /denies every request: .*"\*"/), { state: 'Error' });
  await plane.apply(declaring(needed, [], own));
  t.match(await untilGateway('NotDeclared', /denies every request: .*twice/), { state: 'Error' });
  await plane.apply(mesh({ extensionProviders: [own] }));
  await untilGateway('PolicyApplied');
});

await t.test('a second provider is a conflict, unless istiod allows it', async (t) => {
  await plane.apply(conflictingPolicy(), istiod('false'));
  t.match(await untilGateway('ProviderConflict'), {
    state: 'Error',
    description: /login and bitfence-geoblocking/,
  });
  t.match(command('render', 'istio'), { status: 2, stderr: /two providers on one workload/ });
  await plane.apply(istiod('true'));
  t.match(await untilGateway('PolicyApplied'), { state: 'Ready' });
  t.match(command('render', 'istio'), { status: 0 });

  const attached = conflictingPolicy({ targetRefs: [{ kind: 'Gateway', name: 'front' }] });
  await plane.apply(
    gatewayService({}, { 'gateway.networking.k8s.io/gateway-name': 'front' }),
    attached,
  );
  await plane.delete(istiod());
  t.match(await untilGateway('ProviderConflict'), { state: 'Error' }, 'by targetRefs too');
  await plane.delete(attached);
});

await t.test('the status names the ports that Istio does not ask about', async (t) => {
  const server = (number, protocol, tls) => ({ port: { number, protocol }, tls });
  const serving = (name, selector, ...servers) => ({
    ...ISTIO_GATEWAY,
    metadata: { name },
    spec: { selector, servers },
  });
  const ports = [80, 443, 5432, 8443, 9443, 15443].map((port) => ({ name: `p${port}`, port }));
  const labels = { istio: 'ingressgateway', 'gateway.networking.k8s.io/gateway-name': 'front' };
  const ours = { istio: 'ingressgateway' };
  const create = (kind, object) => plane.json('POST', gatewaysOf(kind), object);
  await plane.apply(gatewayService({ ports }, labels));
  await create(
    ISTIO_GATEWAY,
    serving(
      'web',
      ours,
      server(80, 'HTTP', { httpsRedirect: true }),
      server(443, 'HTTPS', { mode: 'SIMPLE' }),
    ),
  );
  await create(ISTIO_GATEWAY, serving('unexposed', ours, server(6379, 'TCP')));
  await create(
    ISTIO_GATEWAY,
    serving(
      'east',
      { istio: 'eastwestgateway' },
      server(15443, 'TLS', { mode: 'AUTO_PASSTHROUGH' }),
    ),
  );
  t.match(await untilGateway('PolicyApplied'), { state: 'Ready' });

  await create(
    ISTIO_GATEWAY,
    serving(
      'raw',
      ours,
      server(5432, 'TCP'),
      server(443, 'HTTPS', { mode: 'PASSTHROUGH' }),
      server(8443, 'TLS', { mode: 'SIMPLE' }),
    ),
  );
  const listeners = [
    { port: 443, protocol: 'HTTPS' },
    { port: 9443, protocol: 'TLS' },
  ];
  await create(API_GATEWAY, { ...API_GATEWAY, spec: { listeners } });
  const { state, status, message } = await untilGateway('UncheckedPorts', /raw.*9443/);
  t.same([state, status], ['Warning', 'False']);
  t.same(message.split('no check: ')[1].split(/(?<=\)), /), [
    '5432 (TCP, Gateway default/raw)',
    '443 (TLS passthrough, Gateway default/raw)',
    '8443 (TLS, Gateway default/raw)',
    '9443 (TLS, Gateway istio-system/front)',
  ]);
  t.ok(await read(CUSTOM), 'the other ports are still checked');

  const { items } = await plane.json('GET', '/apis/rbac.authorization.k8s.io/v1/clusterroles');
  const isForGateways = ({ resources }) => resources?.includes('gateways');
  const { metadata, rules } = items.find((role) => role.rules?.some(isForGateways));
  const role = pathOf(
    named('rbac.authorization.k8s.io/v1', 'ClusterRole', undefined, metadata.name),
  );
  await plane.patch(role, { rules: rules.filter((rule) => !isForGateways(rule)) });
  t.match(await untilGateway('UncheckedPorts', /cannot list the Gateways/), { state: 'Warning' });
  await plane.patch(role, { rules });
  for (const kind of [ISTIO_GATEWAY, API_GATEWAY]) await plane.json('DELETE', gatewaysOf(kind));
});

await t.test(
  'a GeoBlocking in another namespace does not take ip-auth from the policies',
  async (t) => {
    const blocking = geo({ countries: { block: ['AQ'] } });
    await plane.apply(blocking);
    await untilCondition('GatewayProtected', 'PolicyApplied', blocking);
    t.ok((await read(IP_AUTH)) && (await read(CUSTOM)));
    await plane.delete(blocking);
  },
);

await t.test(
  'the server accepts the example, and ip-auth is removed with the last policy',
  async (t) => {
    const example = parse(readFileSync(inProject('examples/request-policy.yaml'), 'utf8'));
    await plane.apply(example);
    await untilCondition('Accepted', 'Accepted', example);
    await plane.delete(example, app());
    await until('it has gone', async () => !(await read(IP_AUTH)));
    t.equal(await read(CUSTOM), undefined);
  },
);
