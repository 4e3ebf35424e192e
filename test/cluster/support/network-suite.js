// Policy, Services and pod start on one kind of network.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { bitfence, until } from '../../support/agent.js';
import { app, block, isolating, policy, service, tcp, udp } from '../../support/objects.js';
import { countArrivals, throughout } from '../../support/streams.js';
import { API } from './control-plane.js';
import { Cluster, OUTSIDE } from './cluster.js';

const vips = (n) => [`10.96.0.${n}`, `fd00:96::${n}`];
const both = (port) => [tcp(port), udp(port)];

/** A row for each family and protocol. Each end is a list of addresses, IPv4 first. */
function rows(expected, from, to, port, via, viaPort) {
  return [0, 1].flatMap((family) =>
    ['tcp', 'udp'].map((protocol) => [
      expected,
      from[family],
      to[family],
      `${protocol}/${port}`,
      via && { via: via[family], viaPort },
    ]),
  );
}

export async function networkSuite(t, options) {
  const cluster = await Cluster.start(t, options);
  const { plane, nodes } = cluster;
  const hostPort = (port) =>
    ['TCP', 'UDP'].map((protocol) => ({ containerPort: 8080, hostPort: port, protocol }));
  const add = async (...args) => (await cluster.addPod(...args)).addresses;
  const client = await add('client', 1, { labels: { app: 'client', role: 'allowed' } });
  const near = await add('near', 1, { labels: { app: 'api' }, ports: hostPort(7001) });
  const far = await add('far', 2, { labels: { app: 'api' } });
  const db = await add('db', 1, { ports: hostPort(7002) });
  const stranger = await add('stranger', 2);

  const EXTERNAL = [
    ['198.51.100.1', '2001:db8:e::1'],
    ['198.51.100.2', '2001:db8:e::2'],
  ];
  const BALANCED = [
    ['198.51.100.11', '2001:db8:b::1'],
    ['198.51.100.12', '2001:db8:b::2'],
  ];
  const exposed = (name, n, index) => ({
    ...service(name, vips(n), [[80, 8080, 30000 + n]], {
      type: 'LoadBalancer',
      externalIPs: EXTERNAL[index],
    }),
    status: { loadBalancer: { ingress: BALANCED[index].map((ip) => ({ ip, ipMode: 'VIP' })) } },
  });
  await cluster.addService(exposed('far', 10, 0), far);
  await cluster.addService(exposed('db', 11, 1), db);
  await cluster.addService(
    service('near', vips(12), [
      [80, 8080],
      [8080, 9090],
    ]),
    near,
  );
  await cluster.addService(service('mixed', vips(13), [[80, 8080]]), [...near, ...db]);
  await cluster.addService(service('self', vips(14), [[80, 8080]]), client);
  await cluster.addService(
    service('local', vips(15), [
      [80, 8080],
      [81, 8081],
    ]),
    nodes[0].addresses,
  );

  const clientPolicy = (...egress) => isolating('client', { ingress: [], egress });
  const toApi = { to: [app('api')], ports: both(8080) };
  const toNode = { to: [block('10.0.0.1/32'), block('fd00::1/128')], ports: both(8080) };
  const fromClient = { from: [{ podSelector: { matchLabels: { role: 'allowed' } } }] };
  await plane.apply(clientPolicy(toApi, toNode));
  await cluster.settle();

  await t.test("a Service's backend and target port decide the verdict", (t) =>
    cluster.check(t, [
      ...rows('pass', client, far, 8080, vips(10), 80),
      ...rows('pass', client, near, 8080, vips(12), 80),
      ...rows('drop', client, db, 8080, vips(11), 80),
      // The policy allows the Service's own port, but not its target port.
      ...rows('drop', client, near, 9090, vips(12), 8080),
    ]),
  );

  await t.test(
    'the backend also decides for external IPs, load balancer IPs, node ports and host ports',
    (t) =>
      cluster.check(t, [
        ...rows('pass', client, far, 8080, EXTERNAL[0], 80),
        ...rows('drop', client, db, 8080, EXTERNAL[1], 80),
        ...rows('pass', client, far, 8080, BALANCED[0], 80),
        ...rows('drop', client, db, 8080, BALANCED[1], 80),
        ...rows('pass', client, far, 8080, nodes[0].addresses, 30010),
        ...rows('drop', client, db, 8080, nodes[0].addresses, 30011),
        ...rows('pass', client, near, 8080, nodes[0].addresses, 7001),
        ...rows('drop', client, db, 8080, nodes[0].addresses, 7002),
      ]),
  );

  await t.test("for another node's port, that node's address decides the verdict", (t) =>
    cluster.check(t, rows('drop', client, far, 8080, nodes[1].addresses, 30010)),
  );

  await t.test('an isolated pod reaches itself through a Service, and no other pod does', (t) =>
    cluster.check(t, [
      ...rows('pass', client, client, 8080, vips(14), 80),
      ...rows('drop', db, client, 8080, vips(14), 80),
    ]),
  );

  await t.test('of backends that differ in verdict, only the allowed one is reached', async (t) => {
    const allowed = countArrivals(cluster.namespaceOf(near[0]), 8080);
    const denied = {
      name: 'to the denied one',
      expected: 'drop',
      source: client[0],
      address: vips(13)[0],
      port: 80,
      targetPort: 8080,
      receiver: db[0],
    };
    await throughout(t, cluster, [denied], () =>
      until('the allowed one has had its share', () => allowed.read() >= 30),
    );
    allowed.stop();
  });

  await t.test('a backend on the host network needs an ipBlock', async (t) => {
    await cluster.check(t, [
      ...rows('pass', client, nodes[0].addresses, 8080, vips(15), 80),
      ...rows('drop', client, nodes[0].addresses, 8081, vips(15), 81),
    ]);
    const reachesApi = (timeout) => cluster.connects(client[0], API.clusterIP, 443, timeout);
    await plane.apply(clientPolicy(toApi, { to: [block(`${API.clusterIP}/32`)] }));
    await cluster.settle([nodes[0]]);
    t.notOk(await reachesApi('drop'), "the API server is not opened by its Service's address");
    await plane.apply(
      clientPolicy(toApi, { to: [block(`${API.address}/32`)], ports: [tcp(API.port)] }),
    );
    await cluster.settle([nodes[0]]);
    t.ok(await reachesApi('pass'), 'but by its own');
  });

  await t.test('ingress holds across nodes, directly and through a Service', async (t) => {
    await plane.apply(isolating('api', { ingress: [fromClient] }));
    await cluster.settle();
    await cluster.check(t, [
      ...rows('pass', client, far, 8080),
      ...rows('pass', client, far, 8080, vips(10), 80),
      ...rows('drop', db, far, 8080),
      ...rows('drop', db, far, 8080, vips(10), 80),
      ...rows('drop', stranger, near, 8080, vips(12), 80),
      ...rows('drop', OUTSIDE, far, 8080),
      ...rows('pass', nodes[1].addresses, far, 8080),
      ...rows('drop', nodes[0].addresses, far, 8080),
    ]);
  });

  await t.test('explain reads the cluster, and agrees about Services', async (t) => {
    const ask = (to) =>
      JSON.parse(
        bitfence([
          'explain',
          '--kubeconfig',
          plane.kubeconfig,
          '--from',
          'default/client',
          '--to',
          to,
          '--port',
          '80',
          '-o',
          'json',
        ]).stdout,
      );
    t.equal(ask('default/service/far').verdict, 'allow');
    t.equal(ask(vips(11)[1]).verdict, 'deny');
    t.same(
      ask('default/svc/mixed').backends.map(({ to, verdict }) => `${to.name} ${verdict}`),
      ['default/near allow', 'default/db deny'],
    );
    const inPod = await nodes[0].exec(
      'explain',
      '--from',
      'default/db',
      '--to',
      'default/far',
      '--port',
      '8080',
    );
    t.match(
      inPod,
      { status: 1, output: /no rule matches in NetworkPolicy default\/api/ },
      "in the agent's pod too",
    );
  });

  await t.test(
    'a new pod is isolated before the API has its address, and before it can send',
    async (t) => {
      // The policy and the pod are created together, as by one "kubectl apply".
      const [, pod] = await Promise.all([
        plane.apply(
          isolating('newcomer', { ingress: [], egress: [{ to: [app('db')], ports: [udp(8081)] }] }),
        ),
        cluster.schedule('newcomer', 1),
      ]);
      await cluster.connect(pod);
      const stream = { source: pod.addresses[0], address: db[0] };
      const streams = [
        { ...stream, name: 'allowed', expected: 'pass', port: 8081 },
        { ...stream, name: 'denied', expected: 'drop', port: 8082 },
      ];
      await throughout(t, cluster, streams, async () => {
        await cluster.check(t, rows('drop', db, pod.addresses, 8080));
        await nodes[0].agent.stop();
        await nodes[0].startAgent();
        await cluster.report(pod);
        await cluster.settle([nodes[0]]);
      });
    },
  );

  await t.test('with the agent down no pod starts, and the retry succeeds', async (t) => {
    await plane.apply(policy('late', { ...app('late'), policyTypes: ['Egress'] }));
    await nodes[1].agent.stop('SIGTERM');
    const pod = await cluster.schedule('late', 2);
    await t.rejects(cluster.connect(pod), /"code":11.*agent is not ready/);
    await nodes[1].startAgent();
    await cluster.connect(pod);
    await cluster.check(t, rows('drop', pod.addresses, stranger, 8080));
  });

  await t.test('the plugin returns to the chain when the primary CNI rewrites it', async (t) => {
    const file = join(nodes[0].path('/etc/cni/net.d'), '10-pods.conflist');
    cluster.writeChain(nodes[0]);
    await until('it is back', () => readFileSync(file, 'utf8').includes('bitfence-cni'));
    t.same(
      nodes[0].chain().plugins.map(({ type }) => type),
      [cluster.network.plugin.type, 'portmap', 'bitfence-cni'],
    );
  });

  await t.test('no agent has a problem', async (t) => {
    for (const node of nodes) t.same((await node.json('status')).problems, []);
  });
}
