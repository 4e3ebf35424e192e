// The ordered kinds, the node's rules and audit, with the real agent and real sockets.
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { Agent, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import {
  accessPolicy,
  addressesOf,
  clusterPolicy,
  geoBlocking,
  isolating,
  node,
  pod,
  service,
  workload,
} from '../support/objects.js';
import { writeCountries } from '../support/ranges.js';
import { throughout } from '../support/streams.js';

const PODS = { server: addressesOf(2), friend: addressesOf(3), stranger: addressesOf(4) };
const { server, friend, stranger } = PODS;
const NODE = ['10.0.0.1', 'fd00::1'];
const OTHER_NODE = ['10.0.0.2', 'fd00::2'];
const GERMAN = ['192.0.2.1', '2001:db8::1'];
const FRENCH = ['198.51.100.1', '2001:db8:1::1'];
const VIPS = ['10.96.0.10', 'fd00:96::10'];
const FAMILIES = [0, 1];

const lab = new Lab(t, [...GERMAN, ...FRENCH, ...OTHER_NODE]);
Object.entries(PODS).forEach((entry) => lab.addPod(...entry));
const CLUSTER = [
  node(1, { role: 'edge' }),
  node(2),
  ...Object.entries(PODS).map((entry) => pod(...entry)),
  service('front', VIPS, [[80, 80]], { selector: { app: 'server' } }),
];
const database = writeCountries('/run/countries.csv', {
  '192.0.2.0/24': 'DE',
  '2001:db8::/48': 'DE',
  '198.51.100.0/24': 'FR',
});
const FLAGS = ['--country-db', database, '--site-location', 'eu-west'];
const agent = await Agent.start(CLUSTER, FLAGS);
t.teardown(() => agent.remove());

const apply = (...objects) => agent.apply([...CLUSTER, ...objects]);
const guarding = (ingress, more) =>
  accessPolicy('guard', { subject: workload('server'), ingress, ...more });
const rows = (expected, from, to, service, via) =>
  FAMILIES.map((family) => [expected, from[family], to[family], service, { via: via?.[family] }]);
const logged = (pattern) =>
  until(`the agent logs ${pattern}`, () => agent.process.log.some((line) => pattern.test(line)));

await t.test('countries, the site and a Log rule', async (t) => {
  const local = { workloads: { matchLabels: { 'site:location': 'eu-west', 'k8s:pod': 'friend' } } };
  await apply(
    guarding({
      rules: [
        { name: 'watch', action: 'Log', peers: [{ countries: ['FR'] }] },
        { action: 'Allow', peers: [{ countries: ['DE'] }, local] },
      ],
    }),
  );
  // An agent's wait for the database has a timeout, which a busy machine can exceed.
  const { countries } = new Pins(PIN_DIR).open();
  await until('the country table is in the kernel', () => countries.has(0));
  await lab.check(t, [
    ...rows('pass', GERMAN, server, 'tcp/80'),
    ...rows('drop', FRENCH, server, 'tcp/80'),
    ...rows('pass', friend, server, 'udp/80'),
    ...rows('drop', stranger, server, 'udp/80'),
    ...rows('pass', NODE, server, 'tcp/80'),
  ]);
  await logged(
    /"from":"198.51.100.1".*"toPod":"default\/server".*"port":80.*\(watch\).*flow logged/,
  );
  t.match(agent.text('maps', 'classes'), /country DE +0b010/);
  // The status is written after the table.
  await until('no problem is left', () => agent.json('status').problems.length === 0);
  t.match(agent.json('status'), { site: { 'site:location': 'eu-west' }, problems: { length: 0 } });
});

await t.test('rules that are reordered under traffic lose and leak nothing', async (t) => {
  const [hole, block] = [
    { action: 'Allow', peers: [workload('friend')] },
    { action: 'Deny', peers: [{ workloads: {} }] },
  ];
  const fillers = (count, action) =>
    Array.from({ length: count }, (_, n) => ({ action, ports: [{ port: 20_000 + n }] }));
  const orders = [
    [hole, block],
    [...fillers(63, 'Log'), hole, block],
    [{ ...block, peers: [workload('stranger')] }, ...fillers(63, 'Pass'), hole],
    [...fillers(1, 'Allow'), hole, ...fillers(130, 'Deny'), block],
  ];
  const ordered = (n) =>
    apply(guarding({ defaultAction: 'Allow', rules: orders[n % orders.length] }));
  await ordered(0);
  const streams = [
    ['pass', friend, 5000],
    ['drop', stranger, 5002],
  ].flatMap(([expected, from, port]) =>
    FAMILIES.map((family) => ({
      name: from[family],
      expected,
      source: from[family],
      address: server[family],
      port: port + family,
    })),
  );
  await throughout(t, lab, streams, async () => {
    for (let n = 1; n <= 12; n++) await ordered(n);
  });

  const open = await lab.converse('tcp', friend[0], server[0]);
  await apply(guarding({ rules: [block, hole] }));
  t.same(
    [await open.asks('drop'), await open.answers('drop')],
    ['drop', 'drop'],
    'one that turns a verdict ends the flow',
  );
});

await t.test(
  'through a Service a Deny holds for the backend, even if that is the sender',
  async (t) => {
    nft(`table inet proxy {
    chain services { type nat hook prerouting priority dstnat;
      ip daddr ${VIPS[0]} dnat ip to ${server[0]}; ip6 daddr ${VIPS[1]} dnat ip6 to ${server[1]}; };
    chain hairpin { type nat hook postrouting priority srcnat;
      ip saddr ${server[0]} ip daddr ${server[0]} masquerade; ip6 saddr ${server[1]} ip6 daddr ${server[1]} masquerade; }; }`);
    const denying = (direction, side, app) =>
      clusterPolicy('admin', {
        tier: 'Admin',
        priority: 0,
        subject: { namespaces: {} },
        [direction]: [
          { action: 'Deny', [side]: [{ pods: { podSelector: { matchLabels: { app } } } }] },
        ],
      });
    const viaService = (expected, from) => rows(expected, from, server, 'tcp/80', VIPS);
    await apply(denying('egress', 'to', 'server'));
    await lab.check(t, [
      ...viaService('drop', friend),
      ...viaService('drop', server),
      ...rows('pass', server, server, 'tcp/80'),
    ]);
    await apply(denying('ingress', 'from', 'server'));
    await lab.check(t, [...viaService('pass', friend), ...viaService('drop', server)]);
    await apply(
      denying('ingress', 'from', 'friend'),
      isolating('server', { ingress: [], egress: [] }),
    );
    await lab.check(t, [...viaService('drop', friend), ...viaService('pass', server)]);
    nft('flush ruleset');
  },
);

const firewall = (ingress, more) =>
  accessPolicy('nodes', {
    subject: { nodes: { matchLabels: { role: 'edge' } } },
    ingress,
    ...more,
  });

await t.test(
  "a node's rules exempt its cluster and the connections that the node opens",
  async (t) => {
    nft(
      'table inet proxy { chain out { type nat hook postrouting priority srcnat; oifname uplink masquerade; }; }',
    );
    await apply();
    const outbound = [
      await lab.converse('tcp', NODE[0], FRENCH[0]),
      await lab.converse('udp', friend[1], FRENCH[1]),
    ];
    const inbound = await lab.converse('tcp', FRENCH[0], NODE[0]);
    const kept = await lab.converse('tcp', GERMAN[0], NODE[0]);
    await apply(
      firewall({
        rules: [
          {
            action: 'Allow',
            peers: [{ countries: ['DE'] }],
            ports: [{ port: 22 }, { port: kept.port }],
          },
        ],
      }),
    );
    for (const flow of [...outbound, kept])
      t.same([await flow.answers(), await flow.asks()], ['pass', 'pass'], flow.name);
    t.equal(await inbound.asks('drop'), 'drop', 'an open flow that is no longer allowed');
    await inbound.reset();

    const expectations = [
      ...rows('pass', GERMAN, NODE, 'tcp/22'),
      ...rows('drop', GERMAN, NODE, 'udp/22'),
      ...rows('drop', FRENCH, NODE, 'tcp/22'),
      ...rows('pass', OTHER_NODE, NODE, 'udp/8472'),
      ...rows('pass', friend, NODE, 'tcp/10250'),
      ...rows('pass', NODE, FRENCH, 'udp/53'),
      ...rows('pass', friend, FRENCH, 'tcp/443'),
      ...rows('pass', FRENCH, server, 'tcp/80'),
    ];
    await lab.check(t, expectations);
    t.match(agent.text('status'), /Node ingress +2 rules from nodes/);
    await agent.process.stop('SIGKILL');
    await lab.check(t, expectations);
    await agent.launch();
    nft('flush ruleset');
  },
);

await t.test(
  'a rule for one family and port leaves the rest alone, also after a restart',
  async (t) => {
    const rule = { action: 'Deny', peers: [{ cidrs: ['0.0.0.0/0'] }], ports: [{ port: 22 }] };
    await apply(firewall({ defaultAction: 'Allow', rules: [rule] }));
    await agent.remove();
    await agent.launch();
    await lab.check(t, [
      ['drop', GERMAN[0], NODE[0], 'tcp/22'],
      ['pass', GERMAN[1], NODE[1], 'tcp/22'],
      ...rows('pass', GERMAN, NODE, 'tcp/23'),
    ]);
  },
);

await t.test('agent --audit drops nothing, and reports what it would drop', async (t) => {
  await apply(
    isolating('server', { ingress: [] }),
    firewall({}),
    ...geoBlocking({ block: [FRENCH[0]] }),
  );
  const all = (expected) => [
    ...rows(expected, friend, server, 'tcp/81'),
    ...rows(expected, GERMAN, NODE, 'tcp/22'),
    [expected, FRENCH[0], friend[0], 'tcp/80'],
  ];
  await agent.process.stop();
  await agent.launch([...FLAGS, '--audit']);
  await lab.check(t, all('pass'));
  await logged(
    /"fromPod":"default\/friend".*"port":81,"by":"NetworkPolicy default\/server".*would be dropped/,
  );
  await logged(
    /"to":"10.0.0.1".*"by":"AccessPolicy nodes ingress.defaultAction".*would be dropped/,
  );
  const { audit, rules } = agent.json('status');
  t.match({ audit, rules }, { audit: true, rules: [{ action: 'would_deny', decisions: 2 }] });
  const blocked = await lab.converse('udp', FRENCH[0], friend[0]);
  t.ok(agent.count('geo_audited') > 0);

  await agent.process.stop();
  await agent.launch(FLAGS);
  await lab.check(t, all('drop'));
  t.equal(await blocked.asks('drop'), 'drop', 'a flow that it let in ends with it');
});
