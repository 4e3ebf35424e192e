// Other sites' workloads in verdicts, and the choice of an Import's sources.
import fc from 'fast-check';
import t from 'tap';

import { EndpointResolver } from '../../dist/analysis/explain/flow-endpoints.js';
import { parseQuery, runQuery } from '../../dist/analysis/explain/query.js';
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { formatAddress, parseAddress } from '../../dist/net/address.js';
import { formatPrefix } from '../../dist/net/prefix.js';
import { Compiler } from '../../dist/policy/compiler/compiler.js';
import { listKey } from '../../dist/policy/rule-keys.js';
import { TABLE_NAMES } from '../../dist/policy/compiler/tables.js';
import { slicesOf } from '../../dist/sites/imports/services.js';
import { selectSources } from '../../dist/sites/imports/source-selection.js';
import { admit } from '../../dist/sites/peers/range-admission.js';
import { assignToSlices, SLICE_SIZE } from '../../dist/sites/peers/slices.js';
import { ask, rowsOf } from '../support/command.js';
import {
  accessPolicy,
  addressesOf,
  app,
  block,
  clusterOf,
  clusterPolicy,
  importing,
  node,
  peer,
  peerSlice,
  pod,
  policy,
  put,
  remote,
  snapshotOf,
  workload,
} from '../support/objects.js';

const SITE = { 'site:name': 'home', 'site:location': 'eu', 'cl:fabric': 'ours' };
const PARIS = peer('paris', 2, { site: { location: 'eu', attributes: { provider: 'aws' } } });
const OHIO = peer('ohio', 3, { site: { location: 'us' } });
const BASE = [
  node(1),
  pod('db', addressesOf(2)),
  pod('web', addressesOf(3)),
  peerSlice('paris.0', [
    remote('web', addressesOf(2, 2), {
      owner: 'deployment/shop',
      services: [{ name: 'front', labels: { tier: 'gold' } }],
      ports: [{ name: 'http', port: 8080 }],
    }),
    remote('job', addressesOf(3, 2)),
  ]),
  peerSlice('ohio.0', [remote('web', addressesOf(2, 3))]),
];
const UNSHARED = addressesOf(9, 2)[0];

const those = (matchLabels) => ({ workloads: { matchLabels } });
const guarding = (action, ...peers) =>
  accessPolicy('db', {
    subject: workload('db'),
    ingress: { defaultAction: action === 'Deny' ? 'Allow' : 'Deny', rules: [{ action, peers }] },
  });
/** The object as an API server returns it. */
const stored = (object, status) => ({
  ...object,
  metadata: { ...object.metadata, uid: 'uid' },
  status,
});
const until = (object, time) =>
  stored(object, { ranges: object.spec.ranges, expiresAt: new Date(time).toISOString() });

function settled(objects, now) {
  const cluster = clusterOf(objects);
  cluster.refreshSites(now);
  return snapshotOf(cluster, { site: SITE });
}

function allowed(objects, senders, { to = 'default/db', port = 80, now } = {}) {
  const snapshot = settled(objects, now);
  const ends = new EndpointResolver(snapshot.cluster);
  return senders.filter(
    (from) =>
      runQuery(snapshot, ends, parseQuery(snapshot, ends, { from, to, port })).verdict === 'allow',
  );
}

const SENDERS = [
  'default/web',
  'paris:default/web',
  'paris:default/job',
  'ohio:default/web',
  UNSHARED,
];

t.test('selectors see a remote workload with the attributes of its own site', async (t) => {
  for (const [labels, expected] of [
    [{ 'site:location': 'eu' }, SENDERS.slice(0, 3)],
    [{ 'cl:site:provider': 'aws' }, SENDERS.slice(1, 3)],
    [{ 'site:name': 'home' }, ['default/web']],
    [{ 'cl:fabric': 'ours' }, SENDERS.slice(0, 4)],
    [{ 'k8s:label:app': 'web' }, ['default/web', 'paris:default/web', 'ohio:default/web']],
    [{ 'k8s:owner': 'shop', 'cl:service:tier': 'gold' }, ['paris:default/web']],
  ])
    t.same(
      allowed([...BASE, PARIS, OHIO, guarding('Allow', those(labels))], SENDERS),
      expected,
      JSON.stringify(labels),
    );
});

