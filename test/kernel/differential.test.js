import assert from 'node:assert/strict';

import fc from 'fast-check';

import { readRules } from '../../dist/dataplane/maps/notes.js';
import { inForce } from '../../dist/dataplane/maps/versioned.js';
import { addAddress, ip, UPLINK } from '../../dist/demo/network.js';
import { getOrCreate } from '../../dist/model/multimap.js';
import { digest } from '../../dist/policy/rule-keys.js';
import { frame, sctp, tcp, TCP, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { podWith } from '../support/reference.js';
import { COUNTRIES, decide, SITE } from '../support/reference-tiers.js';
import { writeCountries } from '../support/ranges.js';
import { addSilentVeths, Rig } from '../support/rig.js';
import { anyFlow, anyHistory, LOCAL_PODS } from '../support/scenarios.js';
import { anyHistoryPastLimit, anyTieredHistory } from '../support/scenarios-tiers.js';
import { anyWideHistory } from '../support/scenarios-wide.js';

const SEED = Number(process.env.SEED ?? 1);
const FLOWS = fc.sample(anyFlow, { seed: SEED, numRuns: 600 });

addSilentVeths(LOCAL_PODS);
const NODE_ADDRESSES = ['10.0.0.1', 'fd00::1'];
ip(undefined, ...NODE_ADDRESSES.map((address) => addAddress(address, UPLINK)));
const rig = await Rig.create({
  site: SITE,
  countryDb: [writeCountries('/run/countries.csv', COUNTRIES)],
});
t.teardown(() => rig.countryTableSync.database.stop());
let counts;
let lastPort = 0;

/**
 * Each time that one of the flows crosses a local pod's veth or reaches the node. The source ports
 * have never been used before.
 */
function crossingsIn(objects) {
  return FLOWS.flatMap((flow) =>
    ['Egress', 'Ingress'].flatMap((type) => {
      if (type === 'Ingress' && NODE_ADDRESSES.includes(flow.to))
        return { flow, type, owner: 'node', ...decide(objects, type, flow) };
      const pod = podWith(objects, type === 'Egress' ? flow.from : flow.to);
      if (pod?.spec.nodeName !== 'node-1') return [];
      const veth = `pod${Number(pod.metadata.name.slice(3)) + 1}`;
      const owner = [pod.metadata.namespace, pod.metadata.name, pod.metadata.uid].join();
      return { flow, type, veth, owner, ...decide(objects, type, flow) };
    }),
  );
}

function opening({ flow: { from, to, protocol, port }, sourcePort }) {
  return frame(from, to, { TCP: tcp, UDP: udp, SCTP: sctp }[protocol](sourcePort, port));
}

function reply({ flow: { from, to, protocol, port }, sourcePort }) {
  const segment = {
    TCP: tcp(port, sourcePort, TCP.ACK),
    UDP: udp(port, sourcePort),
    SCTP: sctp(port, sourcePort, 0),
  };
  return frame(to, from, segment[protocol]);
}

async function passes(program, device, packet) {
  return (await rig.run(program, device, [packet])).passed[0];
}

async function checkNewFlows(crossings) {
  for (const [index, crossing] of crossings.entries()) {
    const { type, veth, allowed } = crossing;
    crossing.sourcePort = 2000 + (lastPort++ % 30_000);
    const program = !veth
      ? 'uplink_in_xdp'
      : type === 'Ingress'
        ? 'pod_ingress_tc'
        : ['pod_egress_tc', 'pod_egress_xdp'][index % 2];
    assert.equal(
      await passes(program, veth ?? UPLINK, opening(crossing)),
      allowed,
      JSON.stringify(crossing),
    );
    counts[`${veth ? '' : 'node '}${allowed ? 'allow' : 'deny'}`]++;
    if (veth && type === 'Ingress' && !(await passes('uplink_in_tc', UPLINK, opening(crossing)))) {
      assert.ok(!allowed, `the uplink dropped what the veth allows: ${JSON.stringify(crossing)}`);
      counts.early++;
    }
  }
}

/**
 * The reports are exactly the flows that an audited policy would drop, and the Log rules that
 * match.
 */
async function checkReports(crossings) {
  const isEnforced = ({ by }) =>
    rig.store.cluster.get(by.split(' ', 2).join(' ')).audited === false;
  const line = (kind, type, from, to, protocol, port) =>
    [kind, type, from, to, protocol, port].join().toLowerCase();
  const reported = (await rig.reports())
    .filter((report) => report.kind === 'audited' || isEnforced(report))
    .flatMap(({ kind, direction, from, to, protocol, port, times }) =>
      Array(times).fill(line(kind, direction, from, to, protocol, port)),
    );
  const expected = crossings.flatMap(
    ({ flow: { from, to, protocol, port }, type, audited, logs }) =>
      [...(audited ? ['audited'] : []), ...Array(logs).fill('logged')].map((kind) => {
        counts[kind]++;
        return line(kind, type, from, to, protocol, port);
      }),
  );
  assert.deepEqual(reported.sort(), expected.sort());
}

/**
 * A reply passes exactly while its flow could still be opened, whatever the rules for the reply's
 * direction.
 */
async function checkOpenFlows(earlier, now) {
  for (const crossing of earlier.filter(({ allowed }) => allowed)) {
    const same = now.find(
      ({ flow, type, owner }) =>
        flow === crossing.flow && type === crossing.type && owner === crossing.owner,
    );
    if (!same) continue;
    const program = crossing.type === 'Ingress' ? 'pod_egress_tc' : 'pod_ingress_tc';
    // The node's own packets are not filtered, so for the node the test sends the client's next
    // packet instead of a reply.
    const { from, to, port } = crossing.flow;
    const next = {
      flow: { ...crossing.flow, from: to, to: from, port: crossing.sourcePort },
      sourcePort: port,
    };
    assert.equal(
      await (crossing.veth
        ? passes(program, crossing.veth, reply(crossing))
        : passes('uplink_in_tc', UPLINK, reply(next))),
      same.allowed,
      `answer to ${JSON.stringify(crossing)}`,
    );
    if (!same.allowed) counts.revoked++;
  }
}

/**
 * Every policy row in the kernel, with ids replaced by what they stand for. If selectors have too
 * many shapes, the parts of a class depend on when it was made, so `classes` is only checked for
 * rows that nothing refers to.
 */
async function tables({ maps }, { isCrowded }) {
  const epoch = maps.epoch.get(0);
  const show = (value) =>
    JSON.stringify(value, (_, field) => (typeof field === 'bigint' ? field.toString(16) : field));
  // An id is named by a hash of all that refers to it. A row that nothing refers to has no name.
  const referrers = new Map();
  const refer = (id, ...by) => id && getOrCreate(referrers, id, () => []).push(show(by));
  const named = (id) => (id < 2 || id >= 2 ** 30 ? id : digest(referrers.get(id).toSorted()));

  const rows = [(await maps.notes.keys()).length, ...(await maps.ruleCounters.keys())];
  for (const [id, set] of await maps.ruleSets.entries()) {
    const { cidrLists, portLists, upperTiers, rules, ...rest } = set;
    refer(id, readRules(maps, id));
    for (const [at, list] of [upperTiers, ...cidrLists, ...portLists].entries())
      refer(list, named(id), at);
    rows.push([named(id), rest, rules.filter(({ counter }) => counter)]);
  }
  for (const [ifindex, { ingress, egress, earlyDrop }] of await maps.endpoints.entries())
    rows.push([ifindex, [ingress, egress, earlyDrop].map((ids) => named(inForce(ids, epoch)))]);
  for (const [address, { pod, classId }] of await maps.peers.entries()) {
    refer(inForce(classId, epoch), address);
    rows.push([address, pod]);
  }
  for (const [id, { ports, selections }] of await maps.classParts.entries())
    for (const part of [ports, ...selections]) refer(part, named(id));
  for (const name of ['namedPorts', 'cidrs', 'ports']) {
    for (const [{ ruleSet, classId = 0, ...rest }, value] of await maps[name].entries()) {
      const key = [name, named(ruleSet), named(classId), rest];
      if (maps.ruleSets.get(ruleSet)) rows.push([key, value]);
      else refer(Number(value), key);
    }
  }
  for (const [{ ruleSet, classId }, bits] of await maps.classes.entries()) {
    const row = [named(ruleSet), named(classId), bits];
    if (!isCrowded) rows.push(row);
  }
  return rows.map(show).sort();
}

async function countSharedRows({ maps }) {
  for (const [, set] of await maps.ruleSets.entries()) {
    counts['CIDR list'] += Number(set.cidrLists[0] > 0);
    counts['port list'] += Number(set.portLists[0] > 0);
    counts['upper tiers'] += Number(set.upperTiers > 0);
  }
  for (const [, { ports, selections }] of await maps.classParts.entries()) {
    counts['named ports'] += Number(ports > 0);
    counts['many parts'] += Number(selections[4] > 0);
  }
}

async function replay(history, options) {
  for (const table of [rig.maps.conntrack, rig.maps.inbound])
    await table.delete(await table.keys());
  let earlier = [];
  for (const objects of history) {
    await rig.apply(objects);
    await countSharedRows(rig);
    const crossings = crossingsIn(objects);
    await checkOpenFlows(earlier, crossings);
    await rig.reports();
    await checkNewFlows(crossings);
    await checkReports(crossings);
    earlier = crossings;
  }

  const incremental = await tables(rig, options);
  rig.restart();
  await rig.apply(history.at(-1));
  assert.deepEqual(await tables(rig, options), incremental);
}

const RUNS = Number(process.env.RUNS ?? 50);
const COMMON = ['allow', 'deny', 'revoked', 'early'];
const SHARED = ['CIDR list', 'port list', 'upper tiers', 'named ports', 'many parts'];

for (const [name, histories, outcomes, numRuns = RUNS] of [
  // This comes first, while no pod has last good rules to fall back on.
  ['past the limit on rules', anyHistoryPastLimit, ['allow', 'deny'], Math.ceil(RUNS / 10)],
  ['NetworkPolicy', anyHistory, COMMON],
  ['wide selectors and long lists', anyWideHistory, [...COMMON, ...SHARED], Math.ceil(RUNS / 2)],
  ['every kind', anyTieredHistory, [...COMMON, 'audited', 'logged', 'node allow', 'node deny']],
]) {
  await t.test(name, async (t) => {
    counts = Object.fromEntries(outcomes.map((outcome) => [outcome, 0]));
    const options = { isCrowded: histories === anyWideHistory };
    await t.resolves(
      fc.assert(
        fc.asyncProperty(histories, (history) => replay(history, options)),
        {
          seed: SEED,
          numRuns,
          endOnFailure: true,
        },
      ),
      'the kernel agrees with the reference through every edit, and its tables equal a fresh compile',
    );
    for (const outcome of outcomes)
      t.ok(
        counts[outcome] > numRuns,
        `the scenarios reach "${outcome}" often (${counts[outcome]} times)`,
      );
  });
}
