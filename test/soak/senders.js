// The sending ends of the streams and of the flood, to be called in a Host. Kernels do the
// counting, so an error here only means that a packet is not sent.
import { createSocket } from 'node:dgram';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const INTERVAL_MS = 50;
/** How many turns a short flow stays open for. */
const LINGER = 4;

const running = new Map();
const ignore = () => {};

function bound(source) {
  const socket = createSocket(source.includes(':') ? 'udp6' : 'udp4');
  return socket.on('error', ignore).bind(0, source);
}

const OPEN = {
  udp({ source, dialled, port }) {
    const socket = bound(source);
    return { say: () => socket.send('.', port, dialled), close: () => socket.close() };
  },
  tcp({ source, dialled, port }) {
    const socket = connect({ host: dialled, port, localAddress: source, noDelay: true });
    socket.on('error', ignore).resume();
    return {
      say: () => socket.connecting || socket.write('.'),
      close: () => (socket.connecting ? socket.destroy() : socket.end()),
    };
  },
};

/** Sends alternately on one long-lived flow and on a new one. */
export function start(stream, limitMs) {
  const signal = AbortSignal.timeout(limitMs);
  const state = { isRunning: true };
  const open = () => OPEN[stream.protocol](stream);
  const run = async () => {
    const [lasting, short] = [open(), []];
    for (let turn = 0; state.isRunning && !signal.aborted; turn++) {
      if (turn % 2) short.push(open());
      (turn % 2 ? short.at(-1) : lasting).say();
      if (short.length > LINGER) short.shift().close();
      await sleep(INTERVAL_MS);
    }
    for (const flow of [lasting, ...short]) flow.close();
  };
  state.ended = run();
  running.set(stream.port, state);
}

export function stop({ port }) {
  const state = running.get(port);
  state.isRunning = false;
  return state.ended;
}

/** Each datagram goes to another port, and so is a new flow. */
export async function flood({ source, address, ports: [first, last] }, count) {
  for (let left = count; left > 0;) {
    const socket = bound(source);
    for (let port = first; port <= last && left > 0; port++, left--) {
      await new Promise((resolve) => socket.send('.', port, address, resolve));
      // Yields, so that the host's streams can send too.
      if (left % 100 === 0) await sleep(1);
    }
    socket.close();
  }
}
