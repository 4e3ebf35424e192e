// Real associations, which need a kernel with SCTP. Node has no such sockets, so socat makes them.
import { execFile, spawn } from 'node:child_process';
import { promisify } from 'node:util';

import { Agent, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { addressesOf, app, isolating, pod, service, tcp } from '../support/objects.js';

const PODS = { client: addressesOf(2), server: addressesOf(3), stranger: addressesOf(4) };
const VIPS = ['10.96.0.10', 'fd00:96::10'];
const sctp = (port) => ({ protocol: 'SCTP', port });

const lab = new Lab(t);
Object.entries(PODS).forEach((entry) => lab.addPod(...entry));
nft(`table inet nat { chain services { type nat hook prerouting priority dstnat;
  ip daddr ${VIPS[0]} dnat ip to ${PODS.server[0]}; ip6 daddr ${VIPS[1]} dnat ip6 to ${PODS.server[1]}; }; }`);

const base = [
  ...Object.entries(PODS).map((entry) => pod(...entry)),
  service('server', VIPS, [], { ports: [sctp(9000), sctp(9002)] }),
  isolating('client', {
    ingress: [],
    egress: [{ to: [app('server')], ports: [sctp(9000), sctp(9001)] }],
  }),
];
const admitting = isolating('server', {
  egress: [],
  ingress: [{ from: [app('client')], ports: [sctp(9000), tcp(9001), sctp(9002)] }],
});
const agent = await Agent.start([...base, admitting]);
t.teardown(() => agent.remove());

function socat(name, ...addresses) {
  const command = [`--net=/run/netns/${name}`, 'socat', '-d', '-d', ...addresses];
  const child = spawn('nsenter', command, { detached: true });
  const run = { child, output: '', log: '' };
  child.stdout.on('data', (data) => (run.output += data));
  child.stderr.on('data', (data) => (run.log += data));
  // Kills the whole process group, since a server forks for each association.
  t.teardown(() => child.exitCode ?? process.kill(-child.pid, 'SIGKILL'));
  return run;
}

for (const port of [9000, 9001, 9002]) {
  const server = socat('server', `SCTP6-LISTEN:${port},fork,ipv6only=0`, 'PIPE');
  await until('it listens', () => server.log.includes('listening on'));
}

const target = (address, port) =>
  address.includes(':') ? `SCTP6:[${address}]:${port}` : `SCTP4:${address}:${port}`;

/** An association that has had a word echoed. */
async function associate(address) {
  const client = socat('client', '-', target(address, 9000));
  client.say = (word) => client.child.stdin.write(`${word}\n`);
  client.say('first');
  await until('the echo comes', () => client.output.includes('first'));
  return client;
}

/** A drop means no response: neither an association nor a refusal. */
async function isDropped(name, address, port) {
  const command = [
    `--net=/run/netns/${name}`,
    'socat',
    '/dev/null',
    `${target(address, port)},connect-timeout=3`,
  ];
  const { stderr } = await promisify(execFile)('nsenter', command).catch((error) => error);
  return stderr.includes('timed out');
}

for (const family of [0, 1]) {
  const [server, vip] = [PODS.server[family], VIPS[family]];

  await t.test(`an allowed association to ${server} works, also through a Service`, async (t) => {
    t.equal((await associate(server)).output, 'first\n');
    t.equal((await associate(vip)).output, 'first\n');
  });

  await t.test(`other associations to ${server} are dropped`, async (t) => {
    t.ok(await isDropped('stranger', server, 9000), 'from another pod');
    t.ok(await isDropped('client', server, 9001), 'to a port that is open for TCP alone');
    t.ok(await isDropped('client', server, 9002), "by the sender's egress");
    t.ok(await isDropped('client', vip, 9002), 'and so through a Service');
  });
}

await t.test('an association survives an unrelated edit, and ends with its rule', async (t) => {
  const client = await associate(PODS.server[0]);
  await agent.apply([
    ...base,
    admitting,
    isolating('server', { ingress: [{ ports: [tcp(80)] }] }, 'web'),
  ]);
  client.say('second');
  await until('the echo comes', () => client.output.includes('second'));
  await agent.apply([...base, isolating('server', { ingress: [] })]);
  client.say('third');
  await until('it is dropped', () => agent.count('revoked_flow') > 0);
  t.equal(client.output, 'first\nsecond\n');
});
