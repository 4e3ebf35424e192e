// Rules with domain names, under real resolvers that ask a real CoreDNS through its Service.
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { promisify } from 'node:util';

import { ip, WORLD } from '../../dist/demo/network.js';
import { Agent, PIN_DIR, until } from '../support/agent.js';
import { rootZone, startCoreDns } from '../support/coredns.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { Monitor } from '../support/monitor.js';
import {
  accessPolicy,
  addressesOf,
  pod,
  service,
  slicesOf,
  tcp,
  udp,
  workload,
} from '../support/objects.js';
import { inProject } from './support/daemon.js';

const HOSTS = new URL('resolvers/hosts.js', import.meta.url);
const [API, DNS] = [addressesOf(10), addressesOf(53)];
const VIPS = ['10.96.0.10', 'fd00:96::10'];
const OUTSIDE = '192.0.2.9';
const PORT = 443;
const TIMEOUT_MS = { pass: 60_000, drop: 700 };
const SEARCH = 'shop.svc.cluster.local svc.cluster.local cluster.local';

const getent = (name) => ['getent', 'ahosts', name];
const node = (method) => (name) => [
  process.execPath,
  inProject('test/cluster/resolvers/lookup.js'),
  method,
  name,
];

/**
 * `large` is how a resolver gets an answer of more than 1,232 bytes. Before version 1.2.4, musl
 * uses what fits in a truncated answer, and it always keeps 48 addresses at most.
 */
const RESOLVERS = {
  glibc: { command: getent, searches: true, large: 'tcp' },
  'glibc-use-vc': { command: getent, options: 'use-vc', searches: true, large: 'tcp' },
  'glibc-edns0': { command: getent, options: 'edns0', searches: true, large: 'tcp' },
  musl: { command: (name) => [inProject('build/lookup-musl'), name], searches: true },
  go: { command: (name) => [inProject('build/lookup-go'), name], searches: true, large: 'tcp' },
  'node-lookup': { command: node('lookup'), searches: true, large: 'tcp' },
  'node-resolve': { command: node('resolve'), large: 'tcp' },
  dig: {
    command: (name) => ['dig', '+short', '+bufsize=4096', '+timeout=30', name, 'A', name, 'AAAA'],
    large: 'fragments',
  },
};

let blocks = 0;

/** A name with `count` addresses of each family that no other name has, behind any `aliases`. */
function nameWith(name, count, aliases = []) {
  const block = ++blocks;
  const addresses = Array.from({ length: count }, (_, index) => [
    `198.18.${block}.${index + 1}`,
    `2001:db8:5:${block}::${index + 1}`,
  ]).flat();
  const chain = [name, ...aliases];
  const records = [
    ...aliases.map((alias, index) => `${chain[index]}. 30 CNAME ${alias}.`),
    ...addresses.map((each) => `${chain.at(-1)}. 30 ${isIP(each) === 4 ? 'A' : 'AAAA'} ${each}`),
  ];
  return { name, addresses, records };
}

const CASES = Object.entries(RESOLVERS).flatMap(([title, resolver]) =>
  VIPS.map((server) => {
    const label = `${title}-v${isIP(server)}`;
    const aliases = [`${label}.edge.example.org`, `${label}.cdn.test`];
    return {
      ...resolver,
      label,
      server,
      plain: nameWith(`${label}.example.com`, 1),
      aliased: nameWith(`www.${label}.example.com`, 2, aliases),
      many: nameWith(`many.${label}.example.com`, 120),
      denied: nameWith(`${label}.example.net`, 1),
    };
  }),
);
const namesOf = ({ plain, aliased, many, denied }) => [plain, aliased, many, denied];

const lab = new Lab(t, [OUTSIDE]);
lab.addPod('api', API);
lab.addPod('coredns', DNS);
ip(WORLD, 'route add local 198.18.0.0/16 dev lo', 'route add local 2001:db8:5::/48 dev lo');
await lab.call(OUTSIDE, HOSTS, 'serve', PORT);
nft(`table inet proxy { chain services { type nat hook prerouting priority dstnat;
  ip daddr ${VIPS[0]} dnat ip to ${DNS[0]}; ip6 daddr ${VIPS[1]} dnat ip6 to ${DNS[1]}; }; }`);
const zone = rootZone(CASES.flatMap(namesOf).flatMap(({ records }) => records));
const coreDns = await startCoreDns('coredns', zone, 'log . "{name} {proto}"');

