// The tables grow with the policies, and not with the product of apps and peers.
import t from 'tap';

import { Compiling, range, writes } from '../support/compiling.js';
import {
  accessPolicy,
  adminPolicy,
  app,
  block,
  isolating,
  namespace,
  pod,
  policy,
  tcp,
  udp,
} from '../support/objects.js';

const NAME = 'kubernetes.io/metadata.name';
const [APPS, PEERS] = [250, 6];
const ip = (second, n) => `10.${second}.${n >> 8}.${n & 255}`;
const testing = (key, operator, values) => ({ matchExpressions: [{ key, operator, values }] });
const inNamespaces = (namespaceSelector) => () => ({ namespaceSelector });

/**
 * Apps that each allow six peers each way, and also `wide(n)`: on port 9090 for ingress, and on
 * `port` for egress. Every remote pod has a port named `dns`, and one with a name of its own app.
 */
function apps({ wide, port = udp(53), spaceOf = (n) => `ns${n}` }) {
  return range(APPS).flatMap((n) => {
    const names = (side) => range(PEERS).map((k) => `${side}-${n}-${k}`);
    const ports = [
      { name: 'dns', containerPort: 53, protocol: 'UDP' },
      { name: `own-${n}`, containerPort: 8000 + n },
    ];
    const ingress = [{ from: names('in').map(app) }, { from: [wide(n)], ports: [tcp(9090)] }];
    const egress = [
      { to: names('out').map(app), ports: [tcp(`own-${n}`)] },
      { to: [wide(n)], ports: [port] },
    ];
    const bits = range(24).filter((bit) => (Math.imul(n + 1, 0x9e3779b1) >>> (8 + bit)) & 1);
    const labels = Object.fromEntries(bits.map((bit) => [`bit${bit}`, 'set']));
    return [
      ...(spaceOf(n) === `ns${n}` ? [namespace(`ns${n}`, { half: `${n % 2}`, ...labels })] : []),
      pod(`${spaceOf(n)}/app-${n}`, [ip(1, n)]),
      isolating(`app-${n}`, { ingress, egress }, `${spaceOf(n)}/app-${n}`),
      ...[...names('in'), ...names('out')].map((name, k) =>
        pod(`${spaceOf(n)}/${name}`, [ip(2, 2 * PEERS * n + k)], { node: 'node-2', ports }),
      ),
    ];
  });
}

const evenNames = range(APPS / 2).map((n) => `ns${2 * n}`);
const WIDE = {
  'every pod': { wide: inNamespaces({}) },
  'half of the namespaces, by label': { wide: inNamespaces({ matchLabels: { half: '0' } }) },
  'half of the namespaces, by name': { wide: inNamespaces(testing(NAME, 'In', evenNames)) },
  'all namespaces but one': { wide: inNamespaces(testing(NAME, 'NotIn', ['ns1'])) },
  'the one namespace of all apps': { wide: () => ({ podSelector: {} }), spaceOf: () => 'ns0x' },
  'every pod, on a named port': { wide: inNamespaces({}), port: udp('dns') },
};

for (const [name, shape] of Object.entries(WIDE)) {
  t.test(`250 apps that also allow ${name} take a few rows each`, async (t) => {
    const node = new Compiling();
    t.same(node.apply(apps(shape)).problems, []);
    t.ok(node.rows.classes <= 2 * APPS * (PEERS + 2), `${node.rows.classes} rows of classes`);
    t.ok(node.rows.namedPorts <= 2 * APPS, `${node.rows.namedPorts} rows of named_ports`);

    const space = shape.spaceOf?.() ?? 'ns0';
    const own = `${space}/app-0`;
    const [client, server, stranger] = [0, PEERS, 4 * PEERS].map((n) => ip(2, n));
    t.same(
      [client, stranger].flatMap((peer) =>
        [80, 9090].map((port) => node.allows(own, 'ingress', peer, port)),
      ),
      [true, true, false, true],
    );
    t.same(
      [server, stranger].map((peer) => node.allows(own, 'egress', peer, 8000)),
      [true, false],
    );
    t.ok(node.allows(own, 'egress', stranger, 53, 'udp'));
    const job = pod(`${space}/job`, [ip(3, 0)], { node: 'node-2' });
    t.same(writes(node.apply([job], 'event')), { peers: 1 }, 'a new pod is one write');
  });
}

