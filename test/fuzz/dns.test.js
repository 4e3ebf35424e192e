// DNS queries and answers through the loaded programs, with dnspython as the reference.
//
// The programs check less than a library does: the header, the question, and the framing of the
// answer section. So a message that the library rejects is judged by a reading of only those parts,
// and must then grant exactly the addresses in its answer section, or be counted as malformed.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

import { dnsCounts } from '../../dist/dataplane/inspect/counters.js';
import { formatAddress, parseAddress } from '../../dist/net/address.js';
import { frame, tcp, TCP } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import * as objects from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';
import { anyExchange, MAX_MESSAGE, MIN_TTL, PATTERNS } from './support/dns-samples.js';
import { fragments, MAX_PAYLOAD, stream, whole } from './support/dns-transports.js';
import { fuzz } from './support/mutate.js';

const OWN = objects.addressesOf(1);
const TRUSTED = ['169.254.20.10', 'fd00:53::10'];
const UNTRUSTED = ['169.254.20.11', 'fd00:53::11'];
const READER = fileURLToPath(new URL('support/read-dns.py', import.meta.url));
const CASES = 25;
const BATCH = 250;
/** A pod keeps at least this many grants for names that no rule has. */
const UNMATCHED_SHARE = 200;
const [RESPONSE, OPCODE, RCODE] = [0x8000, 0x7800, 0xf];
const IPV4_MAPPED = '00000000000000000000ffff';

addSilentVeths(1);
const rig = await Rig.create({ dns: { resolvers: [parseAddress(TRUSTED[1])], minTtl: MIN_TTL } });
const rules = [
  { action: 'Allow', ports: [objects.udp(53), objects.tcp(53)] },
  { action: 'Allow', peers: [{ domainNames: PATTERNS }] },
];
await rig.apply([
  objects.pod('client', OWN),
  objects.accessPolicy('names', {
    priority: 0,
    subject: objects.workload('client'),
    egress: { defaultAction: 'Deny', rules },
  }),
]);

/** The readings of the current batch's messages. */
const readings = new Map();
let lastPort = 0;

/** A few lookups from one port of the pod: all the queries, and then all the answers. */
function conversation(random, transport) {
  const family = random.below(2);
  const exchanges = Array.from({ length: random.pick([1, 1, 2, 4]) }, () => anyExchange(random));
  const queries = exchanges.map(({ query }) => query);
  const answers = exchanges.map(({ answer }) => answer).reverse();
  for (const messages of [queries, answers]) if (random() < 0.1) messages.push(messages[0]);

  const isWhole = (answer) => transport === 'UDP' && answer.length <= MAX_PAYLOAD;
  // An untrusted server's answers are not reassembled, and so are counted by the packet.
  const isTrusted = !answers.every(isWhole) || random() < 0.95;
  const pod = { address: OWN[family], port: 1024 + (lastPort++ % 60_000) };
  const resolver = { address: (isTrusted ? TRUSTED : UNTRUSTED)[family], port: 53 };
  const [sent, received] =
    transport === 'TCP'
      ? [
          stream(random, pod, resolver, queries, TCP.SYN),
          stream(random, resolver, pod, answers, TCP.SYN | TCP.ACK),
        ]
      : [
          queries.flatMap((query) => whole(random, pod, resolver, query)),
          answers.flatMap((answer) =>
            (isWhole(answer) ? whole : fragments)(random, resolver, pod, answer),
          ),
        ];
  const egress = random.pick(['pod_egress_tc', 'pod_egress_xdp']);
  return { transport, isTrusted, egress, queries, answers, sent, received };
}

function batchOf(random, transport) {
  const batch = Array.from({ length: BATCH }, () => conversation(random, transport));
  const messages = batch.flatMap(({ queries, answers }) => [...queries, ...answers]);
  const input = JSON.stringify(messages.map((message) => message.toString('hex')));
  const output = execFileSync('/usr/bin/python3', [READER], { input, maxBuffer: Infinity });
  readings.clear();
  for (const [index, reading] of JSON.parse(output).entries())
    readings.set(messages[index], reading);
  return batch;
}

/**
 * The reading of a standard query or response with one question, or else undefined. The programs
 * are stricter than the library in one way: they refuse a compression pointer into the header.
 */
function readingOf(message, direction) {
  const { library, framing, pointsIntoHeader } = readings.get(message);
  const reading = pointsIntoHeader ? undefined : (library ?? framing);
  if (reading?.questions.length !== 1 || (reading.flags & (RESPONSE | OPCODE)) !== direction)
    return undefined;
  return { ...reading, key: JSON.stringify([reading.id, reading.questions]) };
}

/** As a grant stores it: a byte that no rule can have is a question mark. */
const nameOf = ({ labels }) =>
  labels
    .map((hex) =>
      Buffer.from(hex, 'hex')
        .toString('latin1')
        .replace(/[^\w-]/g, '?'),
    )
    .join('.');

const isMatched = (name) =>
  PATTERNS.some((pattern) =>
    pattern.startsWith('*') ? name.endsWith(pattern.slice(1)) : name === pattern,
  );