t.test(
  "Kubernetes' own kinds select no remote workload, but their ipBlocks match one",
  async (t) => {
    const from = (...peers) => policy('db', { ...app('db'), ingress: [{ from: peers }] });
    const all = [...BASE, PARIS, OHIO];
    t.same(allowed([...all, from(app('web'), { namespaceSelector: {} })], SENDERS), [
      'default/web',
    ]);
    t.same(allowed([...all, from(block('10.244.3.0/24'))], SENDERS), ['ohio:default/web']);
    const denying = clusterPolicy('all', {
      tier: 'Admin',
      priority: 1,
      subject: { namespaces: {} },
      ingress: [{ action: 'Deny', from: [{ namespaces: {} }] }],
    });
    t.same(allowed([...all, denying], SENDERS), SENDERS.slice(1));
  },
);

t.test('a remote workload is never a subject, and its named ports resolve', async (t) => {
  const everyone = (rules) => accessPolicy('all', { subject: those({}), ...rules });
  const to = 'paris:default/deployment/shop';
  t.same(allowed([...BASE, PARIS, everyone({ ingress: {} })], ['default/web'], { to }), [
    'default/web',
  ]);
  const named = everyone({ egress: { rules: [{ action: 'Allow', ports: [{ port: 'http' }] }] } });
  t.same(
    [80, 8080].map(
      (port) => allowed([...BASE, PARIS, named], ['default/web'], { to, port }).length,
    ),
    [0, 1],
  );
});

t.test('a Deny of a whole site holds for what that site does not share', async (t) => {
  const all = [...BASE, PARIS, OHIO];
  t.same(allowed([...all, guarding('Deny', those({ 'site:name': 'paris' }))], SENDERS), [
    'default/web',
    'ohio:default/web',
  ]);
  t.same(allowed([...all, guarding('Deny', workload('job'))], SENDERS.slice(1)), [
    'paris:default/web',
    'ohio:default/web',
    UNSHARED,
  ]);
});

t.test('an expired site matches no Allow, and every Deny that might apply to it', async (t) => {
  const senders = [addressesOf(2, 2), addressesOf(3, 2), addressesOf(2, 3)].map(([, ipv6]) => ipv6);
  const at = (now, rule) => allowed([...BASE, until(PARIS, 1000), OHIO, rule], senders, { now });
  t.same(at(999, guarding('Allow', workload('web'))), [senders[0], senders[2]]);
  t.same(at(1000, guarding('Allow', workload('web'))), [senders[2]]);
  t.same(at(999, guarding('Deny', workload('job'))), [senders[0], senders[2]]);
  t.same(at(1000, guarding('Deny', workload('job'))), [senders[2]]);
  const elsewhere = those({ 'site:location': 'us', 'k8s:label:app': 'job' });
  t.same(at(1000, guarding('Deny', elsewhere)), senders);
});

t.test('expiry opens nothing that a Pass, or a Deny of a named port, had closed', async (t) => {
  const [web] = addressesOf(2, 2);
  const passing = accessPolicy('db', {
    subject: workload('db'),
    ingress: { defaultAction: 'Allow', rules: [{ action: 'Pass', peers: [workload('web')] }] },
  });
  const naming = (peers) =>
    accessPolicy('db', {
      subject: workload('db'),
      egress: {
        defaultAction: 'Allow',
        rules: [{ action: 'Deny', peers, ports: [{ port: 'http' }] }],
      },
    });
  const base = [...BASE, until(PARIS, 1000), policy('db', app('db'))];
  for (const now of [0, 1000]) {
    t.same(allowed([...base, passing], [web, '192.0.2.1'], { now }), ['192.0.2.1']);
    for (const rule of [naming([workload('web')]), naming()])
      t.same(allowed([...base, rule], ['default/db'], { now, to: web, port: 8080 }), []);
  }
  t.same(allowed([...base, naming()], ['default/db'], { now: 0, to: web }), ['default/db']);
});

t.test('an expired site is restored only once its slices are', async (t) => {
  const store = new ManifestStore();
  const renewed = until(PARIS, 1000);
  renewed.status.slices = 2;
  const isExpiredWith = (count) => {
    put(store, [renewed, ...Array.from({ length: count }, (_, n) => peerSlice(`paris.${n}`, []))]);
    store.cluster.refreshSites(0);
    return [...store.cluster.remotes.sites()][0].isExpired;
  };
  t.same([0, 1, 2, 1].map(isExpiredWith), [true, true, false, false]);
});

