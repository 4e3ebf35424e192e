// A pod's further veth, whose addresses the API does not list.
import { gcFlows, load } from '../../dist/dataplane/bpf/load.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { addAddress, ip } from '../../dist/demo/network.js';
import { Agent, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { addressesOf, isolating, node, pod, tcp, udp } from '../support/objects.js';

const OUTSIDE = ['198.51.100.1', '3fff::1'];
const lab = new Lab(t, OUTSIDE);
const agent = await Agent.start([node(1)]);
t.teardown(() => agent.remove());

const endpointOn = (veth) =>
  agent.json('endpoints').endpoints.find((endpoint) => endpoint.veth === veth && endpoint.hook);

for (const [name, n, bridge] of [
  ['routed', 2],
  ['bridged', 3, 'br3'],
]) {
  t.test(`a ${name} second veth has its pod's rules`, async (t) => {
    const side = `${name}2`;
    const [gateways, second] = [1, 2].map((host) => [`100.64.${n}.${host}`, `fd64:${n}::${host}`]);
    const withLengths = ([ipv4, ipv6], device) =>
      [`${ipv4}/24`, `${ipv6}/64`].map((address) => addAddress(address, device));
    const [first] = addressesOf(n);
    const stranger = `100.65.${n}.2`;
    lab.addPod(name, addressesOf(n));
    lab.addHost(name, [...second, stranger]);
    const open = [node(1), pod(name, addressesOf(n))];
    const isolated = [
      ...open,
      isolating(name, {
        ingress: [{ ports: [tcp(80)] }],
        egress: [{ ports: [tcp(443), udp(443), { ...udp(20_000), endPort: 21_000 }] }],
      }),
    ];
    await agent.apply(open);

    ip(undefined, `link add name ${side} up type veth peer name net1 netns ${name}`);
    if (bridge)
      ip(undefined, `link add name ${bridge} up type bridge`, `link set ${side} master ${bridge}`);
    ip(
      name,
      'link set net1 up',
      ...withLengths(second, 'net1'),
      addAddress(stranger, 'net1'),
      ...OUTSIDE.map((address, family) => `route add ${address} via ${gateways[family]}`),
    );
    ip(undefined, ...withLengths(gateways, bridge ?? side));
    await until('it is found', () => endpointOn(side));
    t.match(endpointOn(side), {
      pod: `default/${name}`,
      secondary: true,
      addresses: { length: 0 },
    });
    t.match(endpointOn(name), { secondary: false, addresses: addressesOf(n) });

    const rows = (denied) =>
      [0, 1].flatMap((family) => [
        ['pass', second[family], OUTSIDE[family], 'tcp/443'],
        [denied, second[family], OUTSIDE[family], 'tcp/80'],
        [denied, second[family], OUTSIDE[family], 'udp/80'],
        ['pass', OUTSIDE[family], second[family], 'tcp/80'],
        [denied, OUTSIDE[family], second[family], 'tcp/81'],
      ]);
    const sendsFrom = (source) =>
      lab.delivers(source, OUTSIDE[0], 443, { via: OUTSIDE[0], viaPort: 443 });
    await lab.check(t, rows('pass'));
    t.same([await sendsFrom(first), await sendsFrom(stranger)], [true, true], 'from any address');

    await agent.apply(isolated);
    await lab.check(t, rows('drop'));
    t.same([await sendsFrom(first), await sendsFrom(stranger)], [true, false], 'only from its own');
    t.same(agent.json('status').problems, []);

    const talk = await lab.converse('udp', second[0], OUTSIDE[0], { unconnected: true });
    const { id } = endpointOn(side);
    await agent.process.stop();
    const loaded = await load(new Pins(PIN_DIR), {});
    await gcFlows(loaded);
    const flows = await loaded.maps.conntrack.keys();
    t.ok(
      flows.some(({ remotePort }) => remotePort === talk.port),
      'its flows are not garbage',
    );

    ip(name, 'link delete eth0');
    await agent.launch();
    t.equal(endpointOn(side).id, id, 'it outlasts a restart, and the first veth');
    t.equal(await talk.answers(), 'pass');
    await lab.check(t, rows('drop'));
    ip(undefined, `link delete ${side}`);
  });
}

t.test(
  'a second veth on a bridge that the node does not route is left alone, and named',
  async (t) => {
    lab.addPod('plain', addressesOf(4));
    await agent.apply([
      pod('plain', addressesOf(4)),
      isolating('plain', { ingress: [], egress: [] }),
    ]);
    await agent.expecting(/default\/plain has a second veth, plain2, on which policy is not/, () =>
      ip(
        undefined,
        'link add name br4 up type bridge',
        'link add name plain2 up master br4 type veth peer name net1 netns plain',
      ),
    );
    t.equal(endpointOn('plain2'), undefined);
    ip(undefined, 'address add 100.64.4.1/24 dev br4');
    await until('the problem ends', () => agent.json('status').problems.length === 0);
    t.match(endpointOn('plain2'), { egress: { state: 'isolated' } });
  },
);
