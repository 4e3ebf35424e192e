// Ordered rules, countries and limits, with crafted frames.
import { ruleCounts } from '../../dist/dataplane/inspect/counters.js';
import {
  CLASS_COMPOUND,
  CLASS_COUNTRY,
  CLASS_UNLOCATED,
  CLASS_UNPLACED,
} from '../../dist/dataplane/layout.js';
import { addAddress, ip as command, UPLINK } from '../../dist/demo/network.js';
import { RESERVED } from '../../dist/policy/compiler/rule-set.js';
import { CASES, CLIENTS } from '../support/envoy-cases.js';
import { ethernet, frame, icmp, ip, PROTOCOL, segment, tcp, TCP, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import {
  accessPolicy,
  addressesOf,
  app,
  audited,
  clusterPolicy,
  geoBlocking,
  distinctRules,
  isolating,
  node,
  pod,
  workload,
} from '../support/objects.js';
import { writeCountries } from '../support/ranges.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const [SERVER, NODE, OUTSIDE] = [addressesOf(1), ['10.0.0.1', 'fd00::1'], '192.0.2.1'];
const remote = (name, n) => pod(name, addressesOf(n, 2), { node: 'node-2' });
const [CLIENT] = addressesOf(1, 2);
const CLUSTER = [node(1), node(2), pod('server', SERVER), remote('client', 1)];
const COUNTRIES = {
  '0.0.0.0/32': 'SE',
  '10.0.0.0/8': 'DE',
  '192.0.2.0/25': 'DE',
  '192.0.2.128/25': 'FR',
  '255.255.255.0/24': 'DE',
  '2001:db8::/64': 'DE',
  '2001:db8:0:1::/127': 'DE',
};

addSilentVeths(1);
command(
  undefined,
  `link set ${UPLINK} up`,
  addAddress(`${NODE[0]}/24`, UPLINK),
  addAddress(NODE[1], UPLINK),
);
const rig = await Rig.create({
  countryDb: [writeCountries('/run/countries.csv', COUNTRIES)],
  sizes: { classes: 256, classParts: 128 },
});
t.teardown(() => rig.countryTableSync.database.stop());
t.beforeEach(() => rig.reports());

let lastPort = 10_000;
const range = (length) => Array.from({ length }, (_, index) => index);
const guarding = (ingress, more, name = 'guard') =>
  accessPolicy(name, { subject: workload('server'), ingress, ...more });
const apply = (...objects) => rig.apply([...CLUSTER, ...objects]);
const toServer = (packet) => rig.verdict('pod_ingress_tc', 'pod1', packet);
const connect = (from, port = 80) =>
  toServer(frame(from, SERVER[Number(from.includes(':'))], tcp(++lastPort, port)));
const fillers = (count) =>
  range(count).map((n) => ({ action: 'Deny', ports: [{ port: 2000 + n }] }));

async function passing(sources, port) {
  const passed = [];
  for (const source of sources) passed.push((await connect(source, port)).startsWith('pass'));
  return passed;
}

t.test('the compiler and the kernel reserve the same classes', async (t) => {
  t.same(RESERVED, {
    compound: CLASS_COMPOUND,
    unplaced: CLASS_UNPLACED,
    unlocated: CLASS_UNLOCATED,
    country: CLASS_COUNTRY,
  });
});

for (const [name, [rules, expected]] of Object.entries(CASES)) {
  t.test(`first match: ${name}`, async (t) => {
    await apply(guarding({ rules }));
    t.same([await passing(CLIENTS), await rig.reports()], [expected, []]);
  });
}

for (const bit of [0, 62, 63, 64, 127, 128, 1019]) {
  t.test(`Log and Pass work at bit ${bit}`, async (t) => {
    const admin = clusterPolicy('admin', {
      tier: 'Admin',
      priority: 0,
      subject: { namespaces: {} },
      ingress: [{ action: 'Accept', from: [{ namespaces: {} }] }],
    });
    await apply(
      guarding({ rules: [...fillers(bit), { action: 'Log' }, { action: 'Log' }] }),
      admin,
    );
    t.equal(await connect(CLIENT), 'drop deny_rule');
    t.same(
      (await rig.reports()).map(({ by }) => by).sort(),
      [bit, bit + 1].map((n) => `AccessPolicy guard ingress.rules[${n}]`).sort(),
    );
    await apply(
      guarding({ rules: [...fillers(bit), { action: 'Pass' }, { action: 'Deny' }] }),
      admin,
    );
    t.same([await connect(CLIENT), await connect(OUTSIDE)], ['pass allow_rule', 'pass no_policy']);
  });
}

t.test('1,024 Log rules are all counted, and decide nothing', async (t) => {
  await apply(
    guarding(
      { defaultAction: 'Next', rules: range(1024).map(() => ({ action: 'Log' })) },
      {},
      'many',
    ),
  );
  t.equal(await connect(CLIENT), 'pass no_policy');
  t.same(
    (await ruleCounts(rig.maps)).map(({ decisions }) => decisions),
    Array(1024).fill(1),
  );
});

t.test('a reply to a ping passes a rule that denies all ingress', async (t) => {
  await apply(isolating('server', { egress: [] }), guarding({}));
  t.equal(
    await rig.verdict('pod_egress_tc', 'pod1', frame(SERVER[0], CLIENT, icmp(4, 8, { id: 5 }))),
    'pass other_protocol',
  );
  t.equal(await toServer(frame(CLIENT, SERVER[0], icmp(4, 0, { id: 5 }))), 'pass open_flow');
  t.equal(await toServer(frame(CLIENT, SERVER[0], icmp(4, 0, { id: 6 }))), 'drop deny_rule');
});

t.test('countries', async (t) => {
  const german = { rules: [{ action: 'Allow', peers: [{ countries: ['DE'] }] }] };
  await apply(guarding(german));
  const inside = [
    '192.0.2.0',
    '192.0.2.127',
    '255.255.255.255',
    '10.9.9.9',
    '2001:db8::',
    '2001:db8:0:1::1',
  ];
  const outside = [
    '0.0.0.1',
    '192.0.1.255',
    '192.0.2.128',
    '192.0.3.0',
    '2001:db7:ffff::',
    '2001:db8:0:1::2',
    '::c000:201',
  ];
  t.same(
    await passing(inside),
    inside.map(() => true),
  );
  t.same(
    await passing(outside),
    outside.map(() => false),
  );
  t.same(
    await passing([CLIENT, '10.0.0.2', '10.244.2.99']),
    [false, false, false],
    "the cluster's own addresses are in none",
  );

  const [table, rows] = [rig.maps.countries.get(0), await rig.maps.classes.count()];
  await apply(
    ...range(100).map((n) => guarding({ ...german, defaultAction: 'Next' }, {}, `p${n}`)),
  );
  t.same(
    [rig.maps.countries.get(0), await rig.maps.classes.count(), await rig.maps.cidrs.count()],
    [table, rows, 0],
    'a hundred policies share the table, and add no row to any other',
  );
  await apply();
  t.equal(rig.maps.countries.get(0), undefined, 'it goes with the last of them');
});

t.test('without the country table, a Deny by country matches any external address', async (t) => {
  const rules = [
    { action: 'Allow', peers: [{ cidrs: ['198.51.100.0/24'] }] },
    { action: 'Deny', peers: [{ countries: ['FR'] }], ports: [{ port: 80 }] },
  ];
  await apply(guarding({ defaultAction: 'Allow', rules }));
  await rig.maps.countries.delete([0]);
  t.same(await passing([OUTSIDE, '198.51.100.1', '172.16.0.1', CLIENT]), [false, true, true, true]);
  t.same(await passing([OUTSIDE], 81), [true]);
  await apply();
});

t.test('a pod whose class does not fit cannot bypass a Deny or a Pass', async (t) => {
  const pods = range(130).map((n) => remote(`pod-${n}`, n + 2));
  for (const action of ['Deny', 'Pass']) {
    // Two shapes of selector, so that each pod's class has two parts.
    const rules = [
      ...pods.map(({ metadata }) => ({ action, peers: [workload(metadata.name)] })),
      { action: 'Allow', peers: [{ workloads: {} }] },
    ];
    const policies = [
      guarding({ defaultAction: 'Allow', rules }),
      isolating('server', { ingress: [] }),
    ];
    await apply(...policies);
    await apply(...policies, ...pods);
    t.match(rig.enforcer.problems, [{ message: /pod addresses match no selector/ }]);
    const frames = pods.map(({ status }) =>
      frame(status.podIPs[0].ip, SERVER[0], tcp(++lastPort, 80)),
    );
    t.notOk((await rig.run('pod_ingress_tc', 'pod1', frames)).passed.includes(true), action);
    t.same(await passing([CLIENT, OUTSIDE]), [true, true]);
  }
});

t.test('audited rules are left out where they would displace an enforced rule', async (t) => {
  const enforced = isolating('server', { ingress: [{ from: [app('client')] }] });
  await apply(enforced, guarding({ rules: fillers(1023) }, { mode: 'Audit' }));
  t.match(rig.enforcer.problems, [{ message: /is not audited: its 1025 rules/ }]);
  t.same([await connect(CLIENT), await connect(OUTSIDE)], ['pass allow_rule', 'drop no_rule']);

  const pods = range(130).map((n) => remote(`pod-${n}`, n + 2));
  const rules = pods.flatMap(({ metadata: { name } }) => [
    { action: 'Deny', peers: [workload(name)] },
    { action: 'Deny', peers: [{ workloads: { matchLabels: { 'k8s:pod': name } } }] },
  ]);
  await apply(enforced, guarding({ rules }, { mode: 'Audit' }), ...pods);
  t.match(rig.enforcer.problems, [{ message: /is not audited: the classes map is full/ }]);
  t.same([await connect(CLIENT), await connect(OUTSIDE)], ['pass allow_rule', 'drop no_rule']);
});

t.test(
  'an audited policy drops not even unparsable packets, and reports an open flow once',
  async (t) => {
    await apply();
    const data = frame(CLIENT, SERVER[0], udp(4000, 53));
    await toServer(data);
    const policy = audited(isolating('server', { ingress: [] }));
    for (const objects of [[policy], [policy, remote('new', 2)]]) {
      await apply(...objects);
      t.equal(await toServer(data), 'pass open_flow');
    }
    t.match(await rig.reports(), [
      {
        kind: 'audited',
        fromPod: 'default/client',
        port: 53,
        by: 'NetworkPolicy default/server',
        times: 1,
      },
    ]);
    t.equal(await connect(CLIENT), 'pass audited');
    t.equal(
      await toServer(frame(CLIENT, SERVER[0], udp(1, 1), { fragment: { id: 9, offset: 8 } })),
      'pass no_policy',
    );
    t.equal(await toServer(frame(CLIENT, SERVER[0], segment(PROTOCOL.tcp, [0]))), 'pass no_policy');
  },
);

t.test(
  'a tenant that reaches the limit on rules cannot keep out a Deny of a higher tier',
  async (t) => {
    const padded = (count) => isolating('server', { ingress: distinctRules(count) });
    const denying = (cidr) =>
      guarding({ defaultAction: 'Next', rules: [{ action: 'Deny', peers: [{ cidrs: [cidr] }] }] });
    await apply(padded(10));
    await apply(padded(1025), denying('192.0.2.0/24'));
    t.same(await passing([OUTSIDE, CLIENT]), [false, true], 'its last good rules follow the Deny');
    await apply(padded(1024));
    await apply(padded(1024), denying('192.0.2.0/24'));
    t.same(await passing([OUTSIDE, CLIENT]), [false, true]);
    t.match(rig.enforcer.problems, [{ message: /keeps only its smaller rules/ }]);
    await apply();
    await apply(padded(1024), denying('192.0.2.0/24'));
    t.same(await passing([OUTSIDE, CLIENT]), [false, false]);
    t.match(rig.enforcer.problems, [{ message: /is closed but for the tiers above/ }]);

    await apply(guarding({}, { mode: 'Audit' }));
    await apply(guarding({}, { mode: 'Audit' }), padded(1025));
    t.equal(await connect(CLIENT), 'drop closed_endpoint', 'audited rules are no last good ones');
  },
);

t.test(
  'flows within the cluster take no room on the uplink, and errors about them pass',
  async (t) => {
    await apply(accessPolicy('nodes', { subject: { nodes: {} }, ingress: {} }));
    const before = await rig.maps.outbound.count();
    const sent = [CLIENT, '10.0.0.2'].map((far) => ip(NODE[0], far, udp(4000, 8472)));
    await rig.run(
      'uplink_out_tc',
      UPLINK,
      sent.map((packet) => ethernet(packet)),
    );
    t.equal(await rig.maps.outbound.count(), before);
    const error = frame(OUTSIDE, NODE[0], icmp(4, 3, { code: 4, body: sent[1] }));
    t.equal(await rig.verdict('uplink_in_xdp', UPLINK, error), 'pass related_icmp');
  },
);

for (const program of ['uplink_in_xdp', 'uplink_in_tc']) {
  t.test(`a node's rules, in ${program}`, async (t) => {
    const firewall = (mode) =>
      accessPolicy('nodes', {
        mode,
        subject: { nodes: {} },
        ingress: { rules: [{ action: 'Allow', ports: [{ port: 53, protocol: 'UDP' }] }] },
      });
    const receive = (packet) => rig.verdict(program, UPLINK, packet);
    await apply(firewall('Enforce'));

    for (const [family, own, far] of [
      [4, NODE[0], OUTSIDE],
      [6, NODE[1], '2001:db8::1'],
    ]) {
      const [port, id] = [++lastPort, ++lastPort];
      const sent = ip(own, far, tcp(port, 443));
      const error = (quoted) =>
        frame(
          far,
          own,
          icmp(family, family === 4 ? 3 : 2, { code: family === 4 ? 4 : 0, body: quoted }),
        );
      const piece = (to, fragment) => frame(far, own, udp(port, to), { fragment });
      const groups = family === 4 ? ['10.0.0.255', '255.255.255.255', '224.0.0.1'] : ['ff02::1'];
      t.equal(await receive(error(sent)), 'drop deny_rule', 'an error about no flow');
      await rig.run('uplink_out_tc', UPLINK, [ethernet(sent)]);
      for (const [name, packet, expected] of [
        ['an answer', frame(far, own, tcp(443, port, TCP.SYN | TCP.ACK)), 'pass open_flow'],
        ['an error about it', error(sent), 'pass related_icmp'],
        ['a new connection on the same ports', frame(far, own, tcp(443, port)), 'drop deny_rule'],
        ['a stray ACK', frame(far, own, tcp(444, port, TCP.ACK)), 'drop deny_rule'],
        ['an allowed first fragment', piece(53, { id, more: true }), 'pass allow_rule'],
        ['its tail', piece(0, { id, offset: 16 }), 'pass allowed_fragment'],
        ['the same flow again', frame(far, own, udp(port, 53)), 'pass open_flow'],
        ['a denied first fragment', piece(54, { id: port, more: true }), 'drop deny_rule'],
        ['its tail', piece(0, { id: port, offset: 16 }), 'drop denied_fragment'],
        ['a truncated header', frame(far, own, segment(PROTOCOL.tcp, [0])), 'drop malformed'],
        ...groups.map((group) => [group, frame(far, group, udp(port, 111)), 'drop deny_rule']),
        [
          'what is for a pod',
          frame(far, SERVER[Number(family === 6)], tcp(port, 22)),
          'pass no_policy',
        ],
      ]) {
        t.equal(await receive(packet), expected, `IPv${family}: ${name}`);
      }
    }
    for (const source of ['10.0.0.2', CLIENT, '10.244.2.99'])
      t.equal(await receive(frame(source, NODE[0], tcp(++lastPort, 22))), 'pass no_policy', source);
    t.equal(await receive(frame(OUTSIDE, NODE[0], udp(67, 68))), 'pass link_control');
    t.equal(
      await receive(frame('fe80::9', NODE[1], icmp(6, 135), { hopLimit: 255 })),
      'pass link_control',
    );

    await apply(firewall('Enforce'), ...geoBlocking({ block: [OUTSIDE] }));
    t.equal(
      await receive(frame(OUTSIDE, NODE[0], udp(++lastPort, 53))),
      'drop geo_blocked',
      'geoblocking comes first',
    );
    await apply(firewall('Audit'));
    t.equal(await receive(frame(OUTSIDE, NODE[0], tcp(++lastPort, 22))), 'pass audited');
    t.equal(
      await receive(frame(OUTSIDE, NODE[0], udp(1, 1), { fragment: { id: 1, offset: 8 } })),
      'pass no_policy',
    );
  });
}