t.test('a slice counts only within the ranges that were admitted', async (t) => {
  const names = (...objects) => {
    const { cluster } = settled([node(1), pod('db', addressesOf(2)), ...objects], 0);
    return ['10.244.1.2', '10.0.0.1', '10.244.2.2', '10.244.3.2'].map(
      (address) => new EndpointResolver(cluster).at(parseAddress(address)).name,
    );
  };
  const greedy = peerSlice(
    'paris.0',
    ['10.244.1.2', '10.0.0.1', '10.244.2.2', '10.244.3.2'].map((address, n) =>
      remote(`p${n}`, [address]),
    ),
  );
  const none = ['default/db', 'node-1', '10.244.2.2', '10.244.3.2'];
  t.same(names(greedy), none, 'without a Peer');
  t.same(names(greedy, stored(PARIS)), none, 'before the controller has seen it');
  t.same(names(greedy, until(PARIS, 1)), none.with(2, 'paris:default/p2'));
  t.same(
    names(greedy, peer('paris', 2, { ranges: ['10.0.0.0/8'] })).slice(0, 2),
    none.slice(0, 2),
    "this site's own addresses stay its own",
  );
});

t.test('changes to sites leave the tables as a fresh compiler would make them', async () => {
  const capacities = Object.fromEntries([...TABLE_NAMES, 'peers'].map((name) => [name, Infinity]));
  const workloads = fc.uniqueArray(
    fc.record({ n: fc.integer({ min: 2, max: 5 }), name: fc.constantFrom('web', 'job') }),
    { selector: ({ n }) => n },
  );
  const state = fc.record({
    location: fc.constantFrom('eu', 'us', undefined),
    slices: fc.array(workloads, { maxLength: 2 }),
    now: fc.constantFrom(0, 2000),
    action: fc.constantFrom('Allow', 'Deny'),
    selector: fc.constantFrom(workload('web'), those({ 'site:location': 'eu' }), those({})),
    squats: fc.boolean(),
  });
  const objectsOf = ({ location, slices, action, selector, squats }) => [
    ...BASE.slice(0, 3),
    ...(squats ? [pod('squatter', addressesOf(2, 2))] : []),
    ...(location ? [until(peer('paris', 2, { site: { location } }), 1000)] : []),
    ...slices.map((held, index) =>
      peerSlice(
        `paris.${index}`,
        held.map(({ n, name }) =>
          remote(`${name}-${n}`, addressesOf(n, 2), { labels: { app: name } }),
        ),
      ),
    ),
    guarding(action, selector),
  ];
  const follower = (cluster) => {
    const compiler = new Compiler({
      ...snapshotOf(cluster, { site: SITE }),
      capacities,
      firstId: 0,
    });
    const peers = {};
    return (changes) => {
      const update = compiler.update(changes, new Map([[1, cluster.find('Pod', 'db', 'default')]]));
      for (const address of update.peers.gone) delete peers[formatAddress(address)];
      for (const { address, pod, peerClass } of update.peers.placed)
        peers[formatAddress(address)] = [pod, peerClass.key];
      const { list } = update.assignments.get(1).ingress;
      return JSON.stringify([Object.entries(peers).sort(), listKey(list)]);
    };
  };
  fc.assert(
    fc.property(fc.array(state, { minLength: 2, maxLength: 6 }), (states) => {
      const store = new ManifestStore();
      const follow = follower(store.cluster);
      return states.every((each) => {
        const changes = put(store, objectsOf(each)).filter(
          ({ before, after }) => !(after ?? before).kind.startsWith('Peer'),
        );
        const followed = follow([...changes, ...store.cluster.refreshSites(each.now)]);
        return followed === follower(settled(objectsOf(each), each.now).cluster)([]);
      });
    }),
    { seed: 9, numRuns: 150 },
  );
});

t.test('a renewal causes no change, and one pod causes one', async (t) => {
  const store = new ManifestStore();
  const changesAfter = (time, count) => {
    const pods = Array.from({ length: count }, (_, n) => remote(`p${n}`, addressesOf(n + 2, 2)));
    put(store, [until(PARIS, time), peerSlice('paris.0', pods)]);
    return store.cluster.refreshSites(0).length;
  };
  t.same([changesAfter(1000, 50), changesAfter(2000, 50), changesAfter(2000, 51)], [51, 0, 1]);
  t.equal(store.cluster.remotes.nextExpiry, 2000);
});

