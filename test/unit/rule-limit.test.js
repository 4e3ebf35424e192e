// Past the limit on rules, every evaluator gives the verdict of the compiled tables.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { explain } from '../../dist/analysis/explain/explain.js';
import { EndpointResolver } from '../../dist/analysis/explain/flow-endpoints.js';
import { parseQuery, runQuery } from '../../dist/analysis/explain/query.js';
import { lint } from '../../dist/analysis/lint/lint.js';
import { diffOf, matrixOf } from '../../dist/analysis/reachability/matrix.js';
import { describeExplanation } from '../../dist/cli/output/explain-text.js';
import { compileNode } from '../../dist/library/compile.js';
import { getOrCreate } from '../../dist/model/multimap.js';
import { formatAddress, parseAddress } from '../../dist/net/address.js';
import {
  accessPolicy,
  addressesOf,
  adminPolicy,
  audited,
  clusterOf,
  distinctRules,
  isolating,
  node,
  NODE,
  pod,
  service,
  snapshotOf,
  tcp,
  workload,
} from '../support/objects.js';
import { inCidr } from '../support/reference.js';
import { SITE } from '../support/reference-tiers.js';
import { anyFlow } from '../support/scenarios.js';
import { anyHistoryAtLimit } from '../support/scenarios-tiers.js';

const SEED = Number(process.env.SEED ?? 1);
const RUNS = Number(process.env.RUNS ?? 30);

const PODS = [node(1), pod('db', addressesOf(1)), pod('web', addressesOf(2))];
const allowingAll = (count) => isolating('db', { ingress: distinctRules(count) });
const ADMIN = adminPolicy('admin', {
  priority: 1,
  subject: { namespaces: {} },
  ingress: [{ action: 'Allow', from: [{ namespaces: {} }], ports: [{ portNumber: { port: 80 } }] }],
});
const snapshotWith = (...objects) => snapshotOf(clusterOf([...PODS, ...objects]));

function ask(snapshot, query) {
  const ends = new EndpointResolver(snapshot.cluster);
  const flow = parseQuery(snapshot, ends, { from: 'default/web', to: 'default/db', ...query });
  const found = runQuery(snapshot, ends, flow);
  return { ...found.steps.at(-1), text: describeExplanation(flow, found).join('\n') };
}

t.test('past the limit, the tiers above NetworkPolicy still decide', async (t) => {
  const snapshot = snapshotWith(ADMIN, allowingAll(1025));
  const overLimit = ['NetworkPolicy default/db', 'AdminNetworkPolicy admin'];
  t.match(ask(snapshot, { port: 80 }), {
    verdict: 'allow',
    reason: 'allow_rule',
    overLimit,
    text: /more than 1024 rules/,
  });
  t.match(ask(snapshot, { port: 81 }), { verdict: 'deny', reason: 'no_rule', overLimit });
  t.match(ask(snapshot, { protocol: 'icmp' }), { verdict: 'deny', reason: 'no_rule' });

  const toDb = (connections) =>
    connections.filter(({ from, to }) => /web$/.test(from) && /db$/.test(to));
  const port80 = [[{ protocol: 'tcp', first: 80, last: 80 }]];
  t.strictSame(
    toDb(matrixOf(snapshot).connections).map(({ ports }) => ports),
    port80,
  );
  t.strictSame(
    toDb(diffOf(snapshotWith(allowingAll(1025)), snapshot).opened).map(({ ports }) => ports),
    port80,
  );
  t.match(
    lint(snapshot, { isWhole: true }).find(({ code }) => code === 'rule-limit'),
    { severity: 'error', message: /is closed but for the tiers above NetworkPolicy$/ },
  );
});

t.test('the limit counts the rules of all tiers, and audited rules go first', async (t) => {
  t.match(ask(snapshotWith(ADMIN, allowingAll(1023)), { port: 81 }), {
    verdict: 'allow',
    overLimit: undefined,
  });
  t.equal(ask(snapshotWith(ADMIN, allowingAll(1024)), { port: 81 }).verdict, 'deny');
  t.match(ask(snapshotWith(audited(ADMIN), allowingAll(1024)), { port: 81 }), {
    verdict: 'allow',
    overLimit: Array,
  });
});

