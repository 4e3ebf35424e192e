// Ways to carry DNS messages between two ends, each { address, port }. Every function returns a
// list of { frame, completes }, where `completes` lists the messages that the frame makes readable.
import { frame, PROTOCOL, segment, tcp, TCP } from '../../support/frames.js';
import { MAX_MESSAGE, words } from './dns-samples.js';

/** A test run takes no frame that is longer than a page, less the kernel's own room. */
export const MAX_PAYLOAD = 3400;
/** How far beyond the start of an unfinished message the programs keep bytes that come early. */
const WINDOW = 16_384;

const datagram = (from, to, message) => [
  ...words(from.port, to.port, 8 + message.length, 0),
  ...message,
];

/** Divides `length` bytes into [start, end] pieces, which start at multiples of `unit`. */
function cut(random, length, unit) {
  const most = Math.max(random.pick([2, 40, 1460, MAX_PAYLOAD]), length / 100);
  const pieces = [];
  for (let start = 0; start < length; start = pieces.at(-1)[1])
    pieces.push([start, Math.min(length, start + unit * (1 + random.below(most / unit)))]);
  return pieces;
}

/** Some have bytes after the end of the datagram, which are not part of the message. */
export function whole(random, from, to, message) {
  const bytes = [...datagram(from, to, message), ...Array(random.pick([0, 0, 20])).fill(0)];
  const packet = frame(from.address, to.address, segment(PROTOCOL.udp, bytes));
  return [{ frame: packet, completes: [message] }];
}

let lastId = 0;

/** A message that is too long counts as complete as soon as its length is known. */
export function fragments(random, from, to, message) {
  const inOrder = random() < 0.4;
  const bytes = datagram(from, to, message);
  const id = ++lastId & 0xffff;
  const pieces = cut(random, bytes.length, 8);
  const sent = [];
  while (pieces.length > 0) {
    if (!inOrder && random() < 0.1 && sent.length > 0) sent.push(random.pick(sent));
    sent.push(...pieces.splice(inOrder ? 0 : random.below(pieces.length), 1));
  }
  const isTooLong = message.length > MAX_MESSAGE;
  return (isTooLong ? [...new Set(sent)] : sent).map(([offset, end], index, { length }) => ({
    frame: frame(from.address, to.address, segment(PROTOCOL.udp, bytes.slice(offset, end)), {
      fragment: { id, offset, more: end < bytes.length },
    }),
    completes: (isTooLong ? offset === 0 : index === length - 1) ? [message] : [],
  }));
}

/** One direction of a TCP connection. The first frame is its SYN or SYN-ACK. */
export function stream(random, from, to, messages, opening) {
  const bytes = messages.flatMap((message) => [...words(message.length), ...message]);
  const first = random.pick([2 ** 31, 2 ** 32, random.below(2 ** 32)]) - random.below(bytes.length);
  const packet = (flags, start, end = start) =>
    frame(
      from.address,
      to.address,
      tcp(from.port, to.port, flags, { seq: (first + start) >>> 0, data: bytes.slice(start, end) }),
    );
  const sent = [{ frame: packet(opening, -1), completes: [] }];
  const [unread, arrived] = [[...messages], new Uint8Array(bytes.length + 1)];
  let next = 0;
  const send = (start, end) => {
    const completes = [];
    arrived.fill(1, start, end);
    const needs = ({ length }) => 2 + (length > MAX_MESSAGE ? 0 : length);
    while (unread.length > 0 && arrived.indexOf(0, next) >= next + needs(unread[0])) {
      next += 2 + unread[0].length;
      completes.push(unread.shift());
    }
    sent.push({ frame: packet(TCP.ACK, start, end), completes });
  };

  const disorder = random.pick([0, 0.2, 1]);
  for (const pieces = cut(random, bytes.length, 1); pieces.length > 0;) {
    const within = pieces.filter(([, end]) => end <= next + WINDOW);
    const [[start, end]] = pieces.splice(random() < disorder ? random.below(within.length) : 0, 1);
    send(start, end);
    // A retransmission need not have the bounds of any earlier segment.
    const again = random.below(end);
    if (random() < disorder / 4) send(again, Math.min(end, again + random.below(MAX_PAYLOAD)));
    if (random() < 0.02 && opening & TCP.ACK) sent.push(sent[0]);
  }
  return sent;
}