t.test('matrix shows remote workloads, and nothing between them', async (t) => {
  const objects = [...BASE, PARIS, OHIO, guarding('Allow', those({ 'site:name': 'paris' }))];
  const result = ask(['matrix'], objects);
  const pairs = rowsOf(result).map((row) => row.split(' | ').slice(0, 2));
  t.same(
    pairs.filter(([, to]) => to === 'default/db').map(([from]) => from),
    ['paris:default/deployment/shop', 'paris:default/job'],
  );
  t.same(
    pairs.filter(
      (pair) => pair.some((end) => /^paris/.test(end)) && !pair.some((end) => /^default/.test(end)),
    ),
    [],
  );
  t.match(result.stdout, 'runs in another site');
});

t.test('check names a bad field, and warns of what sites change', async (t) => {
  const wanted = (spec) =>
    importing('a', { sources: [{ peer: 'paris' }], ports: [{ port: 80 }], ...spec });
  for (const [object, pattern] of [
    [peer('Paris', 2), /:4: .*metadata.name: "Paris" is not a name/],
    [peer('paris', 2, { endpoint: 'paris' }), /:6: .*spec.endpoint: "paris" is not HOST:PORT/],
    [peer('paris', 2, { ranges: [] }), /spec.ranges: is empty/],
    [peer('paris', 2, { site: { name: 'x' } }), /spec.site.name: unknown field/],
    [peer('paris', 2, { expirySeconds: 1 }), /spec.expirySeconds: is not a whole number from 10/],
    [wanted({ balancing: { mode: 'SameAttribute' } }), /spec.balancing: attribute goes with/],
    [
      wanted({ balancing: { mode: 'SameAttribute', attribute: 'k8s:ns' } }),
      /not a site's attribute/,
    ],
    [wanted({ ports: [{ port: 80 }, { port: 80 }] }), /spec.ports: has a port or a name twice/],
  ]) {
    const { status, stdout, stderr } = ask(['check'], [object]);
    t.not(status, 0);
    t.match(stdout + stderr, pattern);
  }
  const remotePolicies = [
    node(1),
    pod('db', addressesOf(2)),
    PARIS,
    wanted(),
    guarding('Allow', those({ 'site:name': 'paris' })),
  ];
  t.match(ask(['check', '--strict'], remotePolicies), { status: 0 });
  const firewall = accessPolicy('nodes', { subject: { nodes: {} }, ingress: {} });
  t.match(
    ask(['check'], [...remotePolicies, firewall]).stdout,
    'does not judge the workloads that Peers share',
  );
  const theirs = { ...PARIS, apiVersion: 'clusterlink.net/v1alpha1', spec: { gateways: [] } };
  t.match(ask(['check', '--strict'], [node(1), theirs]), { status: 0 });
});

