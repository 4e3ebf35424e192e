import t from 'tap';

import { formatPrefix } from '../../dist/net/prefix.js';
import { RESERVED } from '../../dist/policy/compiler/rule-set.js';
import { Compiling, range, writes } from '../support/compiling.js';
import {
  addressesOf,
  app,
  block,
  clusterPolicy,
  isolating,
  namespace,
  node,
  pod,
  tcp,
} from '../support/objects.js';

const remote = (n, labels = { app: 'client' }) =>
  pod(`remote-${n}`, [`10.1.${(n >> 8) & 255}.${n & 255}`, `fd01::${n >> 12}:${n & 4095}`], {
    node: 'node-2',
    labels,
  });
const SERVER = pod('server', addressesOf(2));

t.test('a remote pod is one write for each address, however many policies name it', async (t) => {
  const state = new Compiling();
  const policies = range(200).map((n) =>
    isolating('server', { ingress: [{ from: [app('client')], ports: [tcp(n + 1)] }] }, `p${n}`),
  );
  state.apply([SERVER, ...policies, ...range(500).map((n) => remote(n))]);
  const { lowerings } = state;
  t.same(writes(state.apply([remote(999)], 'event')), { peers: 2 }, 'coming');
  t.same(
    writes(state.apply([remote(999, { app: 'client', unasked: 'label' })], 'event')),
    {},
    'a label that no rule asks about',
  );
  t.same(
    writes(state.apply([remote(999, { app: 'other' })], 'event')),
    { peers: 2 },
    'one that a rule does',
  );
  t.same(writes(state.apply([], 'event')), { peers: 2 }, 'going');
  t.equal(state.lowerings, lowerings, 'and no policy is lowered again');
});

t.test('replicas share a rule set, unless a named port tells them apart', async (t) => {
  const replica = (n, containerPort) =>
    pod(`web-${n}`, addressesOf(n), {
      labels: { app: 'web' },
      ports: [{ name: 'http', containerPort }],
    });
  const { assignments } = new Compiling().apply([
    replica(2, 80),
    replica(3, 80),
    replica(4, 8080),
    isolating('web', { ingress: [{ ports: [tcp('http')] }] }),
  ]);
  const [a, b, c] = [...assignments.values()].map(({ ingress }) => ingress.id);
  t.ok(a === b && b !== c);
});

t.test("policies of other nodes' pods cost this node nothing", async (t) => {
  const state = new Compiling();
  state.apply([SERVER, remote(1)]);
  t.same(
    writes(state.apply([isolating('client', { ingress: [{ from: [app('server')] }] })], 'event')),
    {},
  );
});

t.test("a namespace's new label moves its pods, and no others", async (t) => {
  const state = new Compiling();
  const from = [{ namespaceSelector: { matchLabels: { team: 'a' } } }];
  state.apply([
    SERVER,
    remote(1),
    pod('other/client', ['10.2.0.1'], { node: 'node-2' }),
    isolating('server', { ingress: [{ from }] }),
  ]);
  t.same(writes(state.apply([namespace('other', { team: 'a' })], 'event')), {
    classes: 1,
    peers: 1,
  });
});

t.test(
  'a row has the bits of all enclosing prefixes, and an except narrows only its own block',
  async (t) => {
    const ingress = [
      { from: [block('10.0.0.0/8', '10.1.0.0/16'), block('10.1.2.0/24')] },
      { from: [block('10.1.0.0/16'), block('::/0')] },
    ];
    const { cidrs } = new Compiling().apply([SERVER, isolating('server', { ingress })]);
    t.same(
      Object.fromEntries(
        cidrs.added.map(({ prefix, rules }) => [formatPrefix(prefix), Number(rules)]),
      ),
      {
        '::/0': 0b10,
        '0.0.0.0/0': 0b00,
        '10.0.0.0/8': 0b01,
        '10.1.0.0/16': 0b10,
        '10.1.2.0/24': 0b11,
      },
    );
  },
);

