// Functions for a host of the lab: a server on all its addresses, and a client of many addresses.
import { once } from 'node:events';
import { createServer } from 'node:net';

import { connects } from '../../support/long-connections.js';

export async function serve(port) {
  const server = createServer((socket) => socket.destroy());
  await once(server.listen({ host: '::', port, backlog: 1024 }), 'listening');
}

/** Those of the addresses with which a TCP handshake succeeds. */
export async function reached(addresses, port, timeoutMs) {
  const outcomes = await Promise.all(
    addresses.map((address) => connects({ address, port }, timeoutMs)),
  );
  return addresses.filter((_, index) => outcomes[index]);
}
