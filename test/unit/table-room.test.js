// When a table is full, only the namespace that takes the most loses rules, and never gains access.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { mapName } from '../../dist/policy/compiler/blocks.js';
import { Compiling, range, writes } from '../support/compiling.js';
import {
  accessPolicy,
  app,
  audited,
  block,
  isolating,
  pod,
  policy,
  tcp,
} from '../support/objects.js';
import { seeded } from '../support/random.js';
import { inCidr, podWith } from '../support/reference.js';
import { COUNTRIES, decide, SITE } from '../support/reference-tiers.js';
import { anyFlow } from '../support/scenarios.js';
import { anyWideHistory } from '../support/scenarios-wide.js';

const SEED = Number(process.env.SEED ?? 1);
const RUNS = Number(process.env.RUNS ?? 40);

const OUTSIDE = '192.0.2.1';
const CLIENT = '10.9.0.1';
const remote = (key, n, options) => pod(key, [`10.8.0.${n}`], { node: 'node-2', ...options });
const guarded = (key, address, rules) => [
  pod(key, [address]),
  isolating(key.split('/')[1], rules, key),
];
const greedy = (rules, n = 0) => guarded(`greedy/app-${n}`, `10.1.0.${n}`, rules);
const oddPorts = (count, from = 1001) => range(count).map((n) => tcp(from + 2 * n));

/** Needs a few rows of every table. */
const modest = (port) => [
  pod('modest/client', [CLIENT], { node: 'node-2', ports: [{ name: 'web', containerPort: 80 }] }),
  ...guarded('modest/app', '10.2.0.1', {
    ingress: [{ from: [app('client'), block('192.0.2.0/24')], ports: [tcp(port)] }],
    egress: [{ to: [{ podSelector: {} }], ports: [tcp('web')] }],
  }),
];

const random = seeded(SEED);
const eachPod = (ruleFor) => range(20).map((n) => ruleFor(`peer-${n}`));
const PEERS = range(20).map((n) => remote(`greedy/peer-${n}`, n));
/** For each table, objects of one namespace that take many of its rows and few of the others'. */
const FILLERS = {
  ruleSets: range(8).flatMap((n) => greedy({ ingress: [] }, n)),
  ruleCounters: greedy({ ingress: oddPorts(20).map((port) => ({ ports: [port] })) }),
  cidrs: greedy({ ingress: [{ from: range(99).map((n) => block(`20.0.${2 * n}.0/24`)) }] }),
  ports: greedy({ ingress: [{ ports: oddPorts(99) }] }),
  notes: greedy({ ingress: [{ from: range(999).map(() => app(random.bits(64).toString(16))) }] }),
  classes: [...PEERS, ...greedy({ ingress: eachPod((name) => ({ from: [app(name)] })) })],
  classParts: [
    ...PEERS,
    ...greedy({ ingress: eachPod((name) => ({ from: [app(name), { podSelector: {} }] })) }),
  ],
  namedPorts: [
    ...range(20).map((n) =>
      remote(`greedy/peer-${n}`, n, { ports: [{ name: 'own', containerPort: n + 1 }] }),
    ),
    ...greedy({ egress: [{ ports: [tcp('own')] }] }),
  ],
};

for (const [table, filler] of Object.entries(FILLERS)) {
  const alone = new Compiling();
  alone.apply(filler);
  const HISTORIES = {
    'before the other': (node) => [node.apply(filler, 'greedy'), node.apply(modest(80), 'modest')],
    'after the other': (node) => [node.apply(modest(80), 'modest'), node.apply(filler, 'greedy')],
    'before a restart': (node) => {
      node.apply(filler, 'greedy');
      node.restart();
      return [node.apply(modest(80), 'modest')];
    },
  };
  for (const [when, replay] of Object.entries(HISTORIES)) {
    t.test(`a namespace that fills ${table} ${when} hurts only itself`, async (t) => {
      const node = new Compiling({ [table]: alone.rows[table] });
      const { problems } = replay(node).at(-1);
      t.ok(
        problems.length > 0 && problems.every(({ message }) => /namespace greedy/.test(message)),
      );
      const open = (port) =>
        [CLIENT, OUTSIDE].map((at) => node.allows('modest/app', 'ingress', at, port));
      t.same([open(80), node.allows('modest/app', 'egress', CLIENT, 80)], [[true, true], true]);
      node.apply(modest(443), 'modest');
      t.same([...open(80), ...open(443)], [false, false, true, true], "the other's edits apply");

      const { lowerings, compilations } = node;
      t.same(writes(node.apply([remote('other/job', 99)], 'event')), { peers: 1 });
      t.same(writes(node.apply([], 'event')), { peers: 1 });
      t.match(node, { lowerings, compilations }, 'refused rules are not compiled again');

      t.same(node.apply([], 'modest').problems, [], 'and come into force when there is room');
      t.same(node.rows, alone.rows);
    });
  }
}