t.test('an address that two pods report goes to the same pod in either order', async (t) => {
  const claimant = (name, meta) => pod(name, ['10.1.0.1'], { node: 'node-2', ...meta });
  const current = claimant('z-new', { creationTimestamp: '2024-01-02T00:00:00Z' });
  for (const old of [
    { creationTimestamp: '2024-01-01T00:00:00Z' },
    { creationTimestamp: '2024-01-03T00:00:00Z', deletionTimestamp: '2024-01-04T00:00:00Z' },
  ]) {
    const pods = [claimant('a-old', old), current];
    for (const order of [pods, pods.toReversed()]) {
      const state = new Compiling();
      const placed = order.flatMap((one) => state.apply([one], one.metadata.name).peers.placed);
      t.equal(placed.at(-1).pod, 'default/z-new');
      t.same(writes(state.apply([], 'a-old')), {}, "and the old pod's going does not take it away");
    }
  }
});

t.test('a pod for which there is no room waits, is reported, and displaces nobody', async (t) => {
  const ingress = [...['a', 'b', 'c'].map(app), { podSelector: {} }].map((one) => ({
    from: [one],
  }));
  for (const capacities of [{ classParts: 2 }, { peers: 6 }]) {
    const state = new Compiling(capacities);
    state.apply([SERVER, isolating('server', { ingress }), remote(1, { app: 'a' })]);
    state.apply([remote(2, { app: 'b' })], 'second');
    const full = state.apply([remote(3, { app: 'c' })], 'third');
    t.match(full.problems, [
      { message: /^2 pod addresses match no selector, in namespace default/ },
    ]);
    t.same(
      [
        full.classes,
        full.peers.placed.filter(({ peerClass }) => peerClass.id !== RESERVED.unplaced),
      ],
      [{ added: [], removed: [] }, []],
    );
    const freed = state.apply([], 'second');
    t.same([freed.problems, freed.classes.added.map(({ rules }) => rules)], [[], [0b100n]]);
  }
});

t.test("one endpoint's oversized policy does not block another's", async (t) => {
  const { assignments, problems } = new Compiling({ ports: 10 }).apply([
    SERVER,
    pod('modest', addressesOf(3)),
    isolating('server', { ingress: [{ ports: range(10).map((n) => tcp(2 * n + 1)) }] }),
    isolating('modest', { ingress: [{ ports: [tcp(80)] }] }),
  ]);
  t.same(
    [...assignments.values()].map(({ ingress }) => ingress.list.rules.length),
    [0, 1],
  );
  t.same(problems, [
    {
      message:
        'ingress of default/server is closed: the ports map is full (10 rows), and namespace default takes the most',
      policies: ['NetworkPolicy default/server'],
    },
  ]);
});

t.test('after 100,000 pods have come and gone, the tables are as they began', async (t) => {
  const state = new Compiling({ peers: 2002 });
  const ingress = range(8).map((bit) => ({
    from: [{ podSelector: { matchLabels: { [`bit${bit}`]: '1' } } }],
  }));
  state.apply([SERVER, isolating('server', { ingress })]);
  const before = { ...state.rows };
  const labelsOf = (n) =>
    Object.fromEntries(range(8).map((bit) => [`bit${bit}`, `${(n >> bit) & 1}`]));
  const problems = range(100).flatMap(
    (batch) =>
      state.apply(
        range(1000).map((n) => remote(1000 * batch + n, labelsOf(batch + n))),
        'churn',
      ).problems,
  );
  t.same(problems, [], 'each batch finds the room of the last');
  t.equal(state.apply([], 'churn').peers.gone.length, 2000);
  t.same(state.rows, before);
});

t.test('nodes that a rule selects are one class, whatever the number of rule sets', async (t) => {
  const state = new Compiling();
  const egress = [{ action: 'Deny', to: [{ nodes: {} }] }];
  const objects = [
    clusterPolicy('admin', { tier: 'Admin', priority: 0, subject: { namespaces: {} }, egress }),
    ...range(10).flatMap((n) => [
      pod(`local-${n}`, addressesOf(n + 2)),
      isolating(`local-${n}`, { egress: [] }),
    ]),
    ...range(200).map((n) => node(n + 1)),
  ];
  state.apply(objects);
  t.same([state.rows.cidrs, state.rows.classes], [0, 2 * 10]);
  state.lowerings = 0;
  t.same(writes(state.apply([node(201)], 'second')), { peers: 2 });
  t.equal(state.lowerings, 0);
});