t.test('equal rules count once, and explain names each of their policies', async (t) => {
  const names = Array.from({ length: 2000 }, (_, n) => `p${1000 + n}`);
  const copies = names.map((name) => isolating('db', { ingress: [{ ports: [tcp(80)] }] }, name));
  const snapshot = snapshotWith(...copies);
  const rules = names.map((name) => `NetworkPolicy default/${name} ingress[0]`);
  const { rule, equalRules, overLimit, text } = ask(snapshot, { port: 80 });
  t.same([[rule, ...equalRules].map(({ name }) => name), overLimit], [rules, undefined]);
  t.match(text, /and by the equal rule NetworkPolicy default\/p2999 ingress\[0\]/);
  t.same(
    ask(snapshot, { port: 81 }).misses.map(({ name }) => name),
    rules,
  );
  t.notOk(lint(snapshot, { isWhole: true }).some(({ code }) => code === 'rule-limit'));
  t.same(
    matrixOf(snapshot).connections.find(({ from, to }) => /web$/.test(from) && /db$/.test(to))
      .ports,
    [{ protocol: 'tcp', first: 80, last: 80 }],
  );
});

t.test('a pod that has failed closed still reaches itself through a Service', async (t) => {
  const snapshot = snapshotWith(
    service('own', ['10.96.0.9'], [[80, 80]], { selector: { app: 'db' } }),
    accessPolicy('large', {
      subject: workload('db'),
      ingress: { rules: distinctRules(1025, { action: 'Allow' }) },
    }),
  );
  t.match(ask(snapshot, { port: 80 }), { verdict: 'deny', reason: 'closed_endpoint' });
  t.match(ask(snapshot, { from: 'default/db', to: 'default/service/own', port: 80 }), {
    verdict: 'allow',
    reason: 'same_pod',
  });
});

/** The lookups of docs/reference/library.md, for a peer that is in no country. */
function lookUp({ ruleSets, peers }, assignment, peer, { protocol, port }) {
  if (typeof assignment === 'string') return assignment === 'open' ? 'allow' : 'deny';
  const set = ruleSets.find(({ id }) => id === assignment);
  const peerClass = peers.find(({ address }) => address === peer)?.class;
  const bits = (row) => BigInt(row?.bitmap ?? 0);
  const [byCidr] = set.cidrs
    .filter((row) => inCidr(peer, row.cidr))
    .sort((a, b) => b.cidr.split('/')[1] - a.cidr.split('/')[1]);
  const [byPort] = set.ports
    .filter((row) => row.protocol === protocol && row.first <= port && port <= row.last)
    .sort((a, b) => a.last - a.first - (b.last - b.first));
  const byName = set.namedPorts.find(
    (row) => row.class === peerClass && row.protocol === protocol && row.port === port,
  );
  const byClass = set.classes.find((row) => row.class === peerClass);
  const matched =
    (BigInt(set.anyPeer) | bits(byClass) | bits(byCidr)) &
    (BigInt(set.anyPort) | bits(byPort) | bits(byName));

  let passedTier;
  for (const [index, { action, tier, audited }] of set.rules.entries()) {
    if (audited || tier === passedTier || !((matched >> BigInt(index)) & 1n)) continue;
    if (action === 'allow' || action === 'deny') return action;
    if (action === 'pass') passedTier = tier;
  }
  return set.isolatedBy.length > 0 ? 'deny' : 'allow';
}

t.test('on random clusters around the limit, explain agrees with the tables', async (t) => {
  const flows = fc.sample(anyFlow, { seed: SEED, numRuns: 100 });
  const seen = new Set();
  for (const history of fc.sample(anyHistoryAtLimit, { seed: SEED, numRuns: RUNS })) {
    const plain = snapshotOf(clusterOf(history.at(-1)), { site: SITE });
    const lists = { ingress: new Map(), egress: new Map() };
    const lower = (subject, direction) =>
      getOrCreate(lists[direction], subject, () => plain.lower(subject, direction));
    const snapshot = { ...plain, lower };
    const [ends, compiled] = [new EndpointResolver(snapshot.cluster), compileNode(snapshot, NODE)];
    for (const each of flows) {
      const [from, to] = [each.from, each.to].map((text) => ends.at(parseAddress(text)));
      const flow = { from, to, protocol: each.protocol.toLowerCase(), port: each.port };
      for (const { stage, subject, verdict, reason, overLimit } of explain(snapshot, flow).steps) {
        const assignment =
          subject === NODE
            ? compiled.nodeIngress
            : compiled.endpoints.find((endpoint) => endpoint.pod === subject)?.[stage];
        if (assignment === undefined || ['from_node', 'from_cluster'].includes(reason)) continue;
        const peer = formatAddress((stage === 'egress' ? to : from).address);
        assert.equal(verdict, lookUp(compiled, assignment, peer, flow), JSON.stringify(each));
        seen.add(overLimit ? reason : 'within');
      }
    }
  }
  for (const outcome of [
    'within',
    'allow_rule',
    'deny_rule',
    'no_rule',
    'no_policy',
    'closed_endpoint',
  ])
    t.ok(seen.has(outcome), `the scenarios reach "${outcome}"`);
});
