// Rules with domain names, with a real agent, real sockets and the live commands.
import { addAddress, ip } from '../../dist/demo/network.js';
import { admin, Agent, bitfence, PIN_DIR, until } from '../support/agent.js';
import { allowingNames, answer, query } from '../support/dns.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { Monitor } from '../support/monitor.js';
import {
  accessPolicy,
  addressesOf,
  node,
  NODE,
  pod,
  service,
  workload,
} from '../support/objects.js';

const DNS = new URL('../support/dns.js', import.meta.url);
const [CLIENT, NEIGHBOUR, BACKEND] = [2, 3, 4].map((n) => addressesOf(n));
const VIPS = ['10.96.0.10', 'fd00:96::10'];
const NODE_LOCAL = '169.254.20.10';
const hosts = (n) => [`203.0.113.${n}`, `2001:db8::${n}`];
const HOSTS = Array.from({ length: 10 }, (_, n) => hosts(n + 1)).flat();

const lab = new Lab(t, HOSTS);
for (const [name, addresses] of Object.entries({
  client: CLIENT,
  neighbour: NEIGHBOUR,
  dns: BACKEND,
}))
  lab.addPod(name, addresses);
ip(undefined, addAddress(NODE_LOCAL, 'lo'));
lab.addHost(undefined, [NODE_LOCAL]);
nft(`table inet proxy { chain services { type nat hook prerouting priority dstnat;
  ip daddr ${VIPS[0]} dnat ip to ${BACKEND[0]}; ip6 daddr ${VIPS[1]} dnat ip6 to ${BACKEND[1]}; }; }`);
for (const address of [...BACKEND, NODE_LOCAL]) await lab.call(address, DNS, 'serve', address);

const objects = (...names) => [
  node(1),
  pod('client', CLIENT),
  pod('neighbour', NEIGHBOUR),
  pod('kube-system/dns', BACKEND),
  service('kube-system/kube-dns', VIPS, [[53, 53]], { selector: { app: 'dns' } }),
  allowingNames([names, 443], [names, 20_000, 21_000]),
];
const agent = await Agent.start(objects('*.example.com'), ['--dns-min-ttl=600']);
t.teardown(() => agent.remove());

/** Gives a name its addresses, and has the client look up both families. */
async function lookUp(name, addresses, { server = VIPS[0], ...options } = {}) {
  for (const host of [BACKEND[0], NODE_LOCAL])
    await lab.call(host, DNS, 'setName', name, addresses, options);
  for (const type of ['A', 'AAAA']) await lab.call(CLIENT[0], DNS, 'resolve', server, name, type);
}
const rows = (expected, from, to) =>
  [0, 1].flatMap((f) => ['tcp/443', 'udp/443'].map((port) => [expected, from[f], to[f], port]));

t.test(
  'a lookup opens its addresses to the pod that asked, by each kind of resolver',
  async (t) => {
    for (const [n, server] of [...VIPS, BACKEND[0], NODE_LOCAL].entries()) {
      await lookUp(`n${n}.example.com`, hosts(n + 1), { server });
      await lab.check(t, rows('pass', CLIENT, hosts(n + 1)));
    }
    await lab.check(t, [...rows('drop', NEIGHBOUR, hosts(1)), ...rows('drop', CLIENT, hosts(5))]);
  },
);

t.test('an answer that the kernel fragments, or that moves to TCP, grants all', async (t) => {
  const filler = Array.from({ length: 120 }, (_, n) => [`198.18.0.${n}`, `3fff::${n + 1}`]).flat();
  for (const [n, options] of [
    [5, { server: VIPS[0] }],
    [6, { server: VIPS[1], udpLimit: 512 }],
  ]) {
    await lookUp(`big${n}.example.com`, [...filler, ...hosts(n)], options);
    await lab.check(t, rows('pass', CLIENT, hosts(n)));
  }
});

