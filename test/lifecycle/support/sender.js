// The program of each test pod. It sends streams of numbered datagrams, and notes on its node's
// disk each one that it sends or receives, so that the record outlasts the pod and the node.
import { randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { appendFileSync } from 'node:fs';

const INTERVAL_MS = 40;
const MAX_TICKS = 45_000;

const { listens = [], sends = {}, subscribes } = JSON.parse(process.env.PLAN);
const run = randomUUID().slice(0, 8);
const note = (file, line) => appendFileSync(`/streams/${file}`, `${line}\n`);
const open = () => createSocket({ type: 'udp4', recvBufferSize: 1 << 22 });

function send(socket, stream, tick, { address, port }, done = () => {}) {
  note(`${stream}.sent`, `${run}-${tick}`);
  socket.send(`${stream} ${run}-${tick}`, port, address, done);
}

function receive(message) {
  const [stream, id] = message.toString().split(' ');
  note(`${stream}.received`, id);
}

// A subscriber sends until its first reply. Later replies then pass only if the flow stays in
// conntrack.
let subscriber;
let isSubscribed = false;
const subscription = open().on('message', (message) => {
  isSubscribed = true;
  receive(message);
});

for (const port of listens) {
  const socket = open().on('message', (message, from) => {
    if (message.toString() === 'subscribe') subscriber = { socket, from };
    else receive(message);
  });
  socket.bind(port);
}

const lasting = open();
let tick = 0;
function step() {
  // Every other datagram opens a new flow.
  for (const [stream, target] of Object.entries(sends)) {
    const socket = tick % 2 ? open() : lasting;
    send(socket, stream, tick, target, () => socket === lasting || socket.close());
  }
  if (subscriber) send(subscriber.socket, 'answers', tick, subscriber.from);
  if (subscribes && !isSubscribed)
    subscription.send('subscribe', subscribes.port, subscribes.address, () => {});
  if (++tick < MAX_TICKS) setTimeout(step, INTERVAL_MS);
}
step();
