// The plugin, built with sanitizers, against a scripted agent; and the agent's own CNI server.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';

import { CniServer } from '../../dist/agent/cni/server.js';
import { ip } from '../../dist/demo/network.js';
import t from '../support/isolated-tap.js';
import { addressesOf, clusterOf, NODE, pod } from '../support/objects.js';
import { fuzz, mutate } from './support/mutate.js';
import { plainAddress } from './support/plain-address.js';

const PLUGIN = fileURLToPath(new URL('../../build/asan/bitfence-cni', import.meta.url));
/** The plugin's default path. This /run is private to the test. */
const SOCKET = '/run/bitfence/cni.sock';
/** The longest name that an interface can have. */
const INTERFACE = 'eth0-0123456789';
const IFINDEX = 77;
const TOKENS = [
  ...'",:[]{}\\;=/-0\né',
  ...['null', 'true', '1e999', '\\u0000', '\\ud800', '%s%n', '[[[[', [0xff], [0xc3]],
];
const CONFIG = JSON.stringify({
  cniVersion: '1.0.0',
  prevResult: {
    interfaces: [{ name: 'bridge' }, { name: INTERFACE }],
    ips: [
      { address: '10.244.1.1/24', interface: 0 },
      { address: '10.244.1.2/24', interface: 1 },
      { address: 'fd00::2/64' },
    ],
  },
});

const strictJson = (bytes) => JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(bytes));

mkdirSync('/run/bitfence');
ip(
  undefined,
  'netns add pod',
  `link add name pod index ${IFINDEX} type veth peer name ${INTERFACE} netns pod`,
);

/** Node would write the environment as UTF-8, so the shell's printf puts these bytes there. */
function runPlugin({ config, command, args, name }) {
  const octal = (bytes) =>
    [...Buffer.from(bytes)].flatMap((byte) => (byte ? `\\${byte.toString(8)}` : [])).join('');
  const script =
    'CNI_COMMAND=$(printf "$1") CNI_ARGS=$(printf "$2") CNI_IFNAME=$(printf "$3") exec "$0"';
  // The plugin frees nothing, since it exits after one request.
  const env = { CNI_NETNS: '/run/netns/pod', ASAN_OPTIONS: 'detect_leaks=0' };
  const child = spawn('/bin/sh', ['-c', script, PLUGIN, ...[command, args, name].map(octal)], {
    env,
  });
  child.stdin.on('error', () => {}).end(config);
  return Promise.all([buffer(child.stdout), buffer(child.stderr), once(child, 'exit')]);
}

const inEnvironment = (bytes) =>
  Buffer.from(bytes).toString('latin1').replaceAll('\0', '').replace(/\n+$/, '');

await t.test(
  'the plugin answers in JSON, and succeeds only if the agent admits the pod',
  async (t) => {
    let [answer, request] = [];
    const agent = createServer((socket) => {
      socket.on('error', () => {});
      socket.on('data', (chunk) => {
        request = Buffer.concat([request ?? Buffer.alloc(0), chunk]);
        if (request.includes('\n')) socket.end(answer);
      });
    });
    await once(agent.listen(SOCKET), 'listening');
    await fuzz(t, {
      cases: 50,
      make(random) {
        const input = {
          config: CONFIG,
          command: 'ADD',
          args: 'IgnoreUnknown=1;K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web;K8S_POD_UID=0123-4567',
          name: INTERFACE,
          answer: random.pick(['{"admitted":true}\n', '{"admitted":false,"error":"no"}\n']),
        };
        const part = random.pick(['config', 'config', 'args', 'answer', ...Object.keys(input)]);
        return { ...input, [part]: mutate(random, input[part], TOKENS) };
      },
      async check(input) {
        [answer, request] = [input.answer, undefined];
        const [stdout, stderr, [status]] = await runPlugin(input);
        assert.equal(stderr.toString(), '');
        if (inEnvironment(input.command) === 'DEL') return 'deleted';
        const printed = strictJson(stdout);
        if (request) {
          const { namespace, name, uid, ifindex, addresses } = strictJson(request);
          const pairs = inEnvironment(input.args).split(';');
          const given = (key) =>
            pairs.find((pair) => pair.startsWith(`${key}=`))?.slice(key.length + 1);
          assert.deepEqual(
            [namespace, name, uid].map((text) =>
              text === undefined ? text : inEnvironment(`${text}.`),
            ),
            ['NAMESPACE', 'NAME', 'UID'].map((key) => given(`K8S_POD_${key}`)?.concat('.')),
          );
          assert.deepEqual([inEnvironment(input.name), ifindex], [INTERFACE, IFINDEX]);
          const ips = [strictJson(Buffer.from(input.config)).prevResult.ips].flat();
          for (const address of addresses)
            assert(ips.some((each) => each?.address?.split?.('/')[0] === address));
        }
        if (status !== 0) {
          assert.equal(status, 1);
          assert([4, 6, 7, 11].includes(printed.code));
          assert.deepEqual([typeof printed.msg, typeof printed.cniVersion], ['string', 'string']);
          return `refused with code ${printed.code}`;
        }
        assert(request, 'the agent was not asked');
        assert.match(answer.toString(), /"admitted"\s*:\s*true/);
        const { prevResult } = strictJson(Buffer.from(input.config));
        assert.equal(JSON.stringify(printed), JSON.stringify(prevResult));
        return 'admitted';
      },
      outcomes: ['admitted', ...[4, 6, 7, 11].map((code) => `refused with code ${code}`)],
    });
    await once(agent.close(), 'close');
  },
);

