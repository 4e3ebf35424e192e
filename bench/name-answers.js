// The shipped ingress program on a DNS answer, as the number of names in the pod's rules grows.
import assert from 'node:assert/strict';

import { dnsCounts } from '../dist/dataplane/inspect/counters.js';
import { parseAddress } from '../dist/net/address.js';
import { frame, PROTOCOL, segment } from '../test/support/frames.js';
import { loadGeoLookups } from '../test/support/geo-lookups.js';
import { addressesOf, pod } from '../test/support/objects.js';
import { addSilentVeths, Rig } from '../test/support/rig.js';
import { time } from './first-packet.js';
import { interleave, median, ns, ratio } from './measure.js';
import { egressPolicy, FEW, MANY } from './name-policies.js';

const [[POD], [RESOLVER]] = [addressesOf(1), addressesOf(53, 2)];
const POD_PORT = 40_000;
/** Few enough for the pod to have all of them open at once. */
const QUERIES = 250;
const ROUNDS = 101;

const words = (...values) => values.flatMap((value) => [value >> 8, value & 0xff]);
const datagram = (from, to, bytes) =>
  segment(PROTOCOL.udp, [...words(from, to, 8 + bytes.length, 0), ...bytes]);

/** The frames of a query and its answer. Each of the ten names has an address of its own. */
function lookup(id) {
  const index = id % FEW.domainNames.length;
  const labels = FEW.domainNames[index].split('.');
  const name = labels.flatMap((label) => [label.length, ...Buffer.from(label)]);
  const question = [...name, 0, ...words(1, 1)];
  const record = [...words(0xc00c, 1, 1, 0, 300, 4), 198, 18, 0, index];
  const query = [...words(id, 0x0100, 1, 0, 0, 0), ...question];
  const answer = [...words(id, 0x8180, 1, 1, 0, 0), ...question, ...record];
  return {
    query: frame(POD, RESOLVER, datagram(POD_PORT, 53, query)),
    answer: frame(RESOLVER, POD, datagram(53, POD_PORT, answer)),
  };
}

async function prepare(names) {
  const rig = await Rig.create({ dns: { resolvers: [parseAddress(RESOLVER)] } });
  const policy = egressPolicy('client', names);
  await rig.apply([pod('client', addressesOf(1)), policy]);
  return rig;
}

export async function* nameAnswers() {
  addSilentVeths(1);
  const [few, many] = [await prepare(FEW), await prepare(MANY)];
  few.programs.floor_tc = (await loadGeoLookups()).programs.floor_tc;
  const lookups = Array.from({ length: QUERIES }, (_, id) => lookup(id));
  const [queries, answers] = ['query', 'answer'].map((kind) => lookups.map((one) => one[kind]));
  const answering = (rig) => async () => {
    await time(rig, 'pod_egress_tc', queries);
    return time(rig, 'pod_ingress_tc', answers);
  };
  const samples = await interleave(ROUNDS, {
    few: answering(few),
    many: answering(many),
    floor: () => time(few, 'floor_tc', answers),
  });
  for (const { maps } of [few, many]) {
    const { answers: counts } = await dnsCounts(maps);
    assert.equal(counts.granted, (ROUNDS + 1) * QUERIES, JSON.stringify(counts));
  }

  const net = (times) => times.map((sample) => sample - median(samples.floor));
  yield {
    measure: "The program's time for a DNS answer: 10,000 names in rules / 10",
    ratio: ratio(net(samples.many), net(samples.few)),
    atMost: 1.25,
    detail: `${ns(net(samples.many))} / ${ns(net(samples.few))}, each less ${ns(samples.floor)} of timer`,
  };
}