t.test('the commands name the addresses that the pod looked up', async (t) => {
  const [json, text] = await Promise.all([
    Monitor.start(t, PIN_DIR, '-o', 'json'),
    Monitor.start(t, PIN_DIR),
  ]);
  const [denied, allowed] = [hosts(7), hosts(8)];
  await lookUp('files.example.net', denied);
  await lookUp('api.example.com', allowed, { ttl: 5 });
  await lab.check(t, [['drop', CLIENT[0], denied[0], 'tcp/443']]);
  const talk = await lab.converse('tcp', CLIENT[0], allowed[0]);
  await until('the monitors have both', () =>
    [json, text].every(({ lines }) =>
      lines.some((line) => line.includes(String(talk.port)) && line.includes('api.')),
    ),
  );
  const eventTo = ([address]) => json.events.find(({ to }) => to?.address === address);
  t.match(eventTo(denied), {
    verdict: 'deny',
    to: { name: 'files.example.net', nameExpired: false },
  });
  t.match(eventTo(allowed), { verdict: 'allow', to: { name: 'api.example.com' } });
  t.match(
    text.lines.join('\n'),
    /DENY .*default\/client .*-> files\.example\.net \(203\.0\.113\.7:443\)/,
  );

  t.match(agent.text('flows'), `203.0.113.8:${talk.port} (api.example.com)`);
  const grants = agent.json('maps', 'grants').rows;
  const grantOf = ([address]) => grants.find((grant) => grant.address === address);
  t.match(grantOf(denied), { pod: 'default/client', name: 'files.example.net', matched: false });
  t.ok(grantOf(allowed).matched && grantOf(allowed).secondsLeft > 5, 'the minimum TTL applies');
  t.match(
    agent.text('maps'),
    /names +\*\.example\.com +0b0110.*client +api\.example\.com +203\.0\.113\.8 +yes/s,
  );
  t.same(
    agent
      .json('maps', 'resolvers')
      .rows.map(({ address }) => address)
      .sort(),
    [...VIPS, ...BACKEND, NODE_LOCAL].sort(),
  );

  const live = (to) => {
    const flags = ['--live', '-f', agent.folder, '--pin-dir', PIN_DIR, '--port=443'];
    return bitfence(['explain', ...flags, '--from=default/client', `--to=${to}`]);
  };
  for (const to of ['api.example.com', allowed[0]])
    t.match(live(to), { status: 0, stdout: /api\.example\.com.*: the same as the manifests/s }, to);
  t.match(live(denied[0]), { status: 1, stdout: /files\.example\.net.*: the same as/s });
  t.match(live('never.example.com').stdout, /has no live lookup of never\.example\.com/);

  const { answers } = agent.json('status').dns;
  t.equal(answers.unmatched, 2);
  t.match(agent.text('status'), /DNS answers +\d+ granted, 2 unmatched/);
  const metrics = await (await admin('/metrics')).text();
  t.match(metrics, `bitfence_dns_answers_total{result="granted"} ${answers.granted}\n`);
  t.match(metrics, 'bitfence_lost_grants_total{reason="evicted"} 0\n');
  await talk.reset();
});

t.test('lookups work while the agent is down, and their grants outlast its restart', async (t) => {
  const talk = await lab.converse('udp', CLIENT[1], hosts(1)[1]);
  await agent.process.stop('SIGKILL');
  await lookUp('late.example.com', hosts(9));
  await lab.check(t, rows('pass', CLIENT, hosts(9)));
  await agent.launch();
  await lab.check(t, rows('pass', CLIENT, hosts(9)));
  t.equal(await talk.answers(), 'pass');
  await lookUp('later.example.net', hosts(1));
  const monitor = await Monitor.start(t, PIN_DIR, '-o', 'json');
  await agent.apply(objects('late.example.com'));
  t.equal(await talk.answers('drop'), 'drop', 'removing the name cuts the connection');
  const cut = () =>
    monitor.events.find(({ reason, to }) => reason === 'revoked_flow' && to.port === talk.port);
  await until('the monitor has the cut', cut);
  t.equal(cut().to.name, 'n0.example.com', 'by the name that it was opened under');
  await agent.apply(objects('*.example.com'));
});

t.test("a pod's second veth has the pod's grants", async (t) => {
  const [gateway, second, target] = ['100.64.0.1', '100.64.0.2', hosts(10)[0]];
  ip(
    undefined,
    'link add name side up type veth peer name net1 netns client',
    addAddress(`${gateway}/24`, 'side'),
  );
  ip(
    'client',
    'link set net1 up',
    addAddress(`${second}/24`, 'net1'),
    `route add ${target} via ${gateway}`,
  );
  lab.addHost('client', [second]);
  await until('it is found', () =>
    agent.json('endpoints').endpoints.some(({ veth, hook }) => veth === 'side' && hook),
  );
  await lab.check(t, [['drop', second, target, 'tcp/443']]);
  await lookUp('side.example.com', hosts(10));
  await lab.check(t, [['pass', second, target, 'tcp/443']]);
});

t.test('a pod cannot answer itself from an address that masquerading gives it', async (t) => {
  const [target, MIRROR] = [hosts(7)[0], '10.96.0.99'];
  nft(`table ip mirror {
    chain pre { type nat hook prerouting priority dstnat; ip daddr ${MIRROR} dnat to ${CLIENT[0]}; }
    chain post { type nat hook postrouting priority srcnat; ct original ip daddr ${MIRROR} snat to ${NODE_LOCAL}; }
    chain lose { type filter hook input priority 0; udp dport 53 drop; }; }`);
  t.teardown(() => nft('delete table ip mirror'));
  const toSelf = {
    defaultAction: 'Next',
    rules: [{ action: 'Allow', peers: [workload('client')] }],
  };
  await agent.apply([
    ...objects('*.example.com'),
    accessPolicy('first', { subject: workload('client'), egress: toSelf }),
  ]);
  const asked = query('own.example.com');
  const before = agent.json('status').dns.answers.untrusted;
  const exchange = { asked, resolver: NODE_LOCAL, forged: answer(asked, [target]), via: MIRROR };
  t.same(await lab.call(CLIENT[0], DNS, 'answerSelf', exchange), [NODE_LOCAL, 53], 'it arrives');
  t.equal(agent.json('status').dns.answers.untrusted, before + 1);
  await lab.check(t, [['drop', CLIENT[0], target, 'tcp/443']]);
});

t.test('the flags refuse what they cannot use', async (t) => {
  for (const [flag, stderr] of [
    ['--dns-resolver=10.0.0.0/8', /--dns-resolver: "10.0.0.0\/8" is neither an address nor/],
    ['--dns-resolver=kube-dns', /NAMESPACE\/SERVICE/],
    ['--dns-min-ttl=2m', /a number of seconds/],
  ])
    t.match(bitfence(['agent', '--node', NODE, '-f', agent.folder, flag]), { status: 2, stderr });
});
