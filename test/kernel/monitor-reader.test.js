// A monitor exits when its reader goes away, even if no event ever comes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

import { load } from '../../dist/dataplane/bpf/load.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { buildNode } from '../../dist/demo/network.js';
import { PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { CONFINED, Monitor } from '../support/monitor.js';

buildNode();
const pins = new Pins(PIN_DIR);
await pins.claim();
const { maps } = await load(pins, {});
const [command, ...args] = [...CONFINED, 'monitor', '--pin-dir', PIN_DIR];
const leaseOf = (slot) => maps.monitors.get(slot).expiresAt;

async function goesOn(slot) {
  for (let renewals = 0; renewals < 3; renewals++) {
    const lease = leaseOf(slot);
    await until('the monitor goes on', () => leaseOf(slot) > lease);
  }
}

async function connection(host) {
  const server = createServer().listen(0, host);
  await once(server, 'listening');
  const client = connect(server.address().port, host);
  const [stream] = await once(server, 'connection');
  server.close();
  return { client, stream };
}

/**
 * Like containerd: the output goes to a local connection in frames, and the pipes outlive that
 * connection.
 */
async function exec(t, host, { isRelayed = true } = {}) {
  const { client, stream } = await connection(host);
  const env = { ...process.env, KUBERNETES_SERVICE_HOST: '10.96.0.1' };
  const child = spawn(command, args, { env, stdio: ['ignore', 'pipe', 'pipe'] });
  t.teardown(() => child.kill('SIGKILL'));
  let heard = '';
  child.stderr.on('data', (data) => {
    heard += data;
    if (isRelayed) stream.write(Buffer.concat([Buffer.alloc(8), data]));
  });
  client.resume();
  await until('the monitor listens', () => heard.includes('\n'));
  t.equal(heard, 'bitfence: watching this node\n');
  return { client, child };
}

await t.test('a socket or a pipe that is closed', async (t) => {
  const monitor = await Monitor.start(t, PIN_DIR);
  const shell = spawn('bash', ['-c', '"$@" | true; exit $PIPESTATUS', '-', command, ...args]);
  monitor.child.stdout.destroy();
  t.same(await Promise.all([monitor.status, once(shell, 'exit')]), [0, [0, null]]);
  t.same([await maps.monitorRings.has(0), await maps.monitorRings.has(1)], [false, false]);
});

await t.test("a runtime's stream that is closed", async (t) => {
  const first = await exec(t, '127.0.0.1');
  const second = await exec(t, '::1');
  first.client.destroy();
  t.same(await once(first.child, 'exit'), [0, null]);
  await goesOn(1);
  second.client.destroy();
  t.same(await once(second.child, 'exit'), [0, null]);
  t.equal(maps.monitoredUntil.get(0), 0n, 'and the programs tell nobody any more');
});

await t.test("another program's connection is not mistaken for the stream", async (t) => {
  const { client, stream } = await connection('127.0.0.1');
  client.resume();
  const chatter = setInterval(() => stream.write(Buffer.alloc(39)), 90);
  const { child, client: unused } = await exec(t, '127.0.0.1', { isRelayed: false });
  clearInterval(chatter);
  stream.end();
  await goesOn(0);
  t.equal(child.exitCode, null);
  unused.destroy();
});