t.test('a Peer is not given ranges that are in use, and keeps those that it had', async (t) => {
  const outcome = (...objects) => {
    const cluster = clusterOf([node(1), pod('astray', ['172.16.0.9']), ...objects]);
    return [...admit(cluster, 'home', [...cluster.all('Peer')]).values()].map(
      ({ ranges, refusal }) => [
        ranges.map(formatPrefix).join(),
        refusal?.replace(/.* overlaps /, ''),
      ],
    );
  };
  const asking = (name, range, had) =>
    stored(peer(name, 2, { ranges: [range] }), { ranges: had && [had] });
  t.same(outcome(asking('a', '10.244.0.0/16')), [['', 'Node node-1']]);
  t.same(outcome(asking('a', '172.16.0.0/12', '10.9.0.0/16')), [
    ['10.9.0.0/16', 'Pod default/astray'],
  ]);
  t.same(outcome(asking('a', '10.8.0.0/15'), asking('b', '10.9.0.0/16')), [
    ['10.8.0.0/15', undefined],
    ['', 'Peer a'],
  ]);
  t.same(outcome(asking('a', '10.8.0.0/15'), asking('b', '10.9.0.0/16', '10.9.0.0/16')), [
    ['', 'Peer b'],
    ['10.9.0.0/16', undefined],
  ]);
  t.match(outcome(asking('home', '10.9.0.0/16')), [['', /this site's own/]]);
});

t.test('workloads stay in their slices, and new ones fill the gaps', async (t) => {
  const keys = Array.from({ length: 2.5 * SLICE_SIZE }, (_, n) => `w${n}`);
  const first = assignToSlices('p', new Map(), keys);
  t.same(
    [...first.values()].map(({ length }) => length),
    [100, 100, 50],
  );
  const second = assignToSlices('p', first, ['new', ...keys.filter((key) => key !== 'w150')]);
  t.same(
    [...second].filter(([name, held]) => `${held}` !== `${first.get(name)}`).map(([name]) => name),
    ['p.1'],
  );
  t.same([...assignToSlices('p', second, ['w220'])], [['p.2', ['w220']]]);
});

function chosen({ spec, offers, objects = [], earlier }) {
  const sources = [{ peer: 'paris' }, { peer: 'ohio' }];
  const wanted = importing('web', { sources, ports: [{ port: 80 }], ...spec });
  const snapshot = settled([...BASE, PARIS, OHIO, wanted, ...objects]);
  const offerOf = (name) => {
    const own = addressesOf(2, name === 'paris' ? 2 : 3);
    const {
      isReachable = true,
      labels = {},
      addresses = own,
      exports = true,
    } = offers?.[name] ?? {};
    const targets = [{ port: 8080, addresses: addresses.map(parseAddress) }];
    const exported = {
      namespace: 'default',
      name: 'web',
      labels: new Map(Object.entries(labels)),
      ports: [{ protocol: 'tcp', port: 80, targets }],
    };
    return {
      site: snapshot.cluster.find('Peer', name).site,
      isReachable,
      exported: exports ? exported : undefined,
    };
  };
  const parsed = snapshot.cluster.find('Import', 'web', 'default');
  const choice = selectSources(snapshot, parsed, offerOf, earlier);
  return { ...choice, parsed, states: choice.sources.map(({ state }) => state).join() };
}

t.test('each balancing rule picks among the sources that are left', async (t) => {
  const [failover, nearby] = [
    { mode: 'Failover' },
    { mode: 'SameAttribute', attribute: 'site:location' },
  ];
  const away = { paris: { isReachable: false } };
  const notParis = accessPolicy('out', {
    subject: those({}),
    egress: { rules: [{ action: 'Allow', peers: [those({ 'site:name': 'ohio' })] }] },
  });
  const onlyWeb = { ...notParis, spec: { ...notParis.spec, subject: workload('web') } };
  for (const [expected, balancing, rest] of [
    ['Active,Active'],
    ['Active,Standby', failover],
    ['Unreachable,Active', failover, { offers: away }],
    ['NotExported,Active', failover, { offers: { paris: { exports: false } } }],
    ['NoBackends,Active', failover, { offers: { paris: { addresses: [] } } }],
    ['Denied,Active', failover, { objects: [notParis] }],
    ['Active,Standby', failover, { objects: [onlyWeb] }],
    [
      'Denied,Active',
      failover,
      { objects: [onlyWeb], spec: { balancing: failover, clients: workload('web').workloads } },
    ],
    ['Active,Standby', nearby],
    ['Unreachable,Standby', nearby, { offers: away }],
    ['Standby,Standby', { ...nearby, attribute: 'site:environment' }],
  ])
    t.equal(chosen({ spec: { balancing }, ...rest }).states, expected);
});

t.test("a source cannot name another site's pods, or this one's, as its backends", async (t) => {
  const addresses = [...addressesOf(2), ...addressesOf(2, 2), '10.0.0.1', addressesOf(9, 3)[0]];
  t.equal(chosen({ offers: { ohio: { addresses } } }).states, 'Active,NoBackends');
});

t.test("the first source's attributes outlast its absence, but not its removal", async (t) => {
  const offers = { paris: { labels: { tier: 'gold' } }, ohio: { labels: { tier: 'lead' } } };
  const { states, reference: earlier } = chosen({ offers });
  t.equal(states, 'Active,Declined');
  const away = { ...offers, paris: { isReachable: false, exports: false } };
  t.equal(chosen({ offers: away, earlier }).states, 'Unreachable,Declined');
  const retired = { ...offers, paris: { exports: false } };
  t.equal(chosen({ offers: retired, earlier }).states, 'NotExported,Active');
  t.equal(
    chosen({ offers: away, earlier: { ...earlier, export: 'default/other' } }).states,
    'Unreachable,Active',
  );
  t.equal(chosen({ offers, earlier, spec: { sources: [{ peer: 'ohio' }] } }).states, 'Active');
});

t.test('a failover rewrites the same EndpointSlices', async (t) => {
  const names = (offers) => {
    const { parsed, sources } = chosen({ offers, spec: { balancing: { mode: 'Failover' } } });
    return [...slicesOf(parsed, sources, []).keys()];
  };
  t.equal(names().length, 2);
  t.same(names({ paris: { isReachable: false } }), names());
});
