/** Echo servers and their clients, to be called in a Host. */
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

import { codeOf, messageOf } from '../errors/problem.js';

export interface Target {
  readonly protocol: 'tcp' | 'udp';
  readonly address: string;
  readonly port: number;
}

export interface Attempt extends Target {
  readonly source: string;
  readonly sourcePort?: number;
  readonly payload: string;
  /** No answer within this time counts as a drop. */
  readonly timeoutMs: number;
}

const listening = new Set<string>();
const received = new Set<string>();

export async function udpSocket(address: string, port = 0): Promise<Socket> {
  const socket = createSocket(address.includes(':') ? 'udp6' : 'udp4');
  await once(socket.bind(port, address), 'listening');
  return socket;
}

export async function listen({ protocol, address, port }: Target): Promise<void> {
  const key = `${protocol} ${address} ${port}`;
  if (listening.has(key)) return;
  listening.add(key);
  if (protocol === 'tcp') {
    const server = createServer((socket) => socket.on('error', () => undefined).pipe(socket));
    await once(server.listen(port, address), 'listening');
  } else {
    const socket = await udpSocket(address, port);
    socket.on('message', (data, sender) => {
      received.add(data.toString().trimEnd());
      socket.send(data, sender.port, sender.address);
    });
  }
}

/** Whether a datagram arrived, even if its echo did not. */
export function hasReceived(payload: string): boolean {
  return received.has(payload.trimEnd());
}

/** "pass" if the echo comes back, "drop" on a timeout, and otherwise the error's code. */
export async function attempt(flow: Attempt): Promise<string> {
  const signal = AbortSignal.timeout(flow.timeoutMs);
  try {
    await (flow.protocol === 'tcp' ? echoTcp(flow, signal) : echoUdp(flow, signal));
    return 'pass';
  } catch (error) {
    return signal.aborted ? 'drop' : (codeOf(error) ?? messageOf(error));
  }
}

async function echoTcp(
  { address, port, source, sourcePort, payload }: Attempt,
  signal: AbortSignal,
): Promise<void> {
  const socket = connect({ host: address, port, localAddress: source, localPort: sourcePort });
  try {
    socket.write(payload);
    await once(socket, 'data', { signal });
  } finally {
    socket.destroy();
  }
}

async function echoUdp(
  { address, port, source, sourcePort, payload }: Attempt,
  signal: AbortSignal,
): Promise<void> {
  const socket = await udpSocket(source, sourcePort);
  try {
    socket.send(payload, port, address);
    await once(socket, 'message', { signal });
  } finally {
    socket.close();
  }
}
