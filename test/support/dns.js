// DNS messages, built byte by byte, and a resolver and a client for real sockets.
import { createSocket } from 'node:dgram';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { createServer, isIP } from 'node:net';

import { ipBytes } from './ip-bytes.js';
import { accessPolicy, tcp, udp } from './objects.js';

export const TYPE = { A: 1, CNAME: 5, TXT: 16, AAAA: 28 };
const QUESTION_POINTER = [0xc0, 12];

export const be16 = (value) => [value >> 8, value & 0xff];

/** A name is a text, or a list of labels. */
export const wireName = (name) => [
  ...(Array.isArray(name) ? name : name.split('.')).flatMap((label) => [
    label.length,
    ...Buffer.from(label, 'latin1'),
  ]),
  0,
];

/** `value` is an address, or else the target of a CNAME. */
export function record(value, { owner, ttl = 300, type, data } = {}) {
  const bytes = data ?? (isIP(value) ? [...ipBytes(value)] : wireName(value));
  return [
    ...(owner ? wireName(owner) : QUESTION_POINTER),
    ...be16(type ?? [TYPE.CNAME, TYPE.A, TYPE.AAAA][{ 0: 0, 4: 1, 6: 2 }[isIP(value)]]),
    ...be16(1),
    ...be16(ttl >>> 16),
    ...be16(ttl & 0xffff),
    ...be16(bytes.length),
    ...bytes,
  ];
}

export function query(name, id = 1) {
  return [...[id, 0x100, 1, 0, 0, 0].flatMap(be16), ...wireName(name), ...be16(1), ...be16(1)];
}

/** The response to a query that has only a question. Each record may be just its value. */
export function answer(asked, records, { flags = 0x8180, additional = [] } = {}) {
  return [
    ...asked.slice(0, 2),
    ...[flags, 1, records.length, 0, additional.length].flatMap(be16),
    ...asked.slice(12),
    ...[...records, ...additional].flatMap((each) => (Array.isArray(each) ? each : record(each))),
  ];
}

/** As it is sent over TCP. */
export const framed = (message) => [...be16(message.length), ...message];

/** Lets every pod of `default` ask any resolver, and reach names on ports: [names, port, last]. */
export function allowingNames(...rules) {
  return accessPolicy('names', {
    subject: { workloads: { matchLabels: { 'k8s:ns': 'default' } } },
    egress: {
      rules: [
        { action: 'Allow', ports: [udp(53), tcp(53)] },
        ...rules.map(([domainNames, ...port]) => ({
          action: 'Allow',
          peers: [{ domainNames }],
          ports: [tcp(...port), udp(...port)],
        })),
      ],
    },
  });
}

// The rest runs in a host's process: see traffic.js.

const zone = new Map();
let largestDatagram = Infinity;

export function setName(name, addresses, { ttl, udpLimit = Infinity } = {}) {
  zone.set(name, { addresses, ttl });
  largestDatagram = udpLimit;
}

function respond(message, limit) {
  const end = message.indexOf(0, 12);
  const asked = [...message.subarray(0, end + 5)];
  const name = [...zone.keys()].find((each) =>
    Buffer.from(wireName(each)).equals(message.subarray(12, end + 1)),
  );
  const { addresses = [], ttl } = zone.get(name) ?? {};
  const family = message.readUInt16BE(end + 1) === TYPE.A ? 4 : 6;
  const records = addresses.filter((each) => isIP(each) === family);
  const whole = answer(
    asked,
    records.map((each) => record(each, { ttl })),
  );
  return whole.length > limit ? answer(asked, [], { flags: 0x8380 }) : whole;
}

export async function serve(address) {
  const datagrams = createSocket(`udp${isIP(address)}`).on('message', (message, from) =>
    datagrams.send(Buffer.from(respond(message, largestDatagram)), from.port, from.address),
  );
  const streams = createServer((socket) =>
    socket
      .on('error', () => {})
      .on('data', (data) => socket.write(Buffer.from(framed(respond(data.subarray(2)))))),
  );
  await Promise.all([
    once(datagrams.bind(53, address), 'listening'),
    once(streams.listen(53, address), 'listening'),
  ]);
}

export function resolve(server, name, type = 'A') {
  const resolver = new Resolver({ timeout: 10_000 });
  resolver.setServers([server]);
  return resolver.resolve(name, type);
}

/** Sends a query, and then an answer to it from the own port 53. Returns where that came from. */
export async function answerSelf({ asked, resolver, forged, via }) {
  const [client, server] = [createSocket('udp4'), createSocket('udp4')];
  await Promise.all([once(client.bind(), 'listening'), once(server.bind(53), 'listening')]);
  await new Promise((sent) => client.send(Buffer.from(asked), 53, resolver, sent));
  server.send(Buffer.from(forged), client.address().port, via);
  const [, { address, port }] = await once(client, 'message', {
    signal: AbortSignal.timeout(60_000),
  });
  for (const socket of [client, server]) socket.close();
  return [address, port];
}