/** The counter that an answer must move, and its grants. Removes the query that it answers. */
function expectationOf(answer, openQueries) {
  if (answer.length > MAX_MESSAGE) return { event: 'too_long' };
  const reading = readingOf(answer, RESPONSE);
  if (!reading) return { event: 'malformed' };
  if (!openQueries.includes(reading.key)) return { event: 'unsolicited' };
  openQueries.splice(openQueries.indexOf(reading.key), 1);
  if (reading.flags & RCODE || reading.addresses.length === 0) return { event: 'empty' };
  const name = nameOf(reading.questions[0]);
  const grants = reading.addresses
    .filter(([hex]) => !hex.startsWith(IPV4_MAPPED))
    .map(([hex, ttl]) => ({
      name,
      address: BigInt(`0x${hex.length === 8 ? IPV4_MAPPED : ''}${hex}`),
      lifetime: BigInt(Math.max(ttl, MIN_TTL)) * 10n ** 9n,
    }));
  return { event: isMatched(name) ? 'granted' : 'unmatched', grants };
}

async function countedEvents() {
  const { answers, lostGrants } = await dnsCounts(rig.maps);
  return { ...answers, ...lostGrants };
}

const keyOf = ({ name, address }) => `${name} ${formatAddress(address)}`;

/** Runs frames, which must all pass, and must move these counters and store these grants alone. */
async function checkFrames(program, frames, expectations = [], { mayEvict = false } = {}) {
  const counts = await countedEvents();
  const began = process.hrtime.bigint();
  const { passed } = await rig.run(program, 'pod1', frames);
  const ended = process.hrtime.bigint();
  assert.ok(passed.every(Boolean), 'a frame was dropped');
  for (const { event } of expectations) counts[event]++;
  assert.deepEqual(await countedEvents(), counts);

  const rows = await rig.maps.grants.entries();
  const stored = rows.map(([{ address }, grant]) => ({ ...grant, address }));
  // Of an address's records, the one with the longest TTL counts.
  const wanted = new Map(
    expectations
      .flatMap(({ grants = [] }) => grants)
      .sort((a, b) => Number(a.lifetime - b.lifetime))
      .map((grant) => [keyOf(grant), grant]),
  );
  const keys = new Set(stored.map(keyOf));
  const isKept = (key) => !mayEvict || keys.has(key) || isMatched(wanted.get(key).name);
  assert.deepEqual(stored.map(keyOf).sort(), [...wanted.keys()].filter(isKept).sort());
  for (const grant of stored.filter(({ name }) => !mayEvict || isMatched(name))) {
    const start = grant.expiresAt - wanted.get(keyOf(grant)).lifetime;
    assert.ok(began <= start && start <= ended, `the expiry of ${keyOf(grant)}`);
  }
  if (stored.length > 0) await checkConnection([...wanted.values()]);
  await rig.maps.grants.delete(rows.map(([key]) => key));
}

/** A grant opens its address exactly if a rule has its name. */
async function checkConnection(grants) {
  const to = formatAddress(grants[0].address);
  const syn = frame(OWN[Number(to.includes(':'))], to, tcp(1024, 443));
  const isAllowed = grants.some(
    ({ name, address }) => address === grants[0].address && isMatched(name),
  );
  assert.deepEqual((await rig.run('pod_egress_tc', 'pod1', [syn])).passed, [isAllowed], to);
}

async function check({ transport, isTrusted, egress, queries, answers, sent, received }) {
  // The pod starts with no slots and no buffers, so that it never runs out of either.
  for (const map of [rig.maps.grantOwners, rig.maps.dnsBuffers]) await map.delete(await map.keys());
  await rig.maps.grantPool.set([[0, 0]]);
  await checkFrames(
    egress,
    sent.map(({ frame }) => frame),
  );

  const openQueries = queries.map((query) => readingOf(query, 0)?.key);
  const outcomes = [];
  let [frames, unmatched, answered] = [[], 0, 0];
  for (const { frame, completes } of received) {
    if (completes.length === 0) {
      frames.push(frame);
      continue;
    }
    // Nothing happens before the frame that completes an answer. Fragments time out, so they are
    // run with no pause for this check.
    if (transport === 'TCP' && frames.length > 0)
      await checkFrames('pod_ingress_tc', frames.splice(0));
    const expectations = completes.map((answer) =>
      isTrusted ? expectationOf(answer, openQueries) : { event: 'untrusted' },
    );
    for (const [index, { event, grants = [] }] of expectations.entries()) {
      outcomes.push(`${event}, ${readings.get(completes[index]).library ? 'valid' : 'invalid'}`);
      if (event === 'granted' && grants.length >= 80) outcomes.push('large');
      if (event === 'unmatched') unmatched += grants.length;
      answered++;
    }
    const mayEvict = unmatched > UNMATCHED_SHARE;
    await checkFrames('pod_ingress_tc', [...frames.splice(0), frame], expectations, { mayEvict });
  }
  if (frames.length > 0) await checkFrames('pod_ingress_tc', frames);
  assert.equal(answered, answers.length);
  return outcomes;
}

const OUTCOMES = [
  ...['granted', 'unmatched', 'empty', 'unsolicited'].flatMap((event) => [
    `${event}, valid`,
    `${event}, invalid`,
  ]),
  'malformed, invalid',
  'too_long, valid',
  'large',
];

for (const transport of ['UDP', 'fragments', 'TCP']) {
  await t.test(transport, (t) => {
    let batch = [];
    return fuzz(t, {
      cases: CASES,
      make: (random) => (batch.length > 0 ? batch : (batch = batchOf(random, transport))).shift(),
      check,
      outcomes: transport === 'UDP' ? [...OUTCOMES, 'untrusted, valid'] : OUTCOMES,
    });
  });
}
