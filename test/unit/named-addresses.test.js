// The peers addressGroups and apiServer, from lowering to the rows and notes for the kernel.
import t from 'tap';

import { decodeItems, decodeRules, encodeNote } from '../../dist/dataplane/pins/note-format.js';
import { addressProblems, rulesFailingClosed } from '../../dist/policy/address-problems.js';
import { effectOf } from '../../dist/policy/rule-keys.js';
import {
  API_SERVER,
  apiServerSlice,
  groups,
  loaded,
  scattered,
} from '../support/address-groups.js';
import { Compiling, range } from '../support/compiling.js';
import { accessPolicy, addressesOf, pod, tcp, udp, workload } from '../support/objects.js';

const stored = (name, entries) => loaded(name, entries)[0];

const WEB = pod('web', addressesOf(2));
const rule = (action, peers, ...ports) => ({ action, peers, ports });
const egress = (rules, defaultAction = 'Deny', name = 'web') =>
  accessPolicy(name, { subject: workload(name), egress: { rules, defaultAction } });
function compiled(objects, capacities) {
  const compiling = new Compiling({ names: 0, ...capacities });
  compiling.update = compiling.apply([WEB, ...objects]);
  compiling.reaches = (...flow) => compiling.allows('default/web', 'egress', ...flow);
  compiling.problems = () => addressProblems(compiling.store.cluster).map(({ message }) => message);
  return compiling;
}

t.test('a group is stored once, however many rules and rule sets name it', async (t) => {
  const SIZE = 5000;
  const apps = (count) =>
    range(count).flatMap((n) => [
      pod(`app-${n}`, addressesOf(10 + n)),
      egress(
        [
          rule('Deny', [groups('cloud')], tcp(1000 + n)),
          rule('Allow', [{ cidrs: [`192.0.2.${n}/32`] }, groups('cloud')], tcp(1000, 2000)),
          // These CIDRs are a shared list of their own, which must not take the group in.
          rule(
            'Allow',
            [groups('cloud'), { cidrs: scattered(100, 101).map((each) => `${each}/32`) }],
            udp(53),
          ),
        ],
        'Deny',
        `app-${n}`,
      ),
    ]);
  const cloud = stored('cloud', scattered(SIZE));
  const [one, many] = [compiled([cloud, ...apps(1)]), compiled([cloud, ...apps(40)])];
  t.equal(many.rows.ruleSets, 40);
  t.equal(one.rows.cidrs, SIZE + 100 + 1);
  t.equal(many.rows.cidrs, SIZE + 100 + 40);
  t.ok(one.rows.notes > 10, 'the group takes many rows of notes');
  t.equal(many.rows.notes, one.rows.notes + 39, 'and each further rule set takes one');
  const sets = [...many.update.assignments.values()]
    .flatMap(({ egress }) => egress.list.rules)
    .flatMap(({ peers }) => (peers === 'any' ? [] : peers))
    .flatMap(({ prefixes }) => prefixes ?? []);
  t.same([sets.length, new Set(sets).size], [120, 1], 'all rules hold the same object');

  const reaches = (...flow) => many.allows('default/app-7', 'egress', ...flow);
  t.same(
    [1007, 1008, 80].map((port) => reaches('100.0.1.2', port)),
    [false, true, false],
  );
  t.same(
    [reaches('100.0.1.3', 1008), reaches('192.0.2.7', 1008), reaches('101.0.0.2', 53, 'udp')],
    [false, true, true],
  );

  const again = many.apply([
    WEB,
    { ...cloud, status: { ...cloud.status, state: 'Ready' } },
    ...apps(40),
  ]);
  t.same(
    [again.cidrs, again.notes],
    range(2).map(() => ({ added: [], removed: [] })),
  );
  many.apply([WEB, stored('cloud', scattered(10)), ...apps(40)]);
  t.equal(many.rows.cidrs, 10 + 100 + 40, 'a new version replaces the old one');
  many.apply([WEB]);
  t.same([many.rows.cidrs, many.rows.notes, many.rows.classes], [0, 0, 0]);
});

t.test('more groups than a rule set has lists, and their notes', async (t) => {
  // Group n has 10.0.n.0/24, and overlaps all others in 10.1.0.0.
  const all = range(12).map((n) =>
    stored(`g${n}`, [`10.0.${n}.0/24`, `10.1.0.0/${20 + n}`, ...scattered(n)]),
  );
  const long = { cidrs: scattered(100, 101).map((each) => `${each}/32`) };
  const rules = range(12).map((n) =>
    rule('Allow', [groups(`g${n}`), ...(n === 3 ? [long] : [])], tcp(100 + n)),
  );
  const { reaches, update } = compiled([...all, egress(rules)]);
  const [{ egress: set }] = update.assignments.values();
  t.equal(set.lists.cidrs.length, 8);
  const portsTo = (address) => range(12).filter((n) => reaches(address, 100 + n));
  for (const n of range(12)) t.same(portsTo(`10.0.${n}.9`), [n]);
  t.same(portsTo('10.1.0.0'), range(12));
  t.same(portsTo('10.1.4.0'), [0, 1]);
  t.same(portsTo('101.0.0.2'), [3]);

  const notes = new Map(update.notes.added.map((note) => [note.id, encodeNote(note)]));
  const decoded = decodeRules(notes.get(set.id), (id) => decodeItems(notes.get(id)));
  t.same(decoded.rules.map(effectOf), set.list.rules.map(effectOf));
  t.equal(
    decodeRules(notes.get(set.id), () => undefined),
    undefined,
  );
});

