import assert from 'node:assert/strict';

import fc from 'fast-check';

import { explain } from '../../dist/analysis/explain/explain.js';
import { EndpointResolver } from '../../dist/analysis/explain/flow-endpoints.js';
import { readRules } from '../../dist/dataplane/maps/notes.js';
import { inForce } from '../../dist/dataplane/maps/versioned.js';
import { addAddress, ip, UPLINK } from '../../dist/demo/network.js';
import { namesIn } from '../../dist/model/kinds/ordered-policy.js';
import { getOrCreate } from '../../dist/model/multimap.js';
import { formatAddress } from '../../dist/net/address.js';
import { applyRuleLimit } from '../../dist/policy/compiler/fallback.js';
import { digest } from '../../dist/policy/rule-keys.js';
import { peersOf } from '../../dist/policy/rules.js';
import { answer, query } from '../support/dns.js';
import { datagram, RESOLVER } from '../support/dns-rig.js';
import { frame, sctp, tcp, TCP, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { addressesOf } from '../support/objects.js';
import { seeded } from '../support/random.js';
import { inCidr, podWith } from '../support/reference.js';
import { COUNTRIES, decide, SITE } from '../support/reference-tiers.js';
import { writeCountries } from '../support/ranges.js';
import { addSilentVeths, Rig } from '../support/rig.js';
import { anyFlow, anyHistory, LOCAL_PODS, NAMES } from '../support/scenarios.js';
import {
  anyGroupHistory,
  anyHistoryPastLimit,
  anyTieredHistory,
} from '../support/scenarios-tiers.js';
import { anyWideHistory } from '../support/scenarios-wide.js';

const SEED = Number(process.env.SEED ?? 1);
const FLOWS = fc.sample(anyFlow, { seed: SEED, numRuns: 600 });

addSilentVeths(LOCAL_PODS);
const NODE_ADDRESSES = ['10.0.0.1', 'fd00::1'];
ip(undefined, ...NODE_ADDRESSES.map((address) => addAddress(address, UPLINK)));
const rig = await Rig.create({
  // No grant expires during the test, however slow the machine.
  dns: { minTtl: 86_400 },
  site: SITE,
  countryDb: [writeCountries('/run/countries.csv', COUNTRIES)],
});
t.teardown(() => rig.countryTableSync.database.stop());
let counts;
let lastPort = 0;
const random = seeded(SEED);
/** For each veth, its pod and the grants that this pod must have: the names of each address. */
const grants = new Map();

const vethOf = (pod) => `pod${Number(pod.metadata.name.slice(3)) + 1}`;
const ownerOf = ({ metadata }) => [metadata.namespace, metadata.name, metadata.uid].join();

function hasNameRules({ metadata: { namespace, name } }) {
  const { lower, cluster } = rig.snapshot;
  const { list } = applyRuleLimit(lower(cluster.find('Pod', name, namespace), 'egress'));
  return list.rules?.some((rule) => namesIn(peersOf(rule)).length > 0);
}

/**
 * Each local pod looks up two names, and is given some of its flows' destinations. A pod records the
 * answers only while it has a rule with names, and keeps them until another pod has its veth.
 */
async function lookUp(objects) {
  const pods = Array.from({ length: LOCAL_PODS }, (_, n) =>
    podWith(objects, addressesOf(n + 1)[0]),
  ).filter(Boolean);

  for (const pod of pods) {
    const [veth, owner] = [vethOf(pod), ownerOf(pod)];
    const [own, isRecorded] = [pod.status.podIPs[0].ip, hasNameRules(pod)];
    const lookups = [1, 2].map((id) => {
      const name = random.pick(NAMES);
      const addresses = Array.from({ length: 10 }, () => random.pick(FLOWS).to);
      return { name, addresses, asked: query(name, id) };
    });
    const queries = lookups.map(({ asked }) => frame(own, RESOLVER, datagram(1500, 53, asked)));
    const answers = lookups.map(({ asked, addresses }) =>
      frame(RESOLVER, own, datagram(53, 1500, answer(asked, addresses))),
    );
    await rig.run(random.pick(['pod_egress_tc', 'pod_egress_xdp']), veth, queries);
    await rig.run('pod_ingress_tc', veth, answers, { fromNode: true });

    if (grants.get(veth)?.owner !== owner) grants.set(veth, { owner, known: new Map() });
    const { known } = grants.get(veth);
    for (const { name, addresses } of isRecorded ? lookups : [])
      for (const address of addresses) getOrCreate(known, address, () => new Set()).add(name);
  }
}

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
      const [veth, owner] = [vethOf(pod), ownerOf(pod)];
      const names = [...((type === 'Egress' && grants.get(veth).known.get(flow.to)) || [])];
      return { flow, type, veth, owner, names, ...decide(objects, type, { ...flow, names }) };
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

function countryOf(address) {
  return Object.entries(COUNTRIES).find(([cidr]) => inCidr(formatAddress(address), cidr))?.[1];
}

/** `explain` agrees on the flows to addresses that were looked up. Counts what the names decided. */
function checkExplained(objects, crossings) {
  const ends = new EndpointResolver(rig.store.cluster);
  for (const crossing of crossings.filter(({ names }) => names?.length > 0)) {
    const { flow, names, allowed, audited } = crossing;
    const [from, to] = ends.resolve(flow.from, flow.to);
    const { verdict, reason } = explain(
      { ...rig.snapshot, countryOf },
      { ...flow, from, to: { ...to, names }, protocol: flow.protocol.toLowerCase() },
    ).steps.find(({ stage }) => stage === 'egress');
    assert.deepEqual(
      [verdict === 'allow', reason === 'audited'],
      [allowed, audited],
      `explain ${JSON.stringify(crossing)}`,
    );

    const allowsWith = (names) => decide(objects, 'Egress', { ...flow, names }).allowed;
    const ofAll = [...grants.values()].flatMap(({ known }) => [...(known.get(flow.to) ?? [])]);
    if (!allowed) counts["another pod's name"] += Number(allowsWith(ofAll));
    else if (!allowsWith([])) counts[to.pod ? 'pod by name' : 'address by name']++;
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
    const { cidrLists, portLists, nameLists, upperTiers, rules, ...rest } = set;
    refer(id, readRules(maps, id));
    for (const [at, list] of [upperTiers, ...cidrLists, ...portLists, ...nameLists].entries())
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
  for (const [{ list, ...key }, { classId, pattern }] of await maps.names.entries())
    refer(classId, named(list), key, pattern);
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
  const { conntrack, inbound, grants: granted, grantOwners, grantPool } = rig.maps;
  for (const table of [conntrack, inbound, granted, grantOwners])
    await table.delete(await table.keys());
  await grantPool.set([[0, 0]]);
  grants.clear();
  let earlier = [];
  for (const objects of history) {
    await rig.apply(objects);
    await countSharedRows(rig);
    await lookUp(objects);
    const crossings = crossingsIn(objects);
    checkExplained(objects, crossings);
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
  await checkNewFlows(earlier.filter(({ names }) => names?.length > 0));
}

const FULL_RUNS = 50;
const RUNS = Number(process.env.RUNS ?? FULL_RUNS);
const COMMON = ['allow', 'deny', 'revoked', 'early'];
const SHARED = ['CIDR list', 'port list', 'upper tiers', 'named ports', 'many parts'];
const TIERED = ['audited', 'logged', 'node allow', 'node deny'];
const NAMED = ['address by name', 'pod by name', "another pod's name"];

for (const [name, histories, outcomes, numRuns = RUNS] of [
  // This comes first, while no pod has last good rules to fall back on.
  ['past the limit on rules', anyHistoryPastLimit, ['allow', 'deny'], Math.ceil(RUNS / 10)],
  ['NetworkPolicy', anyHistory, COMMON],
  ['wide selectors and long lists', anyWideHistory, [...COMMON, ...SHARED], Math.ceil(RUNS / 2)],
  ['every kind', anyTieredHistory, [...COMMON, ...TIERED, ...NAMED]],
  [
    'address groups',
    anyGroupHistory,
    ['allow', 'deny', 'logged', 'CIDR list'],
    Math.ceil(RUNS / 3),
  ],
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
    // A shortened run, as in the VM, has too few histories to reach the rare outcomes.
    for (const outcome of RUNS < FULL_RUNS ? ['allow', 'deny'] : outcomes)
      t.ok(
        counts[outcome] > numRuns,
        `the scenarios reach "${outcome}" often (${counts[outcome]} times)`,
      );
  });
}
