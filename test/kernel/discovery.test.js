// Veths that come and go, routed and bridged.
import { addAddress, addNamespace, ip } from '../../dist/demo/network.js';
import { Agent, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { addressesOf, app, isolating, node, pod, tcp } from '../support/objects.js';

const OUTSIDE = '198.51.100.1';
const lab = new Lab(t, [OUTSIDE]);
const agent = await Agent.start([node(1)]);
t.teardown(() => agent.remove());

const endpointOn = (veth) =>
  agent.json('endpoints').endpoints.find((endpoint) => endpoint.veth === veth && endpoint.hook);
const only = (name, port) => isolating(name, { ingress: [{ ports: [tcp(port)] }] });
const opensOnly = (t, address, port) =>
  lab.check(
    t,
    [80, 81].map((tried) => [tried === port ? 'pass' : 'drop', OUTSIDE, address, `tcp/${tried}`]),
  );

function removePod(name) {
  ip(undefined, `link delete ${name}`, `netns delete ${name}`);
}

t.test(
  'a pod is enforced whether its object or its veth comes first, and removed with its veth',
  async (t) => {
    const objects = [pod('early', addressesOf(2)), only('early', 80), only('late', 81)];
    await agent.apply(objects);
    // The status is written after the change is logged.
    await until('a pod is pending', () => agent.json('status').pendingPods.length > 0);
    t.same(agent.json('status').pendingPods, ['default/early']);
    lab.addPod('early', addressesOf(2));
    lab.addPod('late', addressesOf(3));
    await agent.apply([...objects, pod('late', addressesOf(3))]);
    await until('both are found', () => endpointOn('early') && endpointOn('late'));
    await opensOnly(t, addressesOf(2)[0], 80);
    await opensOnly(t, addressesOf(3)[0], 81);

    await agent.apply(objects);
    await opensOnly(t, addressesOf(3)[0], 81);
    ['early', 'late'].forEach(removePod);
    await until('both are gone', () => agent.json('maps').ruleSets.length === 0);
    t.same(agent.json('endpoints').endpoints, []);
  },
);

for (const order of [
  ['veth', 'object'],
  ['object', 'veth'],
]) {
  t.test(
    `a replacement with the same name and address gets its own policy: ${order.join(', then ')}`,
    async (t) => {
      const addresses = addressesOf(4);
      const as = (name) => [
        pod('web', addresses, { uid: name, labels: { app: name } }),
        only('old', 80),
        only('new', 81),
      ];
      lab.addPod('web', addresses);
      await agent.apply(as('old'));
      await until('the old pod is found', () => endpointOn('web'));
      const old = endpointOn('web');
      for (const event of order) {
        if (event === 'object') await agent.apply(as('new'));
        else (removePod('web'), lab.addPod('web', addresses));
      }
      await until('the new pod is found', () => endpointOn('web')?.ifindex > old.ifindex);
      t.ok(endpointOn('web').id > old.id, 'ids are not reused');
      await opensOnly(t, addresses[0], 81);
      removePod('web');
    },
  );
}

t.test('a pod stays enforced while its link is down and its routes are gone', async (t) => {
  lab.addPod('flap', addressesOf(5));
  await agent.apply([pod('flap', addressesOf(5)), only('flap', 80)]);
  await until('it is found', () => endpointOn('flap'));
  const { id } = endpointOn('flap');
  ip(undefined, 'link set flap down');
  await agent.apply([pod('flap', addressesOf(5)), only('flap', 81)]);
  t.equal(endpointOn('flap')?.id, id);
  ip(undefined, 'link set flap up', `route add ${addressesOf(5)[0]} dev flap`);
  await opensOnly(t, addressesOf(5)[0], 81);
});

t.test('pods on a bridge are found, and kept apart', async (t) => {
  ip(
    undefined,
    'link add name cni0 up type bridge',
    'address add 10.244.7.1/24 dev cni0',
    'address add fd00:244:7::1/64 dev cni0 nodad',
  );
  const pods = { a: addressesOf(2, 7), b: addressesOf(3, 7), c: addressesOf(4, 7) };
  const objects = [
    ...Object.entries(pods).map((entry) => pod(...entry)),
    isolating('b', { egress: [], ingress: [{ from: [app('a')] }] }),
  ];
  await agent.apply(objects);
  const plug = (name, [ipv4, ipv6]) => {
    addNamespace(name);
    ip(
      undefined,
      `link add name veth-${name} up master cni0 type veth peer name eth0 netns ${name}`,
    );
    ip(
      name,
      'link set eth0 up',
      addAddress(`${ipv4}/24`, 'eth0'),
      addAddress(`${ipv6}/64`, 'eth0'),
    );
  };
  for (const [name, addresses] of Object.entries(pods)) {
    plug(name, addresses);
    lab.addHost(name, addresses);
  }
  await until('all are found', () =>
    Object.keys(pods).every((name) => endpointOn(`veth-${name}`)?.addresses.length),
  );
  await lab.check(
    t,
    [0, 1].flatMap((family) => [
      ['pass', pods.a[family], pods.b[family], 'tcp/80'],
      ['drop', pods.c[family], pods.b[family], 'tcp/80'],
      ['drop', pods.b[family], pods.c[family], 'udp/80'],
    ]),
  );

  ip('c', 'address flush dev eth0', addAddress(`${pods.a[0]}/24`, 'eth0'));
  await agent.process.stop();
  await agent.launch();
  t.match(
    [endpointOn('veth-a'), endpointOn('veth-c')],
    [{ pod: 'default/a' }, { pod: 'default/c' }],
    "taking another's address changes nothing",
  );

  await agent.expecting(/veth-d is closed/, () => plug('d', pods.a));
  t.match(
    endpointOn('veth-d'),
    { ingress: { state: 'closed' }, egress: { state: 'closed' } },
    'nor does arriving with it',
  );
});