t.test('a refused pod loses what its policy takes away, and gets a new Deny', async (t) => {
  const node = new Compiling({ ports: 50 });
  const open = (peer) =>
    [80, 443, 1001].filter((port) => node.allows('greedy/app-0', 'ingress', peer, port));
  node.apply(greedy({ ingress: [{ ports: [tcp(80), tcp(443)] }] }));
  const { problems } = node.apply(greedy({ ingress: [{ ports: [tcp(443), ...oddPorts(99)] }] }));
  t.match(problems, [{ message: /keeps its last good rules: the ports map is full/ }]);
  t.same(open(OUTSIDE), [443]);

  const denying = (cidrs) => [
    accessPolicy('deny', {
      subject: { workloads: {} },
      ingress: { defaultAction: 'Next', rules: [{ action: 'Deny', peers: [{ cidrs }] }] },
    }),
  ];
  node.apply(denying(['192.0.2.0/24']), 'admin');
  t.same([open(OUTSIDE), open(CLIENT)], [[], [443]]);
});

t.test('a running pod that must give way keeps its smaller rules', async (t) => {
  const node = new Compiling({ ports: 100 });
  node.apply(greedy({ ingress: [{ ports: oddPorts(99) }, { ports: [tcp(53)] }] }), 'greedy');
  t.match(node.apply(modest(80), 'modest').problems, [{ message: /keeps only its smaller rules/ }]);
  t.same(
    [53, 1001].map((port) => node.allows('greedy/app-0', 'ingress', OUTSIDE, port)),
    [true, false],
  );
});

t.test('a refused namespace gets its turn when another grows beyond it', async (t) => {
  const node = new Compiling({ ports: 100 });
  const taking = (name, n, count) =>
    node
      .apply(
        guarded(`${name}/app`, `10.1.0.${n}`, {
          ingress: [{ ports: oddPorts(count, count * 100) }],
        }),
        name,
      )
      .problems.map(({ message }) => /namespace (\S+)/.exec(message)[1]);
  t.same([taking('a', 1, 60), taking('b', 2, 50), taking('b', 2, 90)], [[], ['a'], ['b']]);
});

t.test("no namespace pays for an administrator's list, unless it cannot fit at all", async (t) => {
  const node = new Compiling({ cidrs: 200 });
  const list = (count) => {
    const cidrs = range(count).map((n) => `30.${n}.0.0/24`);
    const rules = [{ action: 'Allow', peers: [{ cidrs }] }];
    const subject = { workloads: { matchLabels: { 'k8s:ns': 'modest' } } };
    return [accessPolicy('list', { subject, ingress: { defaultAction: 'Next', rules } })];
  };
  node.apply([...modest(80), ...FILLERS.cidrs]);
  t.match(node.apply(list(150), 'admin').problems, { length: 1, 0: { message: /greedy takes/ } });
  node.apply([], 'admin');
  t.match(node.apply(list(201), 'admin').problems, {
    length: 1,
    0: { message: /^ingress of modest\/app keeps its last good .* cluster-wide policies alone/ },
  });
  t.ok(node.allows('modest/app', 'ingress', CLIENT, 80));
});

t.test('apps that wait for one longer list come back together', async (t) => {
  const node = new Compiling({ cidrs: 131 });
  const list = (namespace, count) => {
    const from = range(count).map((n) => block(`20.${n}.0.0/24`));
    return [policy(`${namespace}/list`, { podSelector: {}, ingress: [{ from }] })];
  };
  node.apply(range(3).flatMap((n) => greedy({ ingress: [{ ports: [tcp(1000 + n)] }] }, n)));
  node.apply(list('greedy', 90), 'list');
  node.apply([pod('other/app', ['10.2.0.1']), ...list('other', 40)], 'other');
  t.equal(node.apply(list('greedy', 92), 'list').problems.length, 3);
  t.same(node.apply([], 'other').problems, []);
  t.ok(node.allows('greedy/app-2', 'ingress', '20.91.0.1', 80));
});

