// The rows that the compiler makes for domain names.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { Compiling, range, writes } from '../support/compiling.js';
import {
  accessPolicy,
  addressesOf,
  isolating,
  NODE,
  pod,
  tcp,
  workload,
} from '../support/objects.js';
import { podWith } from '../support/reference.js';
import { decide, SITE } from '../support/reference-tiers.js';
import { anyNamedFlow, historyOf } from '../support/scenarios.js';
import { anyNamesPolicy } from '../support/scenarios-tiers.js';

const hosts = (count, domain = 'example.com') => range(count).map((n) => `host-${n}.${domain}`);
const APPS = range(10).map((n) => `app-${n}`);
const PODS = APPS.flatMap((app, n) => [
  pod(app, addressesOf(n + 1)),
  isolating(app, { egress: [] }),
]);

const allowing = (app, domainNames, { port = 443, name = app, ...rest } = {}) =>
  accessPolicy(name, {
    subject: app ? workload(app) : { workloads: {} },
    egress: {
      defaultAction: 'Next',
      rules: [{ action: 'Allow', peers: [{ domainNames }], ports: [tcp(port)] }],
    },
    ...rest,
  });

const reaches = (node, app, name, port = 443) =>
  node.allows(`default/${app}`, 'egress', '192.0.2.1', port, 'tcp', [name]);

t.test('rule sets share a long list of names, whatever other names they have', async (t) => {
  const node = new Compiling();
  const own = APPS.map((app) => allowing(app, [`${app}.example.org`], { port: 80 }));
  node.apply([...PODS, ...own]);
  const update = node.apply([allowing(undefined, hosts(1000), { name: 'all' })], 'long');
  t.equal(new Set([...update.assignments.values()].map(({ egress }) => egress.id)).size, 10);
  t.equal(node.rows.names, 1000 + 10);
  t.same(
    APPS.map((app) => [
      reaches(node, app, 'host-999.example.com'),
      reaches(node, app, 'host-999.example.com', 80),
      reaches(node, app, 'app-3.example.org', 80),
    ]),
    APPS.map((app) => [true, false, app === 'app-3']),
  );

  const edited = [...own.slice(1), allowing('app-0', ['new.example.org'])];
  t.equal(writes(node.apply([...PODS, ...edited])).names, 2, 'an edit leaves the long list alone');
  node.apply([], 'long');
  t.equal(node.rows.names, 10);
});

t.test('a rule set with more long lists than it has places for keeps them all', async (t) => {
  const node = new Compiling();
  const lists = range(12).map((n) =>
    allowing('app-0', hosts(100, `site-${n}.example`), { name: `list-${n}`, port: 1000 + n }),
  );
  t.same(node.apply([...PODS, ...lists]).problems, []);
  for (const n of range(12)) {
    const open = (m) => reaches(node, 'app-0', `host-7.site-${n}.example`, 1000 + m);
    t.same(range(12).filter(open), [n]);
  }
});

t.test('when the names do not fit, the largest rule set keeps its last good ones', async (t) => {
  const node = new Compiling({ names: 100 });
  const policies = (name, names) => [
    ...PODS,
    allowing('app-0', ['kept.example']),
    allowing('app-0', names, { name, port: 80 }),
    allowing('app-1', ['other.example']),
  ];
  const open = () => [
    reaches(node, 'app-0', 'kept.example'),
    reaches(node, 'app-0', 'removed.example', 80),
    reaches(node, 'app-0', 'host-0.example.com', 80),
    reaches(node, 'app-1', 'other.example'),
  ];
  node.apply(policies('short', ['removed.example']));
  t.same(open(), [true, true, false, true]);
  t.match(node.apply(policies('long', hosts(99))).problems, {
    length: 1,
    0: { message: /^egress of default\/app-0 keeps its last good rules: the names map is full/ },
  });
  t.same(open(), [true, false, false, true], 'less the names that the edit removed');

  t.same(node.apply(policies('long', hosts(98))).problems, []);
  t.same(open(), [true, false, true, true]);
});

t.test('a list of names that outgrows the map keeps the names that it had', async (t) => {
  const node = new Compiling({ names: 100 });
  node.apply([...PODS, allowing('app-0', hosts(10))]);
  node.apply([...PODS, allowing('app-0', hosts(200).slice(1))]);
  t.same(
    [0, 1, 10].map((n) => reaches(node, 'app-0', `host-${n}.example.com`)),
    [false, true, false],
  );
});

t.test('a new pod whose names do not fit is closed, and audited names go first', async (t) => {
  const node = new Compiling({ names: 100 });
  const { problems } = node.apply([
    ...PODS,
    allowing('app-0', hosts(101)),
    allowing('app-1', hosts(60, 'example.org')),
  ]);
  t.match(problems, {
    length: 1,
    0: { message: /^egress of default\/app-0 is closed: the names/ },
  });
  t.notOk(reaches(node, 'app-0', 'host-0.example.com'));

  const audit = allowing('app-2', hosts(50), { mode: 'Audit' });
  t.match(node.apply([...PODS, allowing('app-1', hosts(60, 'example.org')), audit]).problems, {
    length: 1,
    0: { message: /^egress of default\/app-2 is not audited: the names map is full/ },
  });
  t.ok(reaches(node, 'app-1', 'host-0.example.org'));
});

t.test('the rows agree with the reference through random edits', async (t) => {
  const flows = fc.sample(anyNamedFlow, { seed: 1, numRuns: 200 });
  let byName = 0;
  const property = fc.property(historyOf({ policy: anyNamesPolicy }), (history) => {
    const node = new Compiling({}, { site: SITE });
    for (const objects of history) {
      node.apply(objects);
      for (const flow of flows) {
        const { metadata, spec } = podWith(objects, flow.from) ?? {};
        if (spec?.nodeName !== NODE) continue;
        const { to, port, protocol, names } = flow;
        const key = `${metadata.namespace}/${metadata.name}`;
        const allows = (names) =>
          node.allows(key, 'egress', to, port, protocol.toLowerCase(), names);
        assert.equal(allows(names), decide(objects, 'Egress', flow).allowed, JSON.stringify(flow));
        byName += Number(allows(names) !== allows([]));
      }
    }
  });
  fc.assert(property, { seed: 1, numRuns: 20 });
  t.ok(byName > 20, `names decide ${byName} flows`);
});
