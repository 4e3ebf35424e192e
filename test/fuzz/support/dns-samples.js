// Random DNS queries and their answers: valid ones, and damaged ones.
import { mutate } from './mutate.js';

export const PATTERNS = ['*.example.com', 'api.example.org', '*.b.example.org'];
/** The longest message that the programs read. */
export const MAX_MESSAGE = 15_000;
export const MIN_TTL = 30;

const [A, NS, CNAME, MX, TXT, AAAA, OPT, ANY] = [1, 2, 5, 15, 16, 28, 41, 255];
const PRIVATE = 0xff00;
const DOMAINS = [
  ...Array(10).fill('example.com'),
  ...['api.example.org', 'b.example.org', 'example.org', 'badexample.com', 'com', ''],
];
const ODD_BYTES = [...Buffer.from('.*?@[`{ \\\0\x80\xc0\xc1\xe1\xff', 'latin1')];
const TTLS = [0, 1, MIN_TTL - 1, MIN_TTL, MIN_TTL + 1, 300, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const TOKENS = 'c00c c00b c000 c0ff ffff 3f 40 00 0001 001c 0004 0010 00010001 001c0001 0000290200'
  .split(' ')
  .map((hex) => Buffer.from(hex, 'hex'));

export const words = (...values) => values.flatMap((value) => [(value >> 8) & 0xff, value & 0xff]);
const times = (length, make) => Array.from({ length }, make);
const anyBytes = (random, length) => times(length, () => random.below(256));
const rarely = (random, usual, ...rare) => (random() < 0.9 ? usual : random.pick(rare));

function anyLabel(random, length) {
  const bytes = rarely(random, Buffer.from('abzAZ09-_'), ODD_BYTES);
  return String.fromCharCode(...times(length, () => random.pick(bytes)));
}

/** A list of labels. Some names have the greatest length, and a few are one byte longer. */
function anyName(random) {
  const labels = random.pick(DOMAINS).split('.').filter(Boolean);
  // A dot inside a label does not end the label.
  if (random() < 0.05) labels.unshift(labels.splice(0, 2).join('.') || '.');
  if (random() < 0.85)
    return [...times(random.below(3), () => anyLabel(random, 1 + random.below(9))), ...labels];
  const longest = random.pick([1, 63]);
  let room = random.pick([253, 254, 254, 254, 255]) - labels.join('.').length - 1;
  for (; room > 1; room -= labels[0].length + 1)
    labels.unshift(anyLabel(random, Math.min(rarely(random, longest, longest, 40), room - 1)));
  return labels;
}

const inAnyCase = (random, labels) =>
  labels.map((label) =>
    label.replace(/[a-z]/gi, (letter) => letter[random() < 0.5 ? 'toLowerCase' : 'toUpperCase']()),
  );

/** A record is { owner, type, rdclass, ttl, data, target }. `target` is a name that ends its data. */
function encode(random, { id, flags, name, type }, sections) {
  const bytes = words(id, flags, 1, ...sections.map(({ length }) => length));
  const offsets = new Map();
  const compression = random.pick([1, 1, 1, 0.9, 0]);
  const putName = (labels) => {
    for (const [at, label] of labels.entries()) {
      const suffix = JSON.stringify(labels.slice(at));
      if (offsets.has(suffix) && random() < compression)
        return bytes.push(...words(0xc000 | offsets.get(suffix)));
      if (bytes.length < 0x4000) offsets.set(suffix, bytes.length);
      bytes.push(label.length, ...Buffer.from(label, 'latin1'));
    }
    return bytes.push(0);
  };
  putName(name);
  bytes.push(...words(type, 1));
  for (const { owner, type, rdclass = 1, ttl = 0, data = [], target } of sections.flat()) {
    putName(owner);
    const start = bytes.push(...words(type, rdclass, ttl >>> 16, ttl, 0));
    bytes.push(...data);
    if (target) putName(target);
    bytes.splice(start - 2, 2, ...words(bytes.length - start));
  }
  return Buffer.from(bytes);
}

function addressRecord(random, owner, type = random.pick([A, AAAA])) {
  // Some addresses repeat, and some in AAAA records are IPv4-mapped.
  const ipv4 = rarely(random, anyBytes(random, 4), [192, 0, 2, 1], [0, 0, 0, 0]);
  const head = rarely(
    random,
    anyBytes(random, 12),
    words(0, 0, 0, 0, 0, 0xffff),
    Array(12).fill(0),
  );
  const ttl = rarely(random, random.pick(TTLS), random.below(2 ** 32));
  return { owner, type, ttl, data: type === A ? ipv4 : [...head, ...ipv4] };
}

function otherRecord(random, owner) {
  const lookalike = words(0xc00c, A, 1, 0, 300, 4, 0xcb00, 0x7109);
  return random.pick([
    () => ({ owner, type: NS, target: anyName(random) }),
    () => ({ owner, type: MX, data: words(10), target: anyName(random) }),
    () => ({ owner, type: TXT, data: [lookalike.length, ...lookalike] }),
    () => ({ owner, type: PRIVATE + A, data: anyBytes(random, random.pick([0, 4, 16, 300])) }),
    () => ({ ...addressRecord(random, owner), rdclass: random.pick([4, 254, 0x101, 0x8001]) }),
    () => addressRecord(random, anyName(random)),
  ])();
}

function answerSection(random, name) {
  const records = [];
  let owner = name;
  for (let links = random.pick([0, 0, 1, 2, 8]); links > 0; links--) {
    records.push({ owner, type: CNAME, target: anyName(random) });
    owner = records.at(-1).target;
  }
  const count = rarely(random, random.below(5), 30, 100, 100, 100, random.below(900), 900);
  const type = count > 500 ? A : random.pick([A, AAAA, undefined]);
  records.push(...times(count, () => addressRecord(random, owner, type)));
  for (let others = random.below(3); others > 0; others--)
    records.splice(random.below(records.length + 1), 0, otherRecord(random, owner));
  return records;
}

/** Adds a record to the additional section, so that the message has `size` bytes. */
function padded(message, size) {
  const length = size - message.length - 11;
  if (length < 0) return message;
  const record = Buffer.from([0, ...words(PRIVATE, 1, 0, 0, length)]);
  const longer = Buffer.concat([message, record], size);
  longer[11]++;
  return longer;
}

/** An answer whose last record lacks one byte, or has a pointer that is just out of bounds. */
function nearlyValid(random, question, records) {
  const message = encode(random, question, [[...records, addressRecord(random, [], A)], [], []]);
  if (random() < 0.5) return message.subarray(0, -1);
  const owner = message.length - 15;
  const pointer = Buffer.from(words(0xc000 | random.pick([11, owner])));
  return Buffer.concat([message.subarray(0, owner), pointer, message.subarray(owner + 1)]);
}

export function anyExchange(random) {
  const id = random.below(2 ** 16);
  const question = { id, name: anyName(random), type: random.pick([A, AAAA, ANY]) };
  const edns = times(random.below(2), () => ({ owner: [], type: OPT, rdclass: 4096 }));
  const asked = rarely(
    random,
    { name: inAnyCase(random, question.name) },
    { id: id ^ (1 << random.below(16)) },
    { name: anyName(random) },
    { type: TXT },
  );
  let query = encode(random, { ...question, ...asked, flags: 0x100 }, [[], [], edns]);

  const name = random.pick([question.name, inAnyCase(random, question.name)]);
  const flags = 0x8180 ^ rarely(random, 0, 3, 1 << random.below(16), 1 << random.below(16));
  const extra = () =>
    times(random.below(3), () => random.pick([otherRecord, addressRecord])(random, name));
  const sections = [answerSection(random, name), extra(), [...extra(), ...edns]];
  let answer = encode(random, { ...question, name, flags }, sections);
  if (random() < 0.03)
    answer = padded(answer, random.pick([MAX_MESSAGE, MAX_MESSAGE + 1, 16_384, 40_000]));

  if (random() < 0.4) answer = mutate(random, answer, TOKENS);
  else if (random() < 0.15) answer = nearlyValid(random, { ...question, flags }, sections[0]);
  if (random() < 0.05) query = mutate(random, query, TOKENS);
  // The programs read a query only to the end of its question, so this asks a damaged one too.
  else if (random() < 0.2)
    query = Buffer.from([...answer.subarray(0, 2), 1, 0, ...answer.subarray(4, 300)]);
  // A datagram or a TCP length field has room for little more.
  return { query, answer: answer.subarray(0, 65_000) };
}