/** Selectors of one shape, in any namespace, so that one namespace's can split another's pods. */
const withLabel = (key, operator, values) => ({
  namespaceSelector: {},
  podSelector: { matchExpressions: [{ key, operator, values }] },
});
const allBut = (values, key = 'app') => withLabel(key, 'NotIn', values);
const NAMES = range(200).map((n) => `peer-${n}`);
const MANY_PEERS = NAMES.map((name, n) =>
  remote(`peers/${name}`, n, { labels: { app: name, tier: name } }),
);
/** These cases are sized for one draw, whatever the seed. */
let coin = seeded(1);
const splitting = (namespace, rules, n = 0, key) =>
  guarded(`${namespace}/splitter-${n}`, `10.3.0.${n}`, {
    ingress: range(rules).map(() => ({
      from: [
        allBut(
          NAMES.filter(() => coin() < 0.5),
          key,
        ),
      ],
    })),
  });
const wide = (namespace, apps, group = 0, key) =>
  range(apps).flatMap((n) =>
    guarded(`${namespace}/app-${n}`, `10.4.${group}.${n}`, {
      ingress: [{ from: [allBut(['nobody'], key)] }],
    }),
  );

/** Apps with a rule for each group of `size` of the first 40 peers. */
const selecting = (namespace, group, apps, size) => {
  const ingress = range(40 / size).map((n) => {
    const values = NAMES.slice(n * size, (n + 1) * size);
    return { from: [withLabel('app', 'In', values)], ports: [tcp(80)] };
  });
  return range(apps).flatMap((n) =>
    guarded(`${namespace}/app-${n}`, `10.4.${group}.${n}`, { ingress }),
  );
};
const CROSSINGS = {
  "splits the pods of another's selector": [3000, wide('modest', 30), splitting('greedy', 48)],
  "selects the pods that another's selectors split": [
    400,
    splitting('modest', 16),
    wide('greedy', 100),
  ],
  'splits the pods of several': [
    1500,
    range(5).flatMap((n) => wide(`modest-${n}`, 10, n)),
    splitting('greedy', 48),
  ],
  'splits the pods of a selector that it copies': [
    3000,
    wide('modest', 30),
    [...splitting('greedy', 48), ...wide('greedy', 1, 9)],
  ],
  "doubles the rows of another's selectors": [
    1100,
    selecting('modest', 0, 20, 2),
    selecting('greedy', 1, 17, 1),
  ],
  'splits with accomplices': [
    2000,
    wide('modest', 30),
    range(6).flatMap((n) => splitting(`greedy-${n}`, 8, n)),
    // These six do not fit even by themselves.
    / of greedy-/,
  ],
};
for (const [what, [classes, modest, greedy, refused]] of Object.entries(CROSSINGS)) {
  t.test(`a namespace that ${what} takes no room from it`, async (t) => {
    const all = [...MANY_PEERS, ...modest, ...greedy];
    const roomy = new Compiling();
    roomy.apply(all);
    t.ok(roomy.rows.classes > classes, 'together they would not fit');

    const node = new Compiling({ classes });
    const verdicts = (of) =>
      modest
        .filter(({ kind }) => kind === 'Pod')
        .flatMap(({ metadata: { namespace, name } }) =>
          range(200).map((n) => of.allows(`${namespace}/${name}`, 'ingress', `10.8.0.${n}`, 80)),
        );
    node.apply([...MANY_PEERS, ...modest]);
    const unexpected = ({ problems }) => problems.filter(({ message }) => !refused?.test(message));
    t.same(unexpected(node.apply(all)), []);
    t.equal(verdicts(node).join(), verdicts(roomy).join());
    t.notOk(writes(node.apply([remote('peers/late', 250)], 'event')).ruleSets);
    node.restart();
    t.same(unexpected(node.apply([], 'event')), [], 'nor after a restart');
    t.equal(verdicts(node).join(), verdicts(roomy).join());
    node.apply([]);
    t.same(node.rows, new Compiling().rows);
  });
}

