// Which hook an uplink gets, and which CNIs are refused. The tests recreate what each CNI puts on a
// node.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { json } from 'node:stream/consumers';

import { pinnedHooks } from '../../dist/dataplane/bpf/hooks.js';
import { findCni } from '../../dist/dataplane/host/cni-detection.js';
import { readTopology } from '../../dist/dataplane/host/topology.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { PRIVATE_BPFFS } from '../../dist/demo/isolate.js';
import { addNamespace, addPod, ip, UPLINK, WORLD } from '../../dist/demo/network.js';
import { Agent, bitfence, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { addressesOf, geoBlocking, NODE, pod } from '../support/objects.js';

const [BLOCKED, CONF_DIR] = ['192.0.2.9', '/run/net.d'];
const [CNI_SOCKET, BIN_DIR] = ['/run/gate.sock', '/run/cni-bin'];
const [CALI, LXC] = ['cali0123456789a', 'lxc0123456789ab'];
const lab = new Lab(t, [BLOCKED]);
for (const name of ['one', 'two']) addNamespace(name);
mkdirSync(BIN_DIR);
for (const type of ['ptp', 'cilium-cni']) writeFileSync(`${BIN_DIR}/${type}`, '');

const node = (...commands) => ip(undefined, ...commands);
const device = (name) => `link add name ${name} up type bridge`;
const veth = (name, netns, master) =>
  `link add name ${name} ${master ? `master ${master}` : ''} up type veth peer name p${name.slice(-9)} netns ${netns}`;
const CILIUM = 'link add name cilium_host up type veth peer name cilium_net';
const OVS = device('ovs-system');

function configure(files) {
  rmSync(CONF_DIR, { recursive: true, force: true });
  mkdirSync(CONF_DIR);
  for (const [name, config] of Object.entries(files))
    writeFileSync(`${CONF_DIR}/${name}`, JSON.stringify(config));
}
const chain = (...types) => ({ plugins: types.map((type) => ({ type })) });

async function cniOf(commands, files = {}) {
  node(...commands);
  configure(files);
  const cni = await findCni(await readTopology(), { pinDir: PIN_DIR, confDir: CONF_DIR });
  node(...commands.flatMap((each) => each.match(/(?<=^link add name )\S+/) ?? []).map(remove));
  return cni;
}
const remove = (name) => `link delete ${name}`;
const uplinkHooks = () =>
  pinnedHooks(new Pins(PIN_DIR))
    .filter(({ role }) => role === 'uplink_in')
    .map(({ mode }) => mode)
    .join();

await t.test('a CNI that is in use is refused by name', async (t) => {
  const port = veth('port', 'one', 'ovs-system');
  for (const [pattern, commands, files] of [
    [/^Cilium .*the node has cilium_host; delete it/, [CILIUM, veth('lxc_health', 'one')]],
    [/^Cilium .*lxc0123456789ab is a pod's/, [CILIUM, veth(LXC, 'one'), veth('old', 'two')]],
    [/^Cilium .*has cilium-cni/, [veth('eni1', 'one')], { 'a.json': chain('aws', 'cilium-cni') }],
    [/^Antrea .*Open vSwitch/, [OVS, device('antrea-gw0'), port]],
    [/^Antrea /, [], { '10-antrea.conf': { type: 'antrea' } }],
    [/^Calico's eBPF dataplane /, [device('bpfin.cali'), veth(CALI, 'one')]],
    [/^Kube-OVN /, [OVS, device('ovn0'), port]],
    [/OpenShift/, [OVS, device('ovn-k8s-mp0')], { '00-multus.conf': { type: 'multus-shim' } }],
    [/^A CNI on Open vSwitch .*port is a pod's/, [OVS, port]],
  ]) {
    t.match((await cniOf(commands, files)).refusal, pattern);
  }
});

await t.test("a CNI's leftovers, and other uses of Open vSwitch, are not refused", async (t) => {
  const flannel = { '10-flannel.conflist': chain('flannel') };
  for (const [name, commands, files] of [
    ["beside another CNI's pods", [CILIUM, device('antrea-gw0'), OVS, veth('web', 'one')]],
    ["beside another CNI's configuration", [CILIUM, veth('lxc_health', 'one')], flannel],
    ['a gateway that is down', [CILIUM, 'link set cilium_host down']],
    ['a file that is not the first', [], { ...flannel, '20.conf': { type: 'cilium-cni' } }],
    ['a file that is no configuration', [], { '05-cilium.conf': 7, '00.bak': { type: 'antrea' } }],
    ['a switch without pods', [OVS, device('br-int')]],
    ['a secondary network', [OVS, veth('web', 'one'), veth('port', 'one', 'ovs-system')]],
  ]) {
    t.equal((await cniOf(commands, files)).refusal, undefined, name);
  }
});

await t.test('Calico is detected before it has a pod, and with any veth name', async (t) => {
  t.notOk((await cniOf([veth('calibre', 'one')])).isCalico);
  t.ok((await cniOf([device('vxlan.calico')])).isCalico);
  t.ok((await cniOf([], { '10-canal.conflist': chain('calico', 'portmap') })).isCalico);
  mkdirSync(`${PRIVATE_BPFFS}/calico`);
  t.ok((await cniOf([])).isCalico);
  rmdirSync(`${PRIVATE_BPFFS}/calico`);
});

await t.test('doctor and the agent refuse, and attach nothing', async (t) => {
  node(CILIUM);
  t.teardown(() => node(remove('cilium_host')));
  const run = (...args) => bitfence([...args, '--pin-dir', PIN_DIR]);
  t.match(run('doctor'), { status: 2, stdout: /^cni +failed +Cilium is not supported/m });
  const agent = new Agent();
  agent.write([pod('web', addressesOf(2))]);
  t.match(run('agent', '--node', NODE, '-f', agent.folder), {
    status: 2,
    stderr: /^bitfence: Cilium is not supported.*\n$/,
  });
  t.notOk(new Pins(PIN_DIR).exists());
});

const OBJECTS = [pod('web', addressesOf(2)), ...geoBlocking({ block: ['192.0.2.0/24'] })];
const blocked = ['drop', BLOCKED, '10.0.0.1', 'tcp/80'];

await t.test('a CNI that is installed after the agent', async (t) => {
  const agent = await Agent.start(OBJECTS, [`--cni-socket=${CNI_SOCKET}`]);
  t.teardown(() => agent.remove());
  const admin = (path) =>
    fetch(`http://127.0.0.1:9641${path}`, { headers: { connection: 'close' } });
  t.equal(uplinkHooks(), 'xdp');

  await agent.expecting(/Cilium is not supported.*lxc0/, () => {
    node(CILIUM);
    addPod(LXC, addressesOf(2));
  });
  t.equal((await admin('/readyz')).status, 503);
  t.match(await (await admin('/metrics')).text(), /^bitfence_problems 1$/m);
  t.match(agent.json('status'), { endpoints: 0, problems: [{ message: /^Cilium/ }] });

  const { ifindex } = (await readTopology()).links.find(({ name }) => name === LXC);
  const asked = { namespace: 'default', name: 'web', ifindex, addresses: addressesOf(2) };
  const cniConnection = connect(CNI_SOCKET);
  cniConnection.write(`${JSON.stringify(asked)}\n`);
  t.match(
    await json(cniConnection),
    { admitted: false, error: /^Cilium is not/ },
    'no pod may start',
  );
  node(remove(LXC), remove('cilium_host'));
  await until('it is ready again', async () => (await admin('/readyz')).ok);

  node(veth(CALI, 'one'));
  await until('Calico has XDP to itself', () => uplinkHooks() === 'tc');
  await lab.check(t, [blocked]);
  await agent.process.stop();
  await agent.launch(['--uplink-hook', 'xdp']);
  t.equal(uplinkHooks(), 'xdp', 'unless XDP is asked for');
  node(remove(CALI));
});

await t.test('the plugin does not hold the pods of a CNI that is refused', async (t) => {
  const network = (type) => JSON.stringify({ cniVersion: '1.0.0', name: 'pods', ...chain(type) });
  const [ours, theirs] = [`${CONF_DIR}/10-ptp.conflist`, `${CONF_DIR}/05-cilium.conflist`];
  const isIn = (file) => readFileSync(file, 'utf8').includes('bitfence-cni');
  const hasDropIn = () => existsSync(`${CONF_DIR}/pods/bitfence.conf`);
  const flags = [
    `--cni-conf-dir=${CONF_DIR}`,
    `--cni-bin-dir=${BIN_DIR}`,
    `--cni-socket=${CNI_SOCKET}`,
  ];
  configure({});
  const agent = await Agent.start(OBJECTS, flags);
  t.teardown(() => agent.remove());
  const restart = () =>
    bitfence(['agent', '--node', NODE, '-f', agent.folder, '--pin-dir', PIN_DIR, ...flags]);

  await agent.expecting(/not installed: the node's CNI is not supported/, () =>
    writeFileSync(theirs, network('cilium-cni')),
  );
  t.notOk(isIn(theirs) || hasDropIn(), 'on a new node, where its file comes after the agent');

  writeFileSync(ours, network('ptp'));
  rmSync(theirs);
  await until('the plugin is back', () => isIn(ours) && hasDropIn());
  await agent.process.stop();

  node(CILIUM, veth(LXC, 'one'), veth('web', 'two'));
  t.match(restart(), { status: 2, stderr: /Cilium is not supported/ });
  t.ok(isIn(ours), "it stays while a supported CNI's pods could start open");
  node(remove('web'));
  t.match(restart(), { status: 2, stderr: /Cilium is not supported/ });
  t.notOk(isIn(ours) || hasDropIn(), "an earlier agent's is removed");
  node(remove(LXC), remove('cilium_host'));
});

await t.test('a first agent that fails as it begins to enforce leaves the chain', async (t) => {
  const before = { cniVersion: '1.0.0', name: 'pods', ...chain('ptp') };
  configure({ '10-ptp.conflist': before });
  const agent = new Agent();
  t.teardown(() => agent.text('detach'));
  agent.write(OBJECTS);
  const flags = [
    `--cni-conf-dir=${CONF_DIR}`,
    `--cni-bin-dir=${BIN_DIR}`,
    `--cni-socket=${BIN_DIR}/ptp/gate.sock`,
  ];
  const { status, stderr } = bitfence([
    'agent',
    '--node',
    NODE,
    '-f',
    agent.folder,
    '--pin-dir',
    PIN_DIR,
    ...flags,
  ]);
  t.match({ status, stderr }, { status: 2, stderr: /cni-bin\/ptp/ });
  t.strictSame(JSON.parse(readFileSync(`${CONF_DIR}/10-ptp.conflist`)), before);
});

await t.test('without native XDP, tc replaces a generic XDP link with no gap', async (t) => {
  node(
    `address flush dev ${UPLINK}`,
    `link set ${UPLINK} arp off`,
    `link add name card link ${UPLINK} up type macvlan`,
    'link set card arp on',
    'address add 10.0.0.1/24 dev card',
    'route add default via 10.0.0.254',
  );
  ip(WORLD, 'neighbour flush all');
  const talk = await lab.converse('udp', BLOCKED, '10.0.0.1');
  const agent = await Agent.start(OBJECTS, ['--uplink', 'card', '--uplink-hook', 'xdp-generic']);
  t.teardown(() => agent.remove());
  const link = () => execFileSync('ip', ['link', 'show', 'card'], { encoding: 'utf8' });
  t.match(link(), 'xdpgeneric');

  await talk.chatter();
  for (const flags of [[], ['--uplink-hook', 'xdp']]) {
    await agent.process.stop();
    await agent.launch(['--uplink', 'card', ...flags]);
    t.match(agent.text('status'), /^Uplinks +card \(tc\)$/m);
    t.notMatch(link(), 'xdp');
  }
  const { said, heard } = await talk.hush('drop');
  t.ok(said > 0 && heard === 0, `${heard} of ${said} arrive`);
});