const kubeDns = service('kube-system/kube-dns', VIPS, [[53, 53]], { selector: { app: 'coredns' } });
const rules = [
  { action: 'Allow', peers: [workload('coredns')], ports: [udp(53), tcp(53)] },
  { action: 'Allow', peers: [{ domainNames: ['*.example.com'] }], ports: [tcp(PORT)] },
];
const agent = await Agent.start([
  pod('shop/api', API),
  pod('kube-system/coredns', DNS),
  kubeDns,
  ...slicesOf(kubeDns, DNS),
  accessPolicy('api', { subject: workload('api'), egress: { rules } }),
]);
t.teardown(() => agent.process.stop());

async function inPod(...command) {
  return (await promisify(execFile)('nsenter', ['--net=/run/netns/api', ...command])).stdout;
}

/** The resolver gets its own two files in /etc, in a mount namespace. */
async function lookUp({ command, server, options = '' }, name) {
  const files = {
    'resolv.conf': `search ${SEARCH}\nnameserver ${server}\noptions ndots:5 timeout:30 ${options}\n`,
    'nsswitch.conf': 'hosts: dns\n',
  };
  for (const [file, text] of Object.entries(files)) writeFileSync(`/run/${file}`, text);
  const mounts = Object.keys(files).map((file) => `mount --bind /run/${file} /etc/${file}`);
  const script = [...mounts, 'exec "$@"'].join(' && ');
  const output = await inPod('unshare', '--mount', 'sh', '-c', script, 'sh', ...command(name));
  return [...new Set(output.split(/\s+/).filter((word) => isIP(word)))].sort();
}

const reached = (addresses, expected) =>
  lab.call(API[0], HOSTS, 'reached', addresses, PORT, TIMEOUT_MS[expected]);

/** CoreDNS logs a query after it has sent the answer. */
const untilAsked = (t, query) =>
  t.resolves(
    until(`CoreDNS logs ${query}`, () => coreDns.output.includes(` ${query}`)),
    `CoreDNS was asked for ${query}`,
  );

async function reassembled() {
  const counts = await inPod('nstat', '--ignore', '--noupdate', '--zeros', '*ReasmOKs');
  return counts.match(/(?<=OKs +)\d+/g).reduce((sum, count) => sum + Number(count), 0);
}

await t.test('no address is reached before its lookup', async (t) => {
  const some = CASES.flatMap(namesOf).flatMap(({ addresses }) => addresses.slice(0, 2));
  t.same(await reached(some, 'drop'), []);
});

for (const each of CASES)
  await t.test(`${each.label}: the pod reaches what the resolver returns`, async (t) => {
    const { plain, aliased, many, denied, searches, large } = each;
    const before = await reassembled();
    for (const { name, addresses } of [plain, aliased, many]) {
      const found = await lookUp(each, name);
      if (name === many.name && !large) t.ok(found.length >= 20, `${name} has many addresses`);
      else t.same(found, addresses.toSorted(), `${name} has all its addresses`);
      t.same(await reached(found, 'pass'), found, `and the pod reaches all ${found.length}`);
    }
    if (searches) await untilAsked(t, `${plain.name}.shop.svc.cluster.local.`);
    if (large === 'tcp') await untilAsked(t, `${many.name}. tcp`);
    if (large === 'fragments') t.equal((await reassembled()) - before, 2, 'both came in fragments');
    t.same(await lookUp(each, denied.name), denied.addresses, 'a name in no rule is answered too');
  });

await t.test('a name in no rule is denied, and monitor shows it', async (t) => {
  const all = CASES.flatMap(({ denied }) => denied.addresses);
  t.same(await reached(all, 'drop'), []);

  const monitor = await Monitor.start(t, PIN_DIR, '--verdict=deny');
  const [{ denied }] = CASES;
  for (const address of denied.addresses) {
    const shown = () => monitor.lines.find((line) => line.includes(address));
    // The kernel limits the rate of similar events.
    await until(`the monitor shows ${address}`, () => reached([address], 'drop').then(shown));
    t.match(shown(), new RegExp(`DENY +shop/api .* -> ${denied.name} `));
  }
});

await t.test('the programs read every answer', async (t) => {
  const { answers, lostGrants } = agent.json('status').dns;
  const unread = { untrusted: 0, unsolicited: 0, malformed: 0, too_long: 0, incomplete: 0 };
  t.has(answers, unread);
  t.same(lostGrants, { evicted: 0, no_room: 0 });
});
