// Rule order, limits and atomic changes, with BPF_PROG_TEST_RUN.
import { ruleSetLines, ruleSetViews } from '../../dist/cli/commands/maps-bitmaps.js';
import { ruleCounts } from '../../dist/dataplane/inspect/counters.js';
import * as layout from '../../dist/dataplane/layout.js';
import { Committer } from '../../dist/dataplane/maps/commit.js';
import { TABLE_NAMES } from '../../dist/policy/compiler/blocks.js';
import { CLOSED, OPEN } from '../../dist/policy/compiler/rule-set.js';
import { MAX_SHARED_LISTS } from '../../dist/policy/compiler/shared-lists.js';
import { MAX_CLASS_PARTS } from '../../dist/policy/compiler/terms.js';
import { MAX_RULES } from '../../dist/policy/rules.js';
import { frame, icmp, tcp as segment, TCP } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import {
  addressesOf,
  app,
  block,
  geoBlocking,
  isolating,
  pod,
  policy,
  tcp,
} from '../support/objects.js';
import { seeded } from '../support/random.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const [OWN] = addressesOf(1);
const SERVER = pod('server', addressesOf(1));
const server = (ingress) => [SERVER, isolating('server', { ingress })];
const range = (length) => Array.from({ length }, (_, index) => index);
const syn = (port, source = '192.0.2.1') => frame(source, OWN, segment(40_000, port));

addSilentVeths(2);

async function openPorts(rig, ports) {
  const { passed } = await rig.run(
    'pod_ingress_tc',
    'pod1',
    ports.map((port) => syn(port)),
  );
  return ports.filter((_, index) => passed[index]);
}

t.test('the compiler and the programs agree on their constants', async (t) => {
  t.same(
    [MAX_RULES, OPEN.id, CLOSED.id],
    [layout.MAX_RULES, layout.RULE_SET_OPEN, layout.RULE_SET_CLOSED],
  );
  t.same([MAX_CLASS_PARTS, MAX_SHARED_LISTS], [layout.MAX_CLASS_PARTS, layout.MAX_SHARED_LISTS]);
});

t.test('25, 65 and 1,000 ports all take effect, in one rule or in as many', async (t) => {
  const rig = await Rig.create();
  for (const count of [25, 65, 1000, MAX_RULES]) {
    const ports = range(count).map((index) => 2 * index + 1);
    for (const rules of [
      [{ ports: ports.map((port) => tcp(port)) }],
      ports.map((port) => ({ ports: [tcp(port)] })),
    ]) {
      await rig.apply(server(rules));
      t.same(await openPorts(rig, range(2100)), ports, `${count} ports in ${rules.length} rules`);
    }
  }
});

t.test('overlapping ranges open exactly their union', async (t) => {
  const rig = await Rig.create();
  await rig.apply(
    server([{ ports: [tcp(49152, 65535), tcp(49152, 65534)] }, { ports: [tcp(1024, 65535)] }]),
  );
  t.same(await openPorts(rig, range(65536)), range(65536).slice(1024));
});

t.test(
  'the first rule that matches decides and is counted, in any word of the bitmap',
  async (t) => {
    const denying = new Set([63, 128]);
    const rig = await Rig.create({
      lower: (plain) => (subject, direction) => {
        const list = plain(subject, direction);
        return (
          list && {
            ...list,
            rules: list.rules.map((rule, bit) =>
              denying.has(bit) ? { ...rule, action: 'deny' } : rule,
            ),
          }
        );
      },
    });
    // Rule i matches ports up to i + 1, so port i + 1 matches rule i first, and every later rule
    // too.
    await rig.apply(server(range(130).map((bit) => ({ ports: [tcp(1, bit + 1)] }))));
    for (const bit of [0, 62, 63, 64, 127, 128, 129]) {
      t.equal(
        await rig.verdict('pod_ingress_tc', 'pod1', syn(bit + 1)),
        denying.has(bit) ? 'drop deny_rule' : 'pass allow_rule',
      );
    }
    t.same(
      (await ruleCounts(rig.maps))
        .filter(({ decisions }) => decisions === 1)
        .map(({ rule }) => rule),
      [0, 62, 63, 64, 127, 128, 129].map((bit) => `NetworkPolicy default/server ingress[${bit}]`),
    );
  },
);

t.test('other protocols pass NetworkPolicy by default', async (t) => {
  const rig = await Rig.create();
  await rig.apply(server([]));
  t.equal(
    await rig.verdict('pod_ingress_tc', 'pod1', frame('192.0.2.1', OWN, icmp(4, 8))),
    'pass other_protocol',
  );
  t.same(await rig.maps.conntrack.keys(), [], 'and take no room in conntrack');
});