t.test('an IPv6 entry matches no IPv4 address', async (t) => {
  const { reaches } = compiled([stored('six', ['::/0']), egress([rule('Allow', [groups('six')])])]);
  t.same([reaches('2001:db8::1', 80), reaches('192.0.2.1', 80)], [true, false]);
});

t.test('a group that is missing, or has not loaded, fails closed', async (t) => {
  const unloaded = { ...stored('late', []), status: undefined };
  const known = { cidrs: ['192.0.2.0/24'] };
  for (const [objects, why] of [
    [[stored('later', [])], /^there is no AddressGroup "late", so .*; did you mean later\?$/],
    [[unloaded], /^AddressGroup late has not loaded, so /],
  ]) {
    const outcomeOf = (action, defaultAction) => {
      const policy = egress([rule(action, [groups('late'), known], tcp(80))], defaultAction);
      const { reaches, problems, store } = compiled([...objects, policy]);
      t.match(problems(), [why]);
      const flows = [
        ['192.0.2.1', 80],
        ['198.51.100.1', 80],
        ['2001:db8::1', 80],
        ['198.51.100.1', 81],
      ];
      const failing = (node) =>
        rulesFailingClosed({ cluster: store.cluster, site: new Map() }, node).size;
      t.equal(failing('node-2'), 0, 'a node with no such pod is not affected');
      return [...flows.map((flow) => reaches(...flow)), failing('node-1')];
    };
    t.same(outcomeOf('Allow', 'Deny'), [true, false, false, false, 0]);
    t.same(outcomeOf('Log', 'Allow'), [true, true, true, true, 0]);
    t.same(outcomeOf('Deny', 'Allow'), [false, false, false, true, 1]);
    t.same(outcomeOf('Pass', 'Allow'), [true, false, false, true, 1]);
  }
  const empty = compiled([stored('none', []), egress([rule('Deny', [groups('none')])], 'Allow')]);
  t.same([empty.reaches('192.0.2.1', 80), empty.problems()], [true, []], 'an empty group is known');
});

t.test('a version that does not fit leaves the addresses that both versions have', async (t) => {
  const policy = egress([rule('Allow', [groups('cloud')])]);
  const compiling = compiled([stored('cloud', ['192.0.2.1', '100.0.0.0']), policy], { cidrs: 50 });
  const { problems } = compiling.apply([WEB, stored('cloud', scattered(100)), policy]);
  t.match(problems, [{ message: /keeps its last good rules/ }]);
  t.same(
    ['100.0.0.0', '100.0.0.2', '192.0.2.1'].map((address) => compiling.reaches(address, 80)),
    [true, false, false],
  );
});

t.test('on egress, apiServer means only the ports of the API server', async (t) => {
  const slice = apiServerSlice(['10.0.0.1']);
  const other = { cidrs: ['192.0.2.0/24'] };
  const openWith = (...ports) => {
    const { reaches, problems } = compiled([
      slice,
      egress([rule('Allow', [API_SERVER, other], ...ports)]),
    ]);
    const open = (address) => [22, 443, 6443].filter((port) => reaches(address, port));
    t.notOk(reaches('10.0.0.1', 6443, 'udp'));
    return [open('10.0.0.1'), open('192.0.2.1'), problems()];
  };
  t.same(openWith(), [[6443], [22, 443, 6443], []]);
  t.same(openWith(tcp(443)), [[6443], [443], []]);
  t.same(openWith(tcp('https')), [[6443], [], []]);
  t.same(openWith(tcp(6443), tcp(22)), [[6443], [22, 6443], []]);
  t.same(openWith(tcp(22), udp(443)), [
    [],
    [22],
    ["the rule's ports do not include TCP 443 or 6443, so apiServer matches nothing"],
  ]);
});

t.test('apiServer follows the slices, and outlasts a time without addresses', async (t) => {
  const rules = { rules: [rule('Allow', [API_SERVER])] };
  const policy = accessPolicy('web', { subject: workload('web'), ingress: rules, egress: rules });
  const compiling = compiled([policy]);
  const after = (...slices) => {
    compiling.apply([WEB, policy, ...slices]);
    return ['10.0.0.1', '10.0.0.2'].flatMap((address) => [
      ...[443, 6443]
        .filter((port) => compiling.reaches(address, port))
        .map((port) => `to ${address}:${port}`),
      ...(compiling.allows('default/web', 'ingress', address, 8443) ? [`from ${address}`] : []),
    ]);
  };
  t.same(after(), []);
  t.match(compiling.problems(), [/^no EndpointSlice .* so that peer matches nothing$/]);
  t.same(after(apiServerSlice(['10.0.0.1'])), ['to 10.0.0.1:6443', 'from 10.0.0.1']);
  const moved = ['to 10.0.0.2:443', 'from 10.0.0.2'];
  t.same(after(apiServerSlice(['10.0.0.2'], 443)), moved);
  t.same(after(apiServerSlice([])), moved);
  t.same([after(), compiling.problems()], [moved, []]);

  const { reaches } = compiled([egress([rule('Deny', [API_SERVER], tcp(443))], 'Allow')]);
  t.same([reaches('10.0.0.1', 6443), reaches('10.0.0.1', 53, 'udp')], [false, true], 'unknown');
});
