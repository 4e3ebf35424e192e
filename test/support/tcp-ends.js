// The ends of TCP connections that a test takes through their states, to be called in a Host.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const OPTIONS = { allowHalfOpen: true, noDelay: true };

/** A promise of this host's socket, by the server's port. */
const ends = new Map();
const draining = (socket) => socket.on('error', () => {}).resume();

export async function listen(address, port) {
  const server = createServer(OPTIONS);
  const accepted = once(server, 'connection').then(([socket]) => draining(socket));
  ends.set(port, accepted);
  await once(server.listen(port, address), 'listening');
}

export async function dial(localAddress, localPort, host, port) {
  const socket = connect({ ...OPTIONS, localAddress, localPort, host, port });
  await once(socket, 'connect');
  ends.set(port, draining(socket));
}

const ACTIONS = {
  data: (socket, done) => socket.write('.', done),
  'half-close': (socket, done) => socket.end(done),
  close: (socket, done) => socket.destroy().once('close', done),
  abort: (socket, done) => socket.resetAndDestroy().once('close', done),
};

/** Returns once the kernel has been asked. Does nothing to a socket that has ended. */
export async function act(port, action) {
  const socket = await ends.get(port);
  if (!socket.destroyed) await new Promise((done) => ACTIONS[action](socket, done));
}