const random = seeded(1);
const TOO_MUCH = [
  [
    'too many rules',
    {},
    range(MAX_RULES + 1).map((index) => ({ ports: [tcp(index + 1)] })),
    /1026 rules are more than/,
  ],
  [
    'a full ports map',
    { ports: 8 },
    [{ ports: range(9).map((index) => tcp(2 * index + 1)) }],
    /ports map is full/,
  ],
  [
    'a full cidrs map',
    { cidrs: 8 },
    [{ from: range(9).map((index) => block(`192.0.2.${2 * index + 1}/32`)) }],
    /cidrs map is full/,
  ],
  [
    'a full notes map',
    { notes: 4 },
    [{ from: range(999).map(() => app(random.bits(64).toString(16))) }],
    /notes map is full/,
  ],
];
for (const [what, sizes, rules, message] of TOO_MUCH) {
  t.test(`after ${what}, an endpoint keeps the last good rules that it still has`, async (t) => {
    const rig = await Rig.create({ sizes });
    const allowing = (...ports) => ({ ports: ports.map((port) => tcp(port)) });
    const open = () => openPorts(rig, [1, 5000, 6000]);
    await rig.apply(server([allowing(5000), ...rules]));
    t.same(await open(), [], 'a new one is closed');
    await rig.apply(server([allowing(5000, 6000)]));
    t.same(rig.enforcer.problems, []);
    await rig.apply(server([allowing(5000, 6000), ...rules]));
    t.same(await open(), [5000, 6000]);
    t.match(rig.enforcer.problems, [{ message }]);
    rig.restart();
    await rig.apply(server([allowing(5000, 6000), ...rules]));
    t.same(await open(), [5000, 6000], 'even across a restart');
    await rig.apply(server([allowing(5000), ...rules]));
    t.same(await open(), [5000], 'and a port that is taken away closes');
  });
}

t.test('a change of labels and policy together is seen whole, or not at all', async (t) => {
  const rig = await Rig.create();
  // Friend is allowed and foe denied in both states, but in neither mixture of the two.
  const state = (good, bad) => [
    ...server([{ from: [app(good)] }]),
    pod('friend', ['10.244.2.1'], { node: 'node-2', labels: { app: good } }),
    pod('foe', ['10.244.2.2'], { node: 'node-2', labels: { app: bad } }),
  ];
  await rig.apply(state('a', 'b'));
  const frames = range(500).map((index) => syn(80, `10.244.2.${1 + (index % 2)}`));
  let [done, evaluated, wrong] = [false, 0, 0];
  const traffic = (async () => {
    while (!done) {
      const { passed } = await rig.run('pod_ingress_tc', 'pod1', frames);
      evaluated += passed.length;
      wrong += passed.filter((pass, index) => pass !== (index % 2 === 0)).length;
    }
  })();
  for (let change = 0; change < 100; change++) {
    if (change % 10 === 0) rig.restart();
    await rig.apply(change % 2 ? state('a', 'b') : state('b', 'a'));
  }
  done = true;
  await traffic;
  t.equal(wrong, 0, `no wrong verdict in ${evaluated}`);
});

t.test(
  'a write that fails half-way changes no verdict, and the next attempt cleans up',
  async (t) => {
    const rig = await Rig.create();
    await rig.apply(server([{ ports: [tcp(1)] }]));
    rig.maps.epoch.set = () => Promise.reject(new Error('cut short'));
    await t.rejects(rig.apply(server([{ ports: [tcp(2)] }])), /cut short/);
    t.same(await openPorts(rig, [1, 2, 3]), [1]);
    delete rig.maps.epoch.set;
    await rig.apply(server([{ ports: [tcp(3)] }]));
    t.same(await openPorts(rig, [1, 2, 3]), [3]);
    t.same([(await rig.maps.ports.keys()).length, (await rig.maps.ruleSets.keys()).length], [1, 1]);
  },
);

t.test('pods that are added around a failed write get ids of their own', async (t) => {
  const rig = await Rig.create();
  rig.maps.ruleSets.set = () => Promise.reject(new Error('cut short'));
  await t.rejects(rig.apply(server([])), /cut short/);
  delete rig.maps.ruleSets.set;
  await rig.apply([...server([]), pod('open', addressesOf(2))]);
  t.same(await openPorts(rig, [1]), []);
});

t.test('a list that the kernel refuses delays no pod, and is retried', async (t) => {
  const rig = await Rig.create();
  const objects = [...server([{}]), ...geoBlocking({ block: ['192.0.2.1'] })];
  rig.maps.geo.set = () => Promise.reject(new Error('no memory'));
  await rig.apply(objects);
  t.match([rig.blocklistSync.failure, await openPorts(rig, [1])], [{ message: /no memory/ }, [1]]);
  delete rig.maps.geo.set;
  await rig.apply(objects);
  t.equal(await rig.verdict('uplink_in_tc', 'uplink', syn(1)), 'drop geo_blocked');
});