await t.test(
  'the CNI server answers in JSON, and admits only the pod that was asked for',
  async (t) => {
    const cluster = clusterOf([
      pod('shop/web', addressesOf(1), { uid: 'u1' }),
      pod('shop/wec', addressesOf(1, 2), { node: 'node-2' }),
      pod('shop/wed', ['10.0.0.1'], { hostNetwork: true }),
    ]);
    const nothing = () => {};
    let [pendingAdds, onWaiting] = [];
    const cniServer = new CniServer({
      node: NODE,
      source: { catchUp: async () => {} },
      log: { info: nothing, warn: nothing },
      metrics: { countError: nothing, podWait: { observe: nothing } },
      onChange() {
        pendingAdds = cniServer.pendingAdds(cluster);
        cniServer.reply({ whyNotEnforced: nothing }, undefined);
        if (pendingAdds.length === 0) onWaiting();
      },
    });
    await cniServer.listen(SOCKET);
    t.teardown(() => cniServer.close());
    const sample = {
      namespace: 'shop',
      name: 'web',
      uid: 'u1',
      ifindex: 7,
      addresses: addressesOf(1),
    };
    const earlier = new Set();
    await fuzz(t, {
      cases: 300,
      make: (random) =>
        mutate(random, JSON.stringify(sample), TOKENS).filter((byte) => byte !== 10),
      async check(line) {
        pendingAdds = undefined;
        const socket = connect(SOCKET);
        // The server keeps an unknown pod waiting, so the test hangs up as its plugin would.
        onWaiting = () => socket.end();
        socket.write(Buffer.concat([line, Buffer.from('\n')]));
        const reply = await buffer(socket);
        if (pendingAdds?.length === 0) {
          assert.doesNotMatch(reply.toString(), /"admitted":true/);
          return 'kept waiting';
        }
        const { admitted, error } = strictJson(reply);
        if (!pendingAdds && earlier.has(line.toString()) && admitted) return 'admitted';
        if (!pendingAdds) {
          assert.equal(admitted, false);
          assert.match(error, /^bad request: /);
          return 'refused';
        }
        const asked = JSON.parse(line);
        assert.deepEqual(
          [admitted, asked.namespace, asked.name, asked.uid || 'u1'],
          [true, 'shop', 'web', 'u1'],
        );
        const [{ ifindex, pod }, ...others] = pendingAdds;
        assert.deepEqual([others, ifindex, pod.name], [[], asked.ifindex, 'web']);
        const addresses = asked.addresses.map(plainAddress);
        assert(pod.addresses[0] === addresses[0] && !addresses.includes(undefined));
        assert(pod.addresses.every((address) => addresses.includes(address)));
        earlier.add(line.toString());
        return 'admitted';
      },
      outcomes: ['admitted', 'refused', 'kept waiting'],
    });
  },
);
