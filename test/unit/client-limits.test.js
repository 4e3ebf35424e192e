// The limits on an HTTP server's clients, with real sockets and small limits.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';

import t from 'tap';

import { WaitingChecks } from '../../dist/authz/waiting-checks.js';
import { ClientLimits } from '../../dist/daemon/client-limits.js';
import { until } from '../support/agent.js';

t.setTimeout(600_000);

const LIMITS = { connections: 32, bytes: 2 ** 20, headerLines: 1000, pipelined: 8 };
const HEAD = 'GET / HTTP/1.1\r\nhost: a\r\n';
const line = (size) => `x: ${'a'.repeat(size)}\r\n`;

async function serve(t, answer = (_, response) => response.end()) {
  const path = `\0bitfence-${randomUUID()}`;
  const server = createServer({ maxHeaderSize: 2 ** 17, keepAliveTimeout: 0 }, answer);
  const limits = new ClientLimits(server, LIMITS);
  await once(server.listen(path), 'listening');
  t.teardown(() => server.close().closeAllConnections());

  /** `send` returns once the server has read the text, or has closed the connection. */
  const open = async () => {
    const client = connect(path).on('error', () => {});
    const [socket] = await once(server, 'connection');
    let [sent, received] = [0, ''];
    client.on('data', (data) => (received += data));
    const answers = () => received.split('200 OK').length - 1;
    const send = (text) => {
      client.write(text);
      sent += text.length;
      return until('it is read', () => socket.destroyed || socket.bytesRead === sent);
    };
    const ask = async (lines = '') => {
      const before = answers();
      await send(`${HEAD}${lines}\r\n`);
      await until('it is answered', () => socket.destroyed || answers() > before);
      return !socket.destroyed;
    };
    return { socket, send, ask, answers };
  };
  return { limits, open };
}

const countOpen = (clients) => clients.filter(({ socket }) => !socket.destroyed).length;

// Each makes the server hold at least 100 kB.
const HEAVY = {
  'an unfinished large header': [HEAD + line(100_000)],
  'many unfinished small headers': [HEAD + 'ab:cd\r\n'.repeat(5000)],
  'a large head with a slow body': [`${HEAD}${line(100_000)}content-length: 9\r\n\r\n`, 'a'],
  'unfinished trailers': [`${HEAD}transfer-encoding: chunked\r\n\r\n0\r\n`, line(100_000)],
  "a large header that stays in the parser's buffer": [
    `${HEAD}${line(100_000)}\r\n`,
    `${HEAD}\r\n`,
  ],
};
for (const [name, texts] of Object.entries(HEAVY)) {
  t.test(`clients with ${name} are closed, and an older idle one is not`, async (t) => {
    const { limits, open } = await serve(t);
    const honest = await open();
    await honest.ask();
    const heavy = [];
    while (heavy.length < 20) {
      heavy.push(await open());
      for (const text of texts) await heavy.at(-1).send(text);
    }
    t.ok(countOpen(heavy) <= 10, `${countOpen(heavy)} are open`);
    t.equal(limits.closed, 20 - countOpen(heavy));
    t.ok(await honest.ask());
    t.ok(await (await open()).ask(line(100_000)), 'a new large request is answered');
  });
}

t.test('answered requests do not add up', async (t) => {
  const { limits, open } = await serve(t);
  const client = await open();
  for (let n = 0; n < 30; n++) await client.ask(line(100_000));
  t.same([client.answers(), limits.closed], [30, 0]);
});

t.test('a body does not count as header lines', async (t) => {
  const { limits, open } = await serve(t);
  for (let n = 0; n < 30; n++)
    await (await open()).send(`${HEAD}content-length: 8192\r\n\r\n${'a'.repeat(8192)}`);
  t.equal(limits.closed, 0);
});

t.test('at the limit on connections, the longest idle make room', async (t) => {
  const { open } = await serve(t);
  const [busy, idle] = [await open(), []];
  while (idle.length < 50) {
    idle.push(await open());
    if (idle.length % 10 === 0) t.ok(await busy.ask());
  }
  t.ok(countOpen(idle) < LIMITS.connections);
  t.same([idle[0].socket.destroyed, await idle.at(-1).ask()], [true, true]);
});

t.test('pipelining works up to the limit, where the parser stops', async (t) => {
  let seen = 0;
  const { open } = await serve(t, (_, response) => response.end(String(++seen)));
  const client = await open();
  await client.send(`${HEAD}\r\n`.repeat(9));
  await until('all are answered', () => client.answers() === 9);
  await client.send(`${HEAD}\r\n`.repeat(2000));
  t.same([client.socket.destroyed, seen], [true, 18]);
});

t.test('a response that the client does not read counts', async (t) => {
  const { limits, open } = await serve(t, ({ socket }, response) => {
    response.end(Buffer.alloc(8 * LIMITS.bytes));
    limits.addUnsent(socket, response.writableLength);
  });
  t.notOk(await (await open()).ask());
});

t.test('a stalled policy cannot collect checks without bound, or affect another', async (t) => {
  let resolve;
  const promise = new Promise((done) => (resolve = done));
  const [stalled, other] = [{ decide: () => promise }, { decide: () => promise }];
  const request = { target: '/', rawHeaders: ['x', 'a'.repeat(100_000)] };
  const waiting = new WaitingChecks();
  const decisions = Array.from({ length: 2000 }, () => waiting.decide(stalled, request));
  t.equal(decisions.filter(({ reason }) => reason === 'not_ready').length > 1000, true);
  t.type(waiting.decide(other, request), Promise);
  resolve({ status: 200 });
  await Promise.all(decisions);
  t.same(await waiting.decide(stalled, request), { status: 200 });
});
