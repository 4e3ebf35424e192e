import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { explain } from '../../dist/analysis/explain/explain.js';
import { EndpointResolver } from '../../dist/analysis/explain/flow-endpoints.js';
import { EXAMPLES } from '../../dist/demo/scenario.js';
import { formatAddress } from '../../dist/net/address.js';
import { bitfence } from '../support/agent.js';
import {
  addressesOf,
  app,
  clusterOf,
  isolating,
  node,
  pod,
  snapshotOf,
} from '../support/objects.js';
import { inCidr } from '../support/reference.js';
import { COUNTRIES, decide, SITE } from '../support/reference-tiers.js';
import { anyHistory, anyNamedFlow } from '../support/scenarios.js';
import { anyTieredHistory } from '../support/scenarios-tiers.js';

const ask = (from, to, port, ...flags) =>
  bitfence(['explain', '-f', '.', '--from', from, '--to', to, '--port', port, ...flags], {
    cwd: EXAMPLES,
  });

function countryOf(address) {
  const cidr = Object.keys(COUNTRIES).find((each) => inCidr(formatAddress(address), each));
  return COUNTRIES[cidr];
}

for (const [name, histories] of Object.entries({
  NetworkPolicy: anyHistory,
  'every kind': anyTieredHistory,
})) {
  t.test(`explain agrees with the reference on random clusters: ${name}`, async (t) => {
    const flows = fc.sample(anyNamedFlow, { seed: 2, numRuns: 200 });
    let byName = 0;
    const property = fc.property(histories, ([objects]) => {
      const cluster = clusterOf(objects);
      const [snapshot, ends] = [
        { ...snapshotOf(cluster, { site: SITE }), countryOf },
        new EndpointResolver(cluster),
      ];
      for (const flow of flows) {
        const [from, to] = ends.resolve(flow.from, flow.to);
        const { verdict, steps } = explain(snapshot, {
          ...flow,
          from,
          to: { ...to, names: flow.names },
          protocol: flow.protocol.toLowerCase(),
        });
        const isFromOwnNode = from.node !== undefined && from.node === to.pod?.node;
        const evaluations = ['Egress', ...(isFromOwnNode ? [] : ['Ingress'])].map((type) =>
          decide(objects, type, flow),
        );
        byName += Number(
          evaluations[0].allowed !== decide(objects, 'Egress', { ...flow, names: [] }).allowed,
        );
        assert.deepEqual(
          [verdict === 'allow', steps.some(({ reason }) => reason === 'audited')],
          [evaluations.every(({ allowed }) => allowed), evaluations.some(({ audited }) => audited)],
          JSON.stringify(flow),
        );
      }
    });
    t.doesNotThrow(() => fc.assert(property, { seed: 2, numRuns: 40, endOnFailure: true }));
    t.equal(byName > 0, histories === anyTieredHistory, `a name decides ${byName} times`);
  });
}

t.test('explain names the deciding rule at each end, and exits with 0', async (t) => {
  const { status, stdout } = ask('shop/api', 'shop/db', '5432', '-o', 'json');
  t.equal(status, 0);
  t.match(JSON.parse(stdout), {
    verdict: 'allow',
    from: { name: 'shop/api', address: '10.244.1.11' },
    steps: [
      {
        stage: 'egress',
        rule: { name: 'NetworkPolicy shop/api egress[0]', file: 'policies.yaml', line: 20 },
      },
      { stage: 'ingress', rule: { name: 'NetworkPolicy shop/db ingress[0]' } },
    ],
  });
});

t.test('explain says why each rule missed, and exits with 1', async (t) => {
  t.match(ask('monitoring/prometheus', 'shop/db', '5432'), {
    status: 1,
    stdout:
      /^DENY [^]*wrong peer: it is for pods app=api in shop[^]*wrong port: it is for 9187\/tcp/,
  });
  t.match(ask('2001:db8:bad::1', 'node-1', '53/udp'), {
    status: 1,
    stdout: /block 2001:db8:bad::\/48 \(list line 2; geoblocking.yaml:15\)/,
  });
});

t.test('explain knows the exemptions', async (t) => {
  t.match(ask('node-1', 'shop/db', '1'), { status: 0, stdout: /its own pods/ });
  t.match(ask('node-2', 'shop/db', '1'), { status: 1 });
  t.match(ask('shop/db', 'shop/db', '1'), { status: 0, stdout: /itself/ });
  t.match(ask('shop/web', '192.0.2.9', '443'), { status: 0 });
  t.match(ask('shop/web', 'shop/db', 'icmp'), { status: 0 });
  t.match(ask('shop/web', 'shop/db', 'icmp', '--other-protocols', 'deny'), { status: 1 });
});

t.test(
  'an end may be a workload, a pod without an address or one on the host network',
  async (t) => {
    const ownerReferences = [{ kind: 'ReplicaSet', name: 'web-5d8f', controller: true }];
    const input = JSON.stringify([
      node(1),
      pod('web-5d8f-x', [], {
        ownerReferences,
        labels: { app: 'web', 'pod-template-hash': '5d8f' },
      }),
      pod('host', ['10.0.0.2'], { hostNetwork: true, node: 'node-2', labels: { app: 'web' } }),
      pod('db', addressesOf(2)),
      isolating('db', { ingress: [{ from: [app('web')] }] }),
    ]);
    const from = (end) =>
      bitfence(['explain', '-f', '-', '--from', end, '--to', 'default/db', '--port', '1'], {
        input,
      }).status;
    t.same([from('default/deployment/web'), from('default/host')], [0, 1]);
  },
);

t.test('bad input exits with 2, never 1', async (t) => {
  for (const [result, stderr] of [
    [ask('shop/nobody', 'shop/db', '1'), /no Pod .* "shop\/nobody"/],
    [ask('web', 'shop/db', '1'), /did you mean shop\/web\?/],
    [ask('192.0.2.1', '::1', '1'), /no address family in common/],
    [ask('shop/web', 'shop/db', '70000'), /port: expected a number/],
    [ask('shop/web', 'shop/db', '80/gre'), /protocol: expected/],
    [ask('shop/web', 'shop/db', '80', '--nonsense'), /unknown option/],
    [bitfence(['explain', '-f', EXAMPLES]), /give --from, --to and --port/],
    [ask('shop/web', 'shop/db', 'http'), /--port: "http"/],
    [ask('10.0.0.0/24', 'shop/db', '1'), /is a range/],
    [
      bitfence(['explain', '-f', '-', '--from', '::1', '--to', '::2', '--port', '1']),
      /stdin: has no objects/,
    ],
    [bitfence([]), /Usage/],
  ]) {
    t.match(result, { status: 2, stdout: /^$/, stderr });
  }
});

t.test('a batch gets one line for each query, in order', async (t) => {
  const query = (port) =>
    JSON.stringify({ from: '10.244.1.11', to: '10.244.1.12', protocol: 'tcp', port });
  const runBatch = (...lines) => {
    const { status, stdout } = bitfence(['explain', '-f', EXAMPLES, '--batch'], {
      input: lines.join('\r\n'),
    });
    return [
      status,
      ...stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line))
        .map(({ verdict, error }) => verdict ?? error),
    ];
  };
  t.same(runBatch(query(5432), '', query(80)), [0, 'allow', 'deny']);
  t.match(runBatch('{', query('web'), query(5432)), [2, /^stdin:1: /, /^stdin:2: port/, 'allow']);
});