t.test('250 apps that each allow all namespaces but their own fit', async (t) => {
  const node = new Compiling();
  const wide = (n) => ({ namespaceSelector: testing(NAME, 'NotIn', [`ns${n}`]) });
  t.same(node.apply(apps({ wide })).problems, []);
  t.ok(node.rows.classes < 40_000, `${node.rows.classes} rows`);
  t.same(
    [PEERS, 2 * PEERS].map((n) => node.allows('ns0/app-0', 'ingress', ip(2, n), 9090)),
    [false, true],
  );
});

t.test("an administrator's wide selectors have rows once, and not for each app", async (t) => {
  const rules = range(24).map((bit) => ({
    action: 'Deny',
    from: [{ namespaces: { matchLabels: { [`bit${bit}`]: 'set' } } }],
    ports: [{ portNumber: { port: 100 + bit } }],
  }));
  const node = new Compiling();
  const admin = adminPolicy('wide', { priority: 1, subject: { namespaces: {} }, ingress: rules });
  t.same(node.apply([admin, ...apps(WIDE['every pod'])]).problems, []);
  t.ok(node.rows.classes < 10_000, `${node.rows.classes} rows`);
  const labels = node.store.cluster.labelsOf('ns0');
  t.same(
    range(24).map((bit) => node.allows('ns0/app-0', 'ingress', ip(2, 0), 100 + bit)),
    range(24).map((bit) => !labels.has(`bit${bit}`)),
  );
});

const CIDRS = range(10_000).map((n) => `20.${n >> 7}.${2 * (n & 127)}.0/24`);
const PORTS = range(10_000).map((n) => tcp(1001 + 2 * n));
const split = (items, count) =>
  range(count).map((n) => items.filter((_, index) => index % count === n));
const forAll = (ingress, name = 'all') => policy(name, { podSelector: {}, ingress });
const fromBlocks = (cidrs) => ({ from: cidrs.map((cidr) => block(cidr)) });
const LISTS = {
  'one rule': [forAll([fromBlocks(CIDRS)])],
  '500 rules': [forAll(split(CIDRS, 500).map(fromBlocks))],
  '200 policies': split(CIDRS, 200).map((part, n) => forAll([fromBlocks(part)], `all-${n}`)),
  'an AccessPolicy': [
    accessPolicy('all', {
      subject: { workloads: {} },
      ingress: { defaultAction: 'Next', rules: [{ action: 'Allow', peers: [{ cidrs: CIDRS }] }] },
    }),
  ],
};
const smallApps = range(110).flatMap((n) => [
  pod(`app-${n}`, [ip(1, n)]),
  isolating(`app-${n}`, { ingress: [{ from: [block(ip(4, n) + '/32')], ports: [tcp(n + 1)] }] }),
]);

for (const [name, policies] of Object.entries(LISTS)) {
  t.test(`10,000 CIDRs in ${name} are stored once for 110 apps`, async (t) => {
    const node = new Compiling();
    t.same(node.apply([...smallApps, ...policies]).problems, []);
    t.equal(node.rows.cidrs, 10_000 + 110);
    t.ok(node.rows.notes < 1500, `${node.rows.notes} rows of notes`);
    t.same(
      ['20.78.30.1', '20.78.31.1', ip(4, 7), ip(4, 8)].map((peer) =>
        node.allows('default/app-7', 'ingress', peer, 8),
      ),
      [true, false, true, false],
    );
    const added = [pod('new', [ip(1, 200)]), isolating('new', { ingress: [] })];
    t.equal(writes(node.apply(added, 'event')).cidrs, undefined, 'a new app copies none');
  });
}

