// The controller, the agents and ip-auth together, each with the chart's own permissions.
import { until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { filler, kymaList, secret } from '../support/list-server.js';
import { geo } from '../support/objects.js';
import { seeded } from '../support/random.js';
import { OUTSIDE } from './support/cluster.js';
import { pathOf } from './support/control-plane.js';
import { CACHE, HOME, inHome, IP_AUTH, LIST, startGeoCluster } from './support/geo-cluster.js';
import {
  GATEWAY_LABELS,
  gatewayService,
  mesh,
  POLICY,
  conflictingPolicy,
} from './support/istio.js';
import { definitionOf, killLeader, named, resync, runPod } from './support/workloads.js';

const cluster = await startGeoCluster(t);
const { plane, nodes, server, controllers, startController, read, reboot, visit } = cluster;
const { enforces, enforcesVersion, untilCondition, checkOf, ipAuthIsReady } = cluster;
let ipAuth;

await t.test("a user's own list works as Kyma's design describes", async (t) => {
  await plane.apply(inHome({ ipRange: { configMap: 'my-own-ip-range-list' } }));
  t.match(await untilCondition('ListsLoaded', 'Invalid'), {
    state: 'Error',
    description: /^spec.ipRange.configMap: there is no ConfigMap/,
    inForce: undefined,
  });
  await reboot(nodes[0]);
  await visit(t, 'pass', 'pass');
  t.same(
    [(await nodes[0].get('/readyz')).status, await nodes[0].metric('bitfence_geo_unprotected')],
    [503, 1],
  );

  const data = {
    allow: '- 192.0.2.10/32\n- 2001:0002:6c::430\n',
    block: '- 192.0.2.0/24\n- 2001:0002::/48\n',
  };
  await plane.apply({ ...named('v1', 'ConfigMap', HOME, 'my-own-ip-range-list'), data });
  t.match(await untilCondition('ListsLoaded', 'Loaded'), {
    state: 'Processing',
    inForce: { ipv4Ranges: 2, ipv6Ranges: 1 },
  });
  await enforces('nodes have it', (list) => list !== null);
  await visit(t, 'drop', 'pass');
});

await t.test('ip-auth runs from its Deployment, and the state shows in a table', async (t) => {
  ipAuth = await runPod(nodes[1], IP_AUTH);
  await until('it is ready', ipAuthIsReady);
  t.same([await checkOf('192.0.2.9'), await checkOf('192.0.2.10')], [403, 200]);
  t.match((await read({ ...IP_AUTH, apiVersion: 'v1', kind: 'Service' })).spec, {
    ports: [{ port: 8000 }],
    selector: { 'app.kubernetes.io/name': 'ip-auth' },
  });
  await plane.setStatus(IP_AUTH, { replicas: 1, readyReplicas: 1, availableReplicas: 1 });
  await resync(plane, inHome());
  await untilCondition('AuthorizerReady', 'Available');
  const { rows } = await plane.json('GET', pathOf(inHome()), undefined, {
    accept: 'application/json;as=Table;v=v1;g=meta.k8s.io',
  });
  t.match(rows[0].cells, [
    'geoblocking',
    'Enforce',
    'Ready',
    'True',
    String,
    'Blocking 2 IPv4 and 1 IPv6 ranges',
  ]);
});

await t.test('any other GeoBlocking goes to Error, and is not enforced', async (t) => {
  const spec = { countries: { allow: ['AQ'] } };
  const [second, tenants] = [inHome(spec, 'second'), geo(spec, { namespace: 'default' })];
  await plane.apply(second, tenants);
  t.match(await untilCondition('Active', 'NotActive', second), {
    state: 'Error',
    description: /already GeoBlocking kyma-system\/geoblocking/,
  });
  t.match(await untilCondition('Active', 'NotActive', tenants), {
    state: 'Error',
    description: /counts only in kyma-system/,
  });
  await visit(t, 'drop', 'pass');
  await plane.delete(second, tenants);
});

await t.test(
  'an unreadable edit is an Error, and a node that boots gets the last good version',
  async (t) => {
    await plane.apply(inHome({ countries: { block: [false] } }));
    t.match(await untilCondition('ListsLoaded', 'Invalid'), {
      state: 'Error',
      description: /write "NO" in quotes/,
      inForce: { ipv4Ranges: 2 },
    });
    await reboot(nodes[0]);
    await visit(t, 'drop', 'pass');
    t.match((await nodes[0].json('status')).geoblocking, { standing: 'cached' });
  },
);

await t.test(
  "the list service works as Kyma's design describes, with one download for all",
  async (t) => {
    server.publish(LIST, kymaList('2001:db8::/32', ...filler(20)), 'first');
    await plane.apply(secret(HOME), inHome({ gbService: server.service(3600) }));
    await enforcesVersion('first');
    await visit(t, 'pass', 'drop');
    await ipAuth.stop();
    await until(
      'the Secret is mounted',
      async () => (await read(IP_AUTH)).spec.template.spec.volumes,
    );
    ipAuth = await runPod(nodes[1], IP_AUTH);
    await until('it is ready', ipAuthIsReady);
    t.same([await checkOf(OUTSIDE[0]), await checkOf(OUTSIDE[1])], [200, 403]);
    t.same(server.statuses(LIST), [200]);
    t.match((await read(CACHE)).data, {
      version: 'first',
      etag: '"first"',
      lastUpdateCheckTime: /^20.*Z$/,
      lastUpdateTime: /^20.*Z$/,
    });

    const from = (component, test) =>
      server.batches.some(
        ({ source, events }) => source.component === component && events.some(test),
      );
    await until('the check is reported', () =>
      from('controller', ({ result }) => result === 'success'),
    );
    await until("ip-auth's denial is", () => from('authz', ({ decision }) => decision === 'deny'));
    await until("the kernel's are", () =>
      from('controller', ({ node, denied }) => node === 'node-1' && denied > 0),
    );
    const { status, output } = await nodes[0].exec(
      'explain',
      '--from',
      OUTSIDE[1],
      '--to',
      'default/web',
      '--port',
      '80',
    );
    t.match(
      { status, output },
      { status: 1, output: /blocked by list service 2001:db8::\/32 \(list line 1\)/ },
    );
  },
);

await t.test('another controller takes over from a dead one, and uses the cache', async (t) => {
  const leaders = controllers.filter(({ output }) => output.includes('"msg":"leading"'));
  t.equal(leaders.length, 1);
  const index = controllers.indexOf(leaders[0]);
  await killLeader(plane, leaders[0]);
  await until('the other leads', () => controllers[1 - index].output.includes('list in force'));
  t.same(server.statuses(LIST), [200]);
  controllers[index] = await startController(nodes[index]);
});

await t.test(
  'an unchanged list updates only the check time, and a large one is sharded',
  async (t) => {
    const before = (await read(CACHE)).data;
    await plane.apply(inHome({ gbService: server.service(1) }));
    await until(
      'it is checked',
      async () => (await read(CACHE)).data.lastUpdateCheckTime > before.lastUpdateCheckTime,
    );
    t.same(
      [(await read(CACHE)).data.lastUpdateTime, server.statuses(LIST)[1]],
      [before.lastUpdateTime, 304],
    );

    const random = seeded(1);
    const many = Array.from(
      { length: 200_000 },
      () =>
        `${11 + random.below(80)}.${random.below(256)}.${random.below(256)}.${random.below(256)}`,
    );
    server.publish(LIST, [...many, '192.0.2.0/24'].join('\n'), 'large');
    await enforcesVersion('large');
    await visit(t, 'drop', 'pass');
    t.ok(JSON.parse((await read(CACHE)).data.index).bytes > 2 ** 20);
  },
);

await t.test('with the service down, a node that boots enforces the cached list', async (t) => {
  server.stop();
  t.match(await untilCondition('ListsLoaded', 'Stale', inHome(), /ECONNREFUSED/), {
    state: 'Warning',
    status: 'True',
    description: /ECONNREFUSED/,
  });
  await Promise.all(controllers.map((controller) => controller.stop('SIGTERM')));
  await reboot(nodes[0]);
  await visit(t, 'drop', 'pass');
});

await t.test(
  'with half a cache, a node drops public addresses until the controller repairs it',
  async (t) => {
    const { bank } = JSON.parse((await read(CACHE)).data.index);
    await plane.delete(named('v1', 'ConfigMap', HOME, `ip-range-list-cache-${bank}1`));
    await reboot(nodes[0]);
    await visit(t, 'drop', 'drop');
    t.match(await nodes[0].json('status'), { geoblocking: { standing: 'closed' } });
    await server.resume();
    controllers[0] = await startController(nodes[0]);
    await enforcesVersion('large');
    await visit(t, 'drop', 'pass');
  },
);

await t.test("Istio's policy is created only when it will work", async (t) => {
  await plane.apply(definitionOf(POLICY));
  const gateway = (externalTrafficPolicy) =>
    gatewayService({ type: 'LoadBalancer', externalTrafficPolicy });
  const declaring = (...includeRequestHeadersInCheck) => {
    const service = `ip-auth.${HOME}.svc.cluster.local`;
    const envoyExtAuthzHttp = { service, port: 8000, includeRequestHeadersInCheck };
    return mesh({ extensionProviders: [{ name: 'geo', envoyExtAuthzHttp }] });
  };
  const login = conflictingPolicy();
  const after = async (type, reason) => {
    await resync(plane, inHome());
    return untilCondition(type, reason);
  };
  const withheld = async (reason, expected) => {
    t.match(await after('GatewayProtected', reason), expected, reason);
    t.equal(await read(POLICY), undefined);
  };

  await until(
    'the kind is served',
    async () =>
      (await plane.send('GET', '/apis/security.istio.io/v1/authorizationpolicies')).status === 200,
  );
  await withheld('NoGateway', { state: 'Warning' });
  await plane.apply(declaring('x-forwarded-for'), gateway('Cluster'));
  await withheld('NotDeclared', {
    message: /needs x-envoy-external-address in includeRequestHeadersInCheck/,
  });
  t.match(await after('ClientAddressPreserved', 'Masqueraded'), {
    message: /spec.externalTrafficPolicy: Cluster/,
  });
  await plane.apply(login, gateway('Local'), declaring('X-Forwarded-For', 'x-envoy-*'));
  await withheld('ProviderConflict', {
    state: 'Error',
    description: /login and bitfence-geoblocking/,
  });
  await plane.setStatus(IP_AUTH, { readyReplicas: 0, availableReplicas: 0 });
  await after('AuthorizerReady', 'Unavailable');
  await plane.delete(login);
  await withheld('AwaitingAuthorizer', { state: 'Processing' });
  await plane.setStatus(IP_AUTH, { readyReplicas: 1, availableReplicas: 1 });
  t.match(await after('GatewayProtected', 'PolicyApplied'), { state: 'Ready' });
  t.same((await read(POLICY)).spec, {
    action: 'CUSTOM',
    provider: { name: 'geo' },
    rules: [{}],
    selector: { matchLabels: GATEWAY_LABELS },
  });

  await plane.setStatus(IP_AUTH, { readyReplicas: 0, availableReplicas: 0 });
  // Nothing prompts the controller here: it must notice the change by itself.
  t.match(await untilCondition('GatewayProtected', 'AuthorizerDown'), { state: 'Error' });
  t.ok(await read(POLICY), 'and then stays, so that nobody passes unchecked');
});

await t.test(
  'only the controller reads the Secret, and it can run nothing but ip-auth',
  async (t) => {
    const statusAs = async ([space, account], method, path, body, type) =>
      (await plane.send(method, path, body, { token: await plane.tokenOf(space, account), type }))
        .status;
    const controller = ['kube-system', 'bitfence-controller'];
    const accounts = [controller, ['kube-system', 'bitfence'], [HOME, 'ip-auth']];
    t.same(
      await Promise.all(accounts.map((account) => statusAs(account, 'GET', pathOf(secret(HOME))))),
      [200, 403, 403],
    );
    t.equal(await statusAs(controller, 'GET', `/api/v1/namespaces/${HOME}/secrets/other`), 403);
    const other = { name: 'other', key: 'token' };
    for (const [path, value] of [
      ['serviceAccountName', 'admin'],
      ['hostPID', true],
      ['containers/0/image', 'example.com/other'],
      ['containers/0/command', ['sh']],
      ['containers/0/env', [{ name: 'NODE_OPTIONS', value: '--inspect' }]],
      ['containers/0/env', [{ name: 'NO_PROXY', valueFrom: { secretKeyRef: other } }]],
      ['volumes/0/secret/secretName', 'other'],
      ['volumes/-', { name: 'host', hostPath: { path: '/' } }],
    ]) {
      const patch = [{ op: 'add', path: `/spec/template/spec/${path}`, value }];
      t.equal(
        await statusAs(controller, 'PATCH', pathOf(IP_AUTH), patch, 'application/json-patch+json'),
        422,
        path,
      );
    }
    const visible = [
      await read(inHome()),
      await read(CACHE),
      ...controllers.map(({ output }) => output),
      ipAuth.output,
    ];
    t.notMatch(JSON.stringify(visible), /access-token|very:secret/);
  },
);

await t.test('in Audit mode, would-be drops are reported as Events', async (t) => {
  const { metadata } = await plane.apply(inHome({ mode: 'Audit', countries: { allow: ['DE'] } }));
  await enforces('nodes audit', (list) => list.mode === 'Audit');
  await visit(t, 'pass', 'pass');
  await until('there is one', async () => {
    const { items } = await plane.json(
      'GET',
      `/apis/events.k8s.io/v1/events?fieldSelector=regarding.uid=${metadata.uid}`,
    );
    return items.some(({ note }) => /^node-1 would have dropped \d+ of/.test(note));
  });
});

await t.test(
  'deleting the GeoBlocking removes the policy, then ip-auth, and the cache',
  async (t) => {
    await plane.delete(inHome());
    await until('ip-auth has gone', async () => !(await read(IP_AUTH)));
    t.equal(await read(POLICY), undefined);
    await until(
      'the cache has gone',
      async () =>
        (await plane.json('GET', `/api/v1/namespaces/${HOME}/configmaps`)).items.length === 1,
    );
    await enforces('it has ended', (list) => list === null);
  },
);
