// Both ends of a stream between sites, over TLS, in one process so that the clock can be moved.
import { once } from 'node:events';

import { ip } from '../../dist/demo/network.js';
import { StreamClient } from '../../dist/sites/peers/stream-client.js';
import { FabricServer } from '../../dist/sites/publish/server.js';
import { until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Fabric } from './support/fabric.js';

const DAY_MS = 24 * 3600 * 1000;

ip(undefined, 'link set lo up');
const fabric = new Fabric();

/** The site "home" streams from "paris". Each one's certificate lasts the given number of days. */
async function follow(t, days) {
  const paris = new FabricServer((site) => site === 'home');
  const lines = new Map();
  paris.use(fabric.issueFor(days.paris, 'paris'));
  paris.publish(lines);
  await once(paris.server.listen(0, '127.0.0.1'), 'listening');

  const peer = { name: 'paris', host: '127.0.0.1', port: paris.server.address().port };
  const credentials = fabric.issueFor(days.home, 'home');
  const failures = [];
  const link = new StreamClient({
    peer: () => ({ ...peer, timeoutMs: 60_000 }),
    credentials: () => credentials,
    onChange: () => link.failure && failures.push(link.failure),
  });
  const stop = new AbortController();
  const ended = link.run(stop.signal);
  t.teardown(async () => {
    stop.abort();
    await ended;
    paris.server.close().closeAllConnections();
  });
  await until('it is heard', () => link.heardAt > 0);
  return { link, peer, failures, beat: () => paris.publish(lines) };
}

for (const [whose, days, failure] of [
  ["the sender's", { paris: 1, home: 9 }, 'its certificate has expired'],
  ["the receiver's", { paris: 9, home: 1 }, 'the stream was cut'],
]) {
  await t.test(`an open stream ends when ${whose} certificate expires`, async (t) => {
    const { link, failures, beat } = await follow(t, days);
    const { now } = Date;
    let ahead = DAY_MS / 2;
    t.capture(Date, 'now', () => now() + ahead);
    beat();
    await until('it is heard again', () => link.heardAt > now());
    t.same(failures, [], 'and not before');

    ahead = 2 * DAY_MS;
    beat();
    await until('it ends', () => failures.length > 0);
    t.equal(failures[0], failure);
  });
}

await t.test('a new endpoint is dialled without the backoff of the old one', async (t) => {
  const { link, peer, failures } = await follow(t, { paris: 1, home: 1 });
  const { port } = peer;
  // Each backoff now lasts for hours.
  t.capture(Math, 'random', () => 1e5);
  peer.port = 1;
  link.redial();
  await until('it is refused', () => /ECONNREFUSED/.test(failures.at(-1)));

  peer.port = port;
  link.redial();
  await t.resolves(until('it is heard', () => link.failure === undefined));
});