t.test('a namespace that has changed sides cannot split the side that it left', async (t) => {
  coin = seeded(1);
  const node = new Compiling({ classes: 6000 });
  node.apply([...MANY_PEERS, ...wide('modest', 60), ...splitting('other', 24, 9, 'tier')]);
  const first = [...wide('greedy', 120, 1, 'tier'), ...splitting('greedy', 40, 1)];
  t.same(node.apply(first, 'first').problems, []);
  const { problems } = node.apply(splitting('greedy', 40, 2), 'second');
  t.same(
    problems.filter(({ message }) => !/ of greedy.*namespace greedy/.test(message)),
    [],
  );
  t.ok(range(60).every((n) => node.allows(`modest/app-${n}`, 'ingress', '10.8.0.5', 80)));
});

t.test('rules that gave way to splitting rules come back without those', async (t) => {
  coin = seeded(1);
  const node = new Compiling({ classes: 1500 });
  const [trial, trialPolicy] = wide('trial', 1, 9);
  node.apply([...MANY_PEERS, ...wide('modest', 30), trial, audited(trialPolicy)]);
  const refused = ({ problems }) => problems.map(({ message }) => / of (\S+)/.exec(message)[1]);
  const add = (n) =>
    node.apply([...splitting(`greedy-${n}`, 48, n), ...wide(`greedy-${n}`, 20, n)], `greedy-${n}`);
  const splitters = ['greedy-1/splitter-1', 'greedy-2/splitter-2'];
  t.same(refused(add(1)), splitters.slice(0, 1));
  t.same(refused(add(2)), splitters);
  node.apply([remote('peers/job', 250)], 'event');
  node.apply([], 'event');
  node.now += 30_000;
  t.same(refused(node.apply([], 'nothing')), splitters, 'also when all are tried again');
  t.ok(range(30).every((n) => node.allows(`modest/app-${n}`, 'ingress', '10.8.0.5', 80)));
});

t.test(
  'rules come back after the cluster-wide policy that split their pods has gone',
  async (t) => {
    const allowing = (namespace, groups) =>
      accessPolicy(namespace, {
        subject: { workloads: { matchLabels: { 'k8s:ns': namespace } } },
        ingress: {
          defaultAction: 'Next',
          rules: groups.map((values) => ({
            action: 'Allow',
            peers: [
              {
                workloads: { matchExpressions: [{ key: 'k8s:label:app', operator: 'In', values }] },
              },
            ],
          })),
        },
      });
    const pairs = range(60).map((n) => NAMES.slice(2 * n, 2 * n + 2));
    const halves = pairs.slice(0, 50).map(([name]) => [name]);
    const node = new Compiling({ classes: 105 });
    node.apply([
      ...MANY_PEERS,
      ...guarded('one/app', '10.4.0.1', { ingress: [] }),
      ...guarded('two/app', '10.4.0.2', { ingress: [] }),
      allowing('one', pairs),
    ]);
    t.match(node.apply([allowing('two', halves)], 'split').problems, [{ message: /one\/app/ }]);
    node.apply([], 'split');
    node.now += 30_000;
    t.same(node.apply([], 'nothing').problems, []);
    t.ok(node.allows('one/app', 'ingress', '10.8.0.119', 80));
  },
);