t.test('a restart with the classes map full closes no endpoint', async (t) => {
  const rig = await Rig.create({ sizes: { classes: 1 } });
  const peers = ['a', 'b'].map((name, n) => pod(name, [`10.244.2.${n}`], { node: 'node-2' }));
  const objects = [
    ...server([{ from: [app('a')] }, { from: [app('b')] }, { ports: [tcp(1)] }]),
    ...peers,
  ];
  await rig.apply(objects.slice(0, -1));
  await rig.apply(objects);
  rig.restart();
  await rig.apply(objects);
  t.same(await openPorts(rig, [1, 2]), [1]);
  t.match(rig.enforcer.problems, [{ message: /keeps its last good rules: the classes map/ }]);
});

t.test('a rule counts a flow once, however often the flow is evaluated', async (t) => {
  const rig = await Rig.create();
  for (let n = 0; n < 3; n++) {
    await rig.apply([...server([{}]), pod('remote', [`10.244.2.${n}`], { node: 'node-2' })]);
    await rig.run('pod_ingress_tc', 'pod1', [frame('192.0.2.1', OWN, segment(1, 80, TCP.ACK))]);
  }
  t.match(await ruleCounts(rig.maps), [{ decisions: 1 }]);
});

t.test('of equal rules the first is counted, and the others are still listed', async (t) => {
  const rig = await Rig.create();
  await rig.apply([...server([{}]), isolating('server', { ingress: [{}] }, 'twin')]);
  await openPorts(rig, [80]);
  t.same(await ruleCounts(rig.maps), [
    { rule: 'NetworkPolicy default/server ingress[0]', action: 'allow', decisions: 1 },
    { rule: 'NetworkPolicy default/twin ingress[0]', action: 'allow', decisions: 0 },
  ]);
});

t.test('rows that rule sets share are decoded for each, and outlive a failed write', async (t) => {
  const rig = await Rig.create();
  const listing = (third) => ({
    podSelector: {},
    ingress: [{ from: range(100).map((n) => block(`192.0.${third}.${2 * n + 1}/32`)) }],
    egress: [{ to: [{ podSelector: {} }], ports: [tcp('web')] }],
  });
  const objects = (third) => [
    ...server([{ ports: [tcp(1)] }]),
    pod('other', addressesOf(2), { ports: [{ name: 'web', containerPort: 80 }] }),
    policy('wide', listing(third)),
  ];
  await rig.apply(objects(2));
  const { pins, maps } = rig;
  const shown = async (map) =>
    (await ruleSetViews({ pins, maps, epoch: maps.epoch.get(0) }, map))
      .filter(({ rows }) => rows.length > 0)
      .map(({ rows }) => [
        rows.length,
        rows[0].key.replace(/(class|set) \d+/, '$1'),
        rows[0].bitmap,
      ]);
  const expected = [
    [100, '192.0.2.1/32', '0b10'],
    [1, '100 rows shared with rule set', '0b1'],
  ];
  t.same(await shown('cidrs'), expected);
  t.same(await shown('named_ports'), [[1, '80/tcp of class (default/other)', '0b1']]);
  t.same(await shown('classes'), [[1, 'class (default/other, default/server)', '0b1']]);
  const lines = ruleSetLines(await ruleSetViews({ pins, maps, epoch: maps.epoch.get(0) }));
  t.ok(
    lines.every(({ length }) => length < 400),
    'a long list is cut short in the text',
  );

  const counts = () => Promise.all(TABLE_NAMES.map((name) => maps[name].count()));
  const before = await counts();
  maps.epoch.set = () => Promise.reject(new Error('cut short'));
  await t.rejects(rig.apply(objects(3)), /cut short/);
  delete maps.epoch.set;
  await Committer.adopt(maps);
  t.same([await counts(), await shown('cidrs')], [before, expected]);
  t.same(await openPorts(rig, [2]), [2]);
});

t.test('a row of named_ports from an earlier pin format still applies', async (t) => {
  const rig = await Rig.create();
  const [far] = addressesOf(1, 2);
  const { namedPorts, ruleSets } = rig.maps;
  await rig.apply([
    SERVER,
    pod('far', [far], { node: 'node-2', ports: [{ name: 'web', containerPort: 80 }] }),
    isolating('server', { egress: [{ ports: [tcp('web')] }] }),
  ]);
  const [[key], [ruleSet]] = [await namedPorts.keys(), await ruleSets.keys()];
  await namedPorts.delete([key]);
  await namedPorts.set([[{ ...key, ruleSet }, 1n]]);
  await Committer.adopt(rig.maps);
  const frames = [80, 81].map((port) => frame(OWN, far, segment(40_000, port)));
  t.same((await rig.run('pod_egress_tc', 'pod1', frames)).passed, [true, false]);
});