t.test('so are 10,000 ports, beside a port name that differs by app', async (t) => {
  const node = new Compiling();
  const pods = range(110).map((n) =>
    pod(`app-${n}`, [ip(1, n)], { ports: [{ name: 'http', containerPort: n + 1 }] }),
  );
  const ingress = [{ ports: PORTS }, { ports: [tcp('http')] }];
  t.same(node.apply([...pods, forAll(ingress)]).problems, []);
  t.equal(node.rows.ports, 10_000 + 110);
  t.same(
    [8, 9, 1001, 1002].map((port) => node.allows('default/app-7', 'ingress', '192.0.2.1', port)),
    [true, false, true, false],
  );
});

t.test('two policies with different subjects and the same long list both apply', async (t) => {
  const from = range(100).map((n) => block(`20.${n}.0.0/24`));
  const node = new Compiling();
  node.apply([
    pod('web', ['10.1.0.1']),
    policy('all', { podSelector: {}, ingress: [{ from, ports: [tcp(80)] }] }),
    isolating('web', { ingress: [{ from, ports: [tcp(443)] }] }),
  ]);
  const allows = (port) => node.allows('default/web', 'ingress', '20.7.0.1', port);
  t.same([80, 443, 22].map(allows), [true, true, false]);
  t.equal(node.rows.cidrs, 100);
});

t.test('a list of 2,000 selectors takes one row for each app', async (t) => {
  const node = new Compiling();
  const clients = range(2000).map((n) => pod(`client-${n}`, [ip(2, n)], { node: 'node-2' }));
  const from = clients.map(({ metadata }) => app(metadata.name));
  t.same(node.apply([...smallApps, ...clients, forAll([{ from }])]).problems, []);
  t.equal(node.rows.classes, 110);
});

t.test('overlapping ranges and blocks take only the rows of their union', async (t) => {
  const node = new Compiling();
  const ports = range(16_000).map((n) => tcp(2 * n + 1, 65_535));
  const from = CIDRS.map((hole) => block('0.0.0.0/0', hole));
  node.apply([pod('app', [ip(1, 0)]), forAll([{ from, ports }])]);
  t.match(node.rows, { ports: 16, cidrs: 1 });
});

t.test('equal rules share a bit, in whatever order they list peers and ports', async (t) => {
  const node = new Compiling();
  const copies = range(10_000).map((n) => {
    const order = (items) => (n % 2 ? items.toReversed() : items);
    return forAll([{ from: order([app('a'), app('b')]), ports: order([tcp(1), udp(2)]) }], `p${n}`);
  });
  const { problems, ruleSets } = node.apply([pod('a', [ip(1, 0)]), ...copies]);
  t.same([problems, ruleSets.added.map(({ list }) => list.rules.length)], [[], [1]]);
  t.same(
    [1, 2].map((port) => node.allows('default/a', 'ingress', ip(1, 0), port)),
    [true, false],
  );
});

t.test('rules that can differ in effect keep their bits', async (t) => {
  const access = (name, mode, ...actions) =>
    accessPolicy(name, {
      subject: { workloads: {} },
      mode,
      ingress: { defaultAction: 'Next', rules: actions.map((action) => ({ action })) },
    });
  const { ruleSets } = new Compiling().apply([
    pod('a', [ip(1, 0)]),
    access('audited', 'Audit', 'Allow'),
    access('enforced', 'Enforce', 'Log', 'Log', 'Pass', 'Pass', 'Allow', 'Deny', 'Allow'),
    forAll([{}]),
  ]);
  t.same(
    ruleSets.added[0].list.rules.map(({ action }) => action),
    ['allow', 'log', 'log', 'pass', 'allow', 'deny', 'allow'],
  );
});