t.test('namespaces that change sides keep their verdicts, through any edits', async (t) => {
  const KEYS = ['a', 'b', 'c'];
  const value = () => `v${random.below(12)}`;
  const peers = range(60).map((n) =>
    remote(`peers/peer-${n}`, n, { labels: Object.fromEntries(KEYS.map((key) => [key, value()])) }),
  );
  const selector = (values) => ({
    namespaceSelector: {},
    podSelector: {
      matchExpressions: [
        { key: random.pick(KEYS), operator: 'NotIn', values: range(values).map(value) },
      ],
    },
  });
  const tenant = (id) => {
    const [apps, rules, values] = random.pick([
      [12, 1, 1],
      [1, 40, 8],
    ]);
    const ingress = range(rules).map(() => ({
      from: [selector(values)],
      ports: [tcp(80 + random.below(20))],
    }));
    return range(apps).flatMap((n) =>
      guarded(`tenant-${id}/app-${n}`, `10.5.${id}.${n}`, { ingress }),
    );
  };
  const [roomy, tight] = [new Compiling(), new Compiling({ classes: 250 })];
  for (const node of [roomy, tight]) node.apply(peers, 'peers');
  let separated = 0;
  for (let step = 0; step < RUNS; step++) {
    const id = random.below(3);
    const objects = tenant(id);
    const [, { problems }] = [roomy, tight].map((node) => node.apply(objects, `tenant-${id}`));
    if (problems.length === 0 && roomy.rows.classes > 250) separated++;
    for (const pod of tight.store.cluster.podsOn('node-1')) {
      const name = `${pod.namespace}/${pod.name}`;
      const isReported = problems.some(({ message }) => message.includes(` ${name} `));
      for (const n of range(20)) {
        const flow = [name, 'ingress', `10.8.0.${random.below(60)}`, 80 + n];
        const [expected, allowed] = [roomy, tight].map((node) => node.allows(...flow));
        assert(allowed === expected || (isReported && !allowed), `step ${step}: ${flow}`);
      }
    }
  }
  t.ok(separated > 0, `${separated} steps fit only on two sides`);
});

t.test('rules that selected too many pods come back after those pods have gone', async (t) => {
  const node = new Compiling({ classes: 10 });
  node.apply(PEERS, 'peers');
  t.match(node.apply(FILLERS.classes.slice(PEERS.length)).problems, [{ message: /classes map/ }]);
  node.apply(PEERS.slice(0, 5), 'peers');
  node.now += 30_000;
  t.same(node.apply([], 'nothing').problems, []);
});

t.test('in small tables, no flow gains access, and only a reported pod loses any', async (t) => {
  const isInCountry = (address) => Object.keys(COUNTRIES).some((cidr) => inCidr(address, cidr));
  const flows = fc
    .sample(anyFlow, { seed: SEED, numRuns: 300 })
    .filter(({ from, to }) => !isInCountry(from) && !isInCountry(to));
  const sizes = {
    ruleSets: 6,
    ruleCounters: 150,
    cidrs: 200,
    ports: 200,
    notes: 12,
    classes: 40,
    classParts: 6,
    namedPorts: 4,
  };
  const anyCapacities = fc.record(
    Object.fromEntries(
      Object.entries(sizes).map(([name, max]) => [name, fc.integer({ min: 1, max })]),
    ),
    { requiredKeys: [] },
  );
  const seen = new Set();
  const check = (node, objects, { problems }) => {
    const isReported = (text) => problems.some(({ message }) => message.includes(text));
    for (const { message } of problems) seen.add(/the (\w+) map/.exec(message)?.[1]);
    for (const flow of flows) {
      for (const [type, own, peer] of [
        ['Ingress', flow.to, flow.from],
        ['Egress', flow.from, flow.to],
      ]) {
        const { metadata, spec } = podWith(objects, own) ?? {};
        if (spec?.nodeName !== 'node-1') continue;
        const [name, direction] = [`${metadata.namespace}/${metadata.name}`, type.toLowerCase()];
        const allowed = node.allows(name, direction, peer, flow.port, flow.protocol.toLowerCase());
        if (allowed === decide(objects, type, flow).allowed) continue;
        assert(!allowed, `${type} gained ${JSON.stringify(flow)}`);
        assert(isReported(`${direction} of ${name} `) || isReported('match no selector'));
        seen.add('lost');
      }
    }
  };
  fc.assert(
    fc.property(anyWideHistory, anyCapacities, (history, capacities) => {
      const node = new Compiling(capacities, { site: SITE });
      for (const [index, objects] of history.entries()) {
        if (index % 4 === 3) node.restart();
        check(node, objects, node.apply(objects));
      }
      assert.deepEqual(node.apply([]).problems, []);
      assert.deepEqual(node.rows, new Compiling().rows);
    }),
    { seed: SEED, numRuns: RUNS, endOnFailure: true },
  );
  t.same(
    [...Object.keys(sizes).map(mapName), 'lost'].filter((name) => !seen.has(name)),
    [],
    'the scenarios fill every table',
  );
});
