// `explain --live` on random clusters, against the manifests and against the attached programs.
import assert from 'node:assert/strict';

import fc from 'fast-check';

import { explain, explainService } from '../../dist/analysis/explain/explain.js';
import { EndpointResolver } from '../../dist/analysis/explain/flow-endpoints.js';
import { compareLive } from '../../dist/cli/commands/explain-live.js';
import { LiveNode } from '../../dist/dataplane/inspect/live-node.js';
import { MonitorSlot } from '../../dist/dataplane/inspect/monitor-slot.js';
import { addAddress, ip, UPLINK } from '../../dist/demo/network.js';
import { formatAddress, parseAddress } from '../../dist/net/address.js';
import { contains, parsePrefix } from '../../dist/net/prefix.js';
import { frame, sctp, tcp, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import * as k8s from '../support/objects.js';
import { writeCountries } from '../support/ranges.js';
import { COUNTRIES, SITE } from '../support/reference-tiers.js';
import { addSilentVeths, Rig } from '../support/rig.js';
import { anyFlow, LOCAL_PODS } from '../support/scenarios.js';
import { anyTieredHistory } from '../support/scenarios-tiers.js';

const SEED = Number(process.env.SEED ?? 2);
const RUNS = Number(process.env.RUNS ?? 3);
const FLOWS = fc.sample(anyFlow, { seed: SEED, numRuns: 50 });
const NODE_ADDRESSES = ['10.0.0.1', 'fd00::1'];

addSilentVeths(LOCAL_PODS);
ip(undefined, ...NODE_ADDRESSES.map((address) => addAddress(address, UPLINK)));
const rig = await Rig.create({
  site: SITE,
  countryDb: [writeCountries('/run/countries.csv', COUNTRIES)],
});
t.teardown(() => rig.countryTableSync.database.stop());
await rig.apply([]);
await rig.writeStatus();
const node = new LiveNode(rig.pins, rig.maps);

const RANGES = Object.entries(COUNTRIES).map(([cidr, code]) => [parsePrefix(cidr), code]);
const countryOf = (address) => RANGES.find(([prefix]) => contains(prefix, address))?.[1];

function manifests(objects) {
  const snapshot = { ...k8s.snapshotOf(k8s.clusterOf(objects), { site: SITE }), countryOf };
  const ends = new EndpointResolver(snapshot.cluster);
  return async ({ from: source, to: target, protocol = 'tcp', port = 80 }) => {
    const [from, to] = ends.resolve(source, target);
    const flow = { from, to, protocol: protocol.toLowerCase(), port };
    const explanation = explainService(snapshot, ends, flow) ?? explain(snapshot, flow);
    return { flow, explanation, live: await compareLive(node, flow, explanation) };
  };
}

let lastPort = 2000;

/** What the attached program does with the flow's first packet. */
async function hookVerdict({ from, to, protocol, port }, { stage, subject }) {
  const segment = { tcp, udp, sctp }[protocol](2000 + (lastPort++ % 30_000), port);
  const packet = frame(formatAddress(from.address), formatAddress(to.address), segment);
  const veth = (end) => rig.maps.endpoints.get(node.endpointAt(end.address).ifindex).veth;
  const [program, device] =
    subject === k8s.NODE
      ? ['uplink_in_xdp', UPLINK]
      : [`pod_${stage}_tc`, veth(stage === 'egress' ? from : to)];
  const { passed } = await rig.run(program, device, [packet], { fromNode: from.node === k8s.NODE });
  return passed[0] ? 'allow' : 'deny';
}

await t.test(
  'explain --live agrees with the manifests and the hooks, and notices stale manifests',
  async (t) => {
    const counts = { allow_rule: 0, deny_rule: 0, no_rule: 0, audited: 0, elsewhere: 0, stale: 0 };
    let stale = manifests([]);
    for (const objects of fc.sample(anyTieredHistory, { seed: SEED, numRuns: RUNS }).flat()) {
      await rig.apply(objects);
      const current = manifests(objects);
      for (const question of FLOWS) {
        const { flow, live } = await current(question);
        // A pod stays in the kernel for as long as its veth does, though its object has gone.
        const hasOutlived = [flow.from, flow.to].some(
          ({ address, pod }) => !pod && node.endpointAt(address),
        );
        assert.equal(live.differs, hasOutlived, JSON.stringify(question));
        if (hasOutlived) continue;
        for (const step of live.backends ? [] : live.steps) {
          counts[step.kernel?.reason ?? step.result]++;
          if (step.kernel) assert.equal(step.kernel.verdict, await hookVerdict(flow, step));
        }
        const earlier = (await stale(question)).live;
        const isMoved = ({ kernel, expected }) =>
          kernel && kernel.verdict !== (expected?.verdict ?? 'allow');
        if (!earlier.steps.some(isMoved)) continue;
        assert.ok(earlier.differs);
        counts.stale++;
      }
      stale = current;
    }
    for (const name of ['allow_rule', 'deny_rule', 'no_rule', 'audited', 'elsewhere', 'stale'])
      t.ok(counts[name] > 0, `the scenarios reach "${name}" (${counts[name]} times)`);
  },
);

const [WEB, DB] = [1, 2].map((n) => k8s.addressesOf(n)[0]);
const PODS = [
  k8s.node(1),
  k8s.pod('web', [WEB]),
  k8s.pod('db', [DB], { labels: { app: 'db', role: 'back' } }),
  k8s.pod('far', ['10.244.2.9'], { node: 'node-2', labels: { role: 'back' } }),
];
const SERVICE = k8s.service('back', ['10.96.0.10'], [[80, 8080]], { selector: { role: 'back' } });
const OWN = k8s.service('own', ['10.96.0.11'], [[80, 80]], { selector: { app: 'web' } });
const POLICIES = [
  k8s.isolating('web', { ingress: [], egress: [{ to: [k8s.app('db')], ports: [k8s.tcp(8080)] }] }),
  k8s.audited(k8s.isolating('db', { ingress: [] })),
  k8s.accessPolicy('log', {
    subject: k8s.workload('db'),
    ingress: { defaultAction: 'Next', rules: [{ action: 'Log' }] },
  }),
];
const ALL = [...PODS, SERVICE, OWN, ...POLICIES];
const TO_SERVICE = { from: 'default/web', to: 'default/service/back' };
const brief = ({ steps }) =>
  steps.map(({ stage, result, kernel }) => `${stage} ${result} ${kernel?.reason ?? '-'}`);

await t.test('a Service is traced backend by backend, and nothing is left behind', async (t) => {
  await rig.apply(ALL, false, { withGateways: true });
  const slot = await MonitorSlot.open(rig.pins, rig.maps, {
    outcomes: ['allow', 'deny', 'audit'],
    rate: 100,
  });
  t.teardown(() => slot.close());
  const { maps } = rig;
  await rig.reports();
  const state = () =>
    Promise.all([
      ...[maps.conntrack, maps.inbound, maps.outbound, maps.reports].map((map) => map.entries()),
      ...[maps.counters, maps.ruleCounters].map((map) => map.entriesPerCpu()),
    ]);
  const before = await state();
  const ask = manifests(ALL);
  t.same((await ask(TO_SERVICE)).live.backends.map(brief), [
    ['egress same allow_rule', 'ingress same audited'],
    ['egress same no_rule', 'ingress elsewhere -'],
  ]);
  const SELF = ['egress same same_pod', 'ingress same same_pod'];
  t.same(brief((await ask({ from: 'default/web', to: 'default/service/own' })).live), SELF);
  t.same(brief((await ask({ from: 'default/web', to: 'default/web' })).live), SELF);
  t.same(brief((await ask({ from: 'default/far', to: WEB, protocol: 'icmp', port: 0 })).live), [
    'egress elsewhere -',
    'ingress same other_protocol',
  ]);
  assert.deepEqual(await state(), before);
  t.same(slot.take(), []);
});

await t.test('explain --live agrees with the manifests past the limit on rules', async (t) => {
  const large = k8s.isolating('web', { ingress: k8s.distinctRules(1025) });
  const upper = k8s.accessPolicy('upper', {
    subject: k8s.workload('web'),
    ingress: { defaultAction: 'Next', rules: [{ action: 'Allow', ports: [k8s.tcp(80)] }] },
  });
  const askWith = async (...policies) => {
    // Without policies first, so that the pod has no last good rules.
    await rig.apply([...PODS, OWN]);
    await rig.apply([...PODS, OWN, ...policies]);
    const ask = manifests([...PODS, OWN, ...policies]);
    return async (question) => brief((await ask(question)).live).at(-1);
  };

  const withUpper = await askWith(large, upper);
  t.equal(await withUpper({ from: DB, to: WEB }), 'ingress same allow_rule');
  t.equal(await withUpper({ from: DB, to: WEB, port: 81 }), 'ingress same no_rule');
  t.equal(
    await withUpper({ from: DB, to: WEB, protocol: 'icmp', port: 0 }),
    'ingress same no_rule',
  );
  const closed = await askWith(large);
  t.equal(await closed({ from: DB, to: WEB }), 'ingress same closed_endpoint');
  t.equal(await closed({ from: WEB, to: 'default/service/own' }), 'ingress same same_pod');
});

await t.test('each kind of difference is found at its step', async (t) => {
  const ask = manifests(ALL);
  await rig.apply([...PODS, ...POLICIES, ...k8s.geoBlocking({ block: ['198.51.100.0/24'] })]);
  t.equal(
    brief((await ask(TO_SERVICE)).live)[0],
    'egress different no_rule',
    'a Service that the node lacks',
  );
  t.equal(
    brief((await ask({ from: '198.51.100.7', to: DB })).live)[0],
    'geoblocking different geo_blocked',
  );

  const renamed = manifests([k8s.pod('other', [DB])]);
  t.match((await renamed({ from: DB, to: '192.0.2.1' })).live.steps, [
    { result: 'different', foundPod: 'default/db' },
  ]);

  const unplaced = manifests([...PODS, k8s.pod('new', [], { node: 'node-2' })]);
  t.same(brief((await unplaced({ from: 'default/new', to: DB })).live), [
    'egress no_address -',
    'ingress no_address -',
  ]);

  const { ifindex } = node.endpointAt(parseAddress(WEB));
  await rig.interfaces.hooks.release(
    (hook) => hook.ifindex === ifindex && hook.role === 'pod_ingress',
  );
  t.same(brief((await ask({ from: DB, to: WEB })).live), [
    'egress same no_policy',
    'ingress different not_attached',
  ]);
});
