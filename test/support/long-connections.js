// Long-lived connections, to be called in a Host. Either end can send at any time.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

import { udpSocket } from '../../dist/demo/sockets.js';

/** This host's end of each conversation, by the server's port. */
const ends = new Map();

function track(port, socket, event, send) {
  const end = { socket, send, heard: [] };
  socket.on(event, (data) => end.heard.push(...String(data).split('\n').filter(Boolean)));
  socket.on('error', () => {});
  ends.set(port, end);
}

export async function serve({ protocol, address, port, acceptsOne }) {
  if (protocol === 'tcp') {
    const server = createServer({ noDelay: true }, (socket) =>
      track(port, socket, 'data', (text) => socket.write(text)),
    );
    if (acceptsOne) server.on('connection', () => server.close());
    await once(server.listen(port, address), 'listening');
    return;
  }
  const socket = await udpSocket(address, port);
  let client;
  socket.on('message', (_, sender) => (client = sender));
  track(port, socket, 'message', (text) => socket.send(text, client.port, client.address));
}

export async function dial({ protocol, address, port, source, unconnected }) {
  if (protocol === 'tcp') {
    const socket = connect({ host: address, port, localAddress: source, noDelay: true });
    await once(socket, 'connect', { signal: AbortSignal.timeout(60_000) });
    track(port, socket, 'data', (text) => socket.write(text));
    return;
  }
  const socket = await udpSocket(source);
  if (!unconnected) await new Promise((resolve) => socket.connect(port, address, resolve));
  track(port, socket, 'message', (text) =>
    unconnected ? socket.send(text, port, address) : socket.send(text),
  );
}

export async function connects({ source, address, port }, timeoutMs) {
  const socket = connect({ host: address, port, localAddress: source });
  try {
    await once(socket, 'connect', { signal: AbortSignal.timeout(timeoutMs) });
    return true;
  } catch (error) {
    if (error.name === 'AbortError') return false;
    throw error;
  } finally {
    socket.destroy();
  }
}

export function say(port, word) {
  ends.get(port).send(`${word}\n`);
}

export function reset(port) {
  ends.get(port).socket.resetAndDestroy();
}

async function holdsWithin(timeoutMs, condition) {
  for (let waited = 0; waited < timeoutMs; waited += 10) {
    if (condition()) return true;
    await sleep(10);
  }
  return false;
}

export function hears(port, word, timeoutMs) {
  return holdsWithin(timeoutMs, () => ends.get(port)?.heard.includes(word));
}

/**
 * Sends a word every 5 ms for two minutes, and then one a second, so that the flow never expires.
 */
export function chatter(port) {
  const end = ends.get(port);
  let ticks = 0;
  end.said = 0;
  end.timer = setInterval(() => {
    if (++ticks <= 24_000 || ticks % 200 === 0) say(port, `chatter-${++end.said}`);
  }, 5);
}

export function hush(port) {
  clearInterval(ends.get(port).timer);
  return ends.get(port).said;
}

/** The datagrams that were dropped because the buffer of the socket on a port was full. */
function overflowAt(port) {
  return ['udp', 'udp6']
    .flatMap((table) => readFileSync(`/proc/self/net/${table}`, 'utf8').trim().split('\n').slice(1))
    .map((line) => line.trim().split(/\s+/))
    .filter(([, local]) => parseInt(local.split(':')[1], 16) === port)
    .reduce((sum, fields) => sum + Number(fields.at(-1)), 0);
}

/** How many of the words have arrived. The buffer holds little more than a second of them. */
export async function chatterHeard(port, said, timeoutMs) {
  const ownPort = ends.get(port).socket.address().port;
  const arrived = () =>
    ends.get(port).heard.filter((word) => word.startsWith('chatter')).length + overflowAt(ownPort);
  await holdsWithin(timeoutMs, () => arrived() >= said);
  return arrived();
}
