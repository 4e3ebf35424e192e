// Sends TCP segments that belong to no socket. Node.js has no raw sockets, so socat does it.
import { execFile } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { promisify } from 'node:util';

import { PROTOCOL } from './frames.js';
import { ipBytes } from './ip-bytes.js';

const HEADER_SIZE = 20;

const run = promisify(execFile);
let files = 0;

function sumOfWords(bytes) {
  let sum = 0;
  for (let at = 0; at < bytes.length; at += 2) sum += bytes.readUInt16BE(at);
  return sum;
}

/** Each segment is { from, to, flags, seq, ack }, and has no data. Resolves once all are sent. */
export async function sendSegments(namespace, source, destination, segments) {
  const addresses = Buffer.from([...ipBytes(source), ...ipBytes(destination)]);
  const pseudoHeader = sumOfWords(addresses) + PROTOCOL.tcp + HEADER_SIZE;
  const bytes = Buffer.alloc(HEADER_SIZE * segments.length);
  segments.forEach(({ from, to, flags, seq, ack = 0 }, index) => {
    const header = bytes.subarray(HEADER_SIZE * index, HEADER_SIZE * (index + 1));
    header.writeUInt16BE(from, 0);
    header.writeUInt16BE(to, 2);
    header.writeUInt32BE(seq >>> 0, 4);
    header.writeUInt32BE(ack >>> 0, 8);
    header.writeUInt16BE(0x5000 | flags, 12);
    header.writeUInt16BE(0xffff, 14);
    header.writeUInt16BE(0xffff - ((pseudoHeader + sumOfWords(header)) % 0xffff), 16);
  });

  // socat sends each block that it reads as one packet, and only a file never gives a short read.
  const file = `/run/segments-${++files}`;
  writeFileSync(file, bytes);
  const target = source.includes(':')
    ? `IP6-SENDTO:[${destination}]:${PROTOCOL.tcp},bind=[${source}]`
    : `IP4-SENDTO:${destination}:${PROTOCOL.tcp},bind=${source}`;
  const socat = ['socat', '-u', '-t0', `-b${HEADER_SIZE}`, `OPEN:${file}`, target];
  await run('nsenter', [`--net=/run/netns/${namespace}`, ...socat]);
  rmSync(file);
}
