// Domain names in explain, matrix, diff, check and the library.
import t from 'tap';

import { lint } from '../../dist/analysis/lint/lint.js';
import { diffOf, isDifferent, matrixOf } from '../../dist/analysis/reachability/matrix.js';
import { dotOf, mermaidOf } from '../../dist/cli/output/matrix-graphs.js';
import { pageOf } from '../../dist/cli/output/matrix-html.js';
import { changesIn, rowOf } from '../../dist/cli/output/matrix-text.js';
import { load } from '../../dist/library/index.js';
import { parseResolver } from '../../dist/policy/resolvers.js';
import { bitfence } from '../support/agent.js';
import { ask, saved } from '../support/command.js';
import {
  accessPolicy,
  addressesOf,
  app,
  clusterOf,
  isolating,
  node,
  pod,
  service,
  snapshotOf,
  tcp,
  udp,
  workload,
} from '../support/objects.js';

const DNS_POD = pod('kube-system/dns', addressesOf(53), { labels: { 'k8s-app': 'kube-dns' } });
const SHOP = [
  node(1),
  { ...node(2), metadata: { name: 'n2.example.com' } },
  pod('api', addressesOf(1)),
  pod('db', addressesOf(2)),
  service('db', ['10.96.0.7'], [[443, 443]], { selector: { app: 'db' } }),
  service('peers', ['None'], [[443, 443]], { selector: { app: 'db' } }),
  service('pay', [], [], { type: 'ExternalName', externalName: 'pay.example.com' }),
];
const MANY = Array.from({ length: 10_000 }, (_, n) => `host${n}.example.com`);

const allow = (domainNames, port = 443) => ({
  action: 'Allow',
  peers: [{ domainNames }],
  ports: [tcp(port)],
});
const deny = (...cidrs) => ({ action: 'Deny', peers: [{ cidrs }] });
const dnsAt = (peer) => ({ action: 'Allow', peers: [peer], ports: [udp(53)] });
const dnsIn = (namespace) => dnsAt({ workloads: { matchLabels: { 'k8s:ns': namespace } } });
const DNS = dnsIn('kube-system');
const GITHUB = allow(['api.github.com', '*.amazonaws.com']);
const out = (rules, rest) =>
  accessPolicy('out', { subject: workload('api'), egress: { rules, ...rest } });
const shop = (...rules) => [...SHOP, DNS_POD, out(rules)];
const snapshot = (objects) => snapshotOf(clusterOf(objects));

async function explainer(...rules) {
  const policies = await load({ objects: shop(...rules) });
  return (to, rest) => policies.explain({ from: 'default/api', to, port: 443, ...rest });
}

t.test('explain takes a domain name, or an address with names', async (t) => {
  const to = await explainer(GITHUB, allow(['*.svc.cluster.local']), DNS);
  t.match(to('API.GitHub.com.'), {
    verdict: 'allow',
    to: { name: 'api.github.com', address: null, names: ['api.github.com'] },
  });
  for (const [name, verdict] of Object.entries({
    'a.b.amazonaws.com': 'allow',
    'amazonaws.com': 'deny',
    'notamazonaws.com': 'deny',
    'x.api.github.com': 'deny',
    'db.example.com': 'deny',
    'intranet.': 'deny',
    'pay.default.svc.cluster.local': 'allow',
  }))
    t.equal(to(name).verdict, verdict, name);
  t.throws(() => to('db.default'), /did you mean db.default.svc.cluster.local/);
  t.equal(to('n2.example.com').to.address, '10.0.0.2', 'a Node of that name wins');
  t.equal(to('203.0.113.9', { names: ['x.org', 'API.github.com'] }).verdict, 'allow');
  t.match(to('203.0.113.9'), { verdict: 'deny', steps: [{ misses: [{ needsLookup: true }] }] });
  t.notOk(
    to('203.0.113.9', { port: 80 }).steps[0].misses[0].needsLookup,
    'a lookup would not help',
  );

  t.match(to('db.default.svc.cluster.local'), { verdict: 'deny', frontend: 'Service default/db' });
  t.equal(to('default/db', { names: ['peers.default.svc.cluster.local'] }).verdict, 'allow');
});

t.test('explain refuses what is not a name, and what looks like a typo', async (t) => {
  const to = await explainer(GITHUB);
  for (const [text, message, rest] of [
    ['10.0.0.256', /is not an address or a node/],
    ['node-3', /did you mean node-1/],
    ['n2.exmaple.com', /did you mean n2.example.com\? For the domain name, add a final dot/],
    ['default.db', /did you mean default\/db/],
    ['*.amazonaws.com', /is a wildcard/],
    ['api.github.com:443', /leave out the scheme, the port/],
    ['https://api.github.com/', /is a URL/],
    ['peers.default.svc.cluster.local', /the address of .* is not known/],
    ['default/db', /can only be the destination/, { from: 'api.github.com' }],
    ['203.0.113.9', /names: expected a list of domain names/, { names: 'x.org' }],
    ['203.0.113.9', /is an address/, { names: ['192.0.2.1'] }],
  ])
    t.throws(() => to(text, rest), { name: 'InputError', message }, text);
});

t.test('explain says when the verdict on a name depends on its address', async (t) => {
  const outcome = async (rules, rest) => {
    const { verdict, dependsOnAddress = [] } = (await explainer(...rules))('api.github.com', rest);
    return [verdict, ...dependsOnAddress.flatMap(({ blocks }) => blocks.map(({ cidr }) => cidr))];
  };
  const open = (...cidrs) => ({ action: 'Allow', peers: [{ cidrs }] });
  t.same(await outcome([GITHUB, deny('0.0.0.0/0')]), ['allow']);
  t.same(await outcome([deny('1.0.0.0/8'), GITHUB]), ['allow', '1.0.0.0/8']);
  t.same(await outcome([{ ...deny('1.0.0.0/8'), ports: [tcp(80)] }, GITHUB]), ['allow']);
  t.same(await outcome([deny('::/0'), GITHUB]), ['allow', '::/0']);
  t.same(await outcome([deny('::/0'), GITHUB], { from: addressesOf(1)[1] }), ['deny', '0.0.0.0/0']);
  t.same(await outcome([open('0.0.0.0/1', '128.0.0.0/1', '::/0')]), ['allow']);
  t.equal((await outcome([open('2000::/3')], { from: addressesOf(1)[1] }))[0], 'allow');
  const abroad = await explainer({ action: 'Deny', peers: [{ countries: ['AU'] }] }, GITHUB);
  t.match(abroad('api.github.com'), {
    verdict: 'allow',
    dependsOnAddress: [{ verdict: 'deny', countries: ['AU'] }],
  });
});

t.test('explain says when the pod cannot look an allowed name up', async (t) => {
  t.equal((await explainer(GITHUB))('api.github.com').lacksDns, true);
  t.equal((await explainer(GITHUB, DNS))('api.github.com').lacksDns, undefined);
});

t.test('the explain command prints names, and long lists briefly', async (t) => {
  const objects = shop(deny('192.0.2.0/24'), allow(MANY), GITHUB);
  const run = (...flags) =>
    ask(['explain', '--from', 'default/api', '--port', '443', ...flags], objects);
  const named = run('--to', 'api.github.com');
  t.match(named, {
    status: 0,
    stdout:
      /^ALLOW .* -> api.github.com {2}443[^]* and 9,992 more\n[^]*depends on the address[^]*deny at 192.0.2.0\/24\n.*reach DNS/,
  });
  t.ok(named.stdout.length < 2000);
  t.match(run('--to', '10.9.9.9'), { status: 1, stdout: /would match if the pod had looked/ });
  t.match(run('--to', '10.9.9.9', '--name', 'x.org', '--name', MANY.at(-1)), {
    status: 0,
    stdout: /-> 10.9.9.9 as x.org, host9999/,
  });

  const input = [{ to: 'a.amazonaws.com' }, { to: '192.0.2.1', names: ['a.amazonaws.com'] }]
    .map((query) => JSON.stringify({ from: 'default/api', port: 443, ...query }))
    .join('\n');
  const { stdout } = bitfence(['explain', '--batch', '-f', saved(t.testdir(), 'a.yaml', objects)], {
    input,
  });
  t.same(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).verdict),
    ['allow', 'deny'],
  );
});

t.test('compile lists the rules of each pattern', async (t) => {
  const policies = await load({ objects: shop(GITHUB, DNS, allow(['API.github.com'], 22)) });
  t.same(policies.compile('node-1').ruleSets[0].domainNames, [
    { pattern: 'api.github.com', bitmap: '0x5' },
    { pattern: '*.amazonaws.com', bitmap: '0x1' },
  ]);
});

t.test('each pattern is a destination of the matrix', async (t) => {
  const matrix = (...rules) => matrixOf(snapshot(shop(...rules)), { ruled: true });
  const rows = (...rules) =>
    matrix(...rules).connections.map((each) => rowOf(each).slice(1, 3).join(' | '));
  t.same(
    rows(
      allow(['*.example.com', 'nodes']),
      allow(['*.eu.example.com'], 80),
      allow(['a.eu.example.com'], 22),
    ),
    [
      '*.example.com | 443/tcp',
      'nodes. | 443/tcp',
      '*.eu.example.com | 443/tcp',
      '*.eu.example.com | 80/tcp',
      'a.eu.example.com | 443/tcp',
      'a.eu.example.com | 80/tcp',
      'a.eu.example.com | 22/tcp',
    ],
  );
  t.same(rows(deny('192.0.2.0/24'), allow(['x.org'])), [
    'x.org at any address (not 192.0.2.0/24) | 443/tcp',
  ]);
  t.same(rows(deny('0.0.0.0/0', '::/0'), allow(['x.org'])), []);
  t.same(rows({ ...allow(['x.org']), action: 'Log' }), []);
  t.equal(rows(allow(MANY)).length, MANY.length);

  const found = matrix(GITHUB);
  t.match(found.ends.at(-1), {
    kind: 'domainName',
    domainName: '*.amazonaws.com',
    blocks: undefined,
  });
  t.match(dotOf(found).join('\n'), 'label="*.amazonaws.com", shape=ellipse');
  t.match(mermaidOf(found).join('\n'), '(["#42;#46;amazonaws#46;com"])');
  t.match(pageOf(found), '"to":"*.amazonaws.com"');
});

t.test('two ends keep apart if their shortened names are equal', async (t) => {
  const common = Array.from({ length: 8 }, (_, n) => `192.0.2.${2 * n}/32`);
  const other = accessPolicy('db', {
    subject: workload('db'),
    egress: { rules: [deny(...common, '198.51.100.2/32'), allow(['x.org'])] },
  });
  const { ends } = matrixOf(
    snapshot([...shop(deny(...common, '198.51.100.1/32'), allow(['x.org'])), other]),
  );
  t.match(
    ends.filter(({ domainName }) => domainName),
    [{ name: /and 1 more\)$/ }, { name: /and 1 more\) #2$/ }],
  );
});

t.test('diff shows each change of a name', async (t) => {
  const changes = (...versions) => {
    const diff = diffOf(...versions.map((rules) => snapshot(shop(...rules))));
    const rows = changesIn(diff).map(({ opens, row }) => `${opens ? '+' : '-'} ${row[1]}`);
    t.equal(isDifferent(diff), rows.length > 0);
    return rows;
  };
  const [exact, wide] = [allow(['a.x.org']), allow(['*.x.org'])];
  t.same(changes([], [exact]), ['+ a.x.org']);
  t.same(changes([exact], [allow(['b.x.org'])]), ['- a.x.org', '+ b.x.org']);
  t.same(changes([exact], [wide]), ['+ *.x.org (not a.x.org)']);
  t.same(changes([wide], [exact]), ['- *.x.org (not a.x.org)']);
  t.same(changes([wide], [exact, allow(['*.X.org.'])]), []);
  t.same(changes([exact], [deny('192.0.2.0/24'), exact]), ['- a.x.org at 192.0.2.0/24']);
  t.same(changes([allow(MANY)], [allow(MANY.slice(1))]), ['- host0.example.com']);
  t.match(changes([allow(MANY)], [allow(['*.example.com'])]), [
    /^\+ \*.example.com \(not host0.* and 9,992 more\)$/,
  ]);
});

t.test('check finds names that cannot work, or that match too much', async (t) => {
  const openShift = pod('openshift-dns/dns', addressesOf(54), {
    labels: { 'dns.operator.openshift.io/daemonset-dns': 'default' },
  });
  const onOpenShift = [...SHOP, openShift, out([GITHUB, dnsIn('openshift-dns')])];
  const external = shop(GITHUB, dnsAt({ cidrs: ['192.0.2.53/32'] }));
  for (const [name, objects, expected, resolvers = []] of [
    ['a usual policy', shop(GITHUB, DNS), []],
    [
      'no DNS',
      shop(deny('192.0.2.0/24'), GITHUB, allow(['x.org'])),
      [/^no-dns .*rules\[1\]: default\/api cannot look up names, so/],
    ],
    [
      'DNS denied elsewhere',
      [
        ...SHOP,
        out([GITHUB], { defaultAction: 'Next' }),
        isolating('api', { egress: [{ to: [app('db')] }] }),
      ],
      [/^no-dns .*rules\[0\].*which NetworkPolicy default\/api denies/],
    ],
    ['only an external server', external, [/^untrusted-dns .*--dns-resolver/]],
    ['that server, trusted', external, [], ['192.0.2.53']],
    ['that server, without names', shop(dnsAt({ cidrs: ['192.0.2.53/32'] })), []],
    ['NodeLocal DNSCache', shop(GITHUB, dnsAt({ cidrs: ['169.254.20.10/32'] })), []],
    ['OpenShift', onOpenShift, [/^untrusted-dns/]],
    ['OpenShift, trusted', onOpenShift, [], ['openshift-dns/dns-default']],
    [
      'wide wildcards',
      shop(allow(['*.com', '*.co.uk', '*.bbc.co.uk', '*.s3.amazonaws.com']), DNS),
      [/^wide-wildcard .*: \*.com, \*.co.uk: /],
    ],
    ['a wide wildcard that only logs', shop({ ...allow(['*.com']), action: 'Log' }, DNS), []],
    [
      'Services',
      shop(allow(['db.default.svc.cluster.local', 'peers.default.svc.cluster.local']), DNS),
      [/^service-name .*: db.default.svc.cluster.local: /],
    ],
    [
      'Services under a wildcard, and by short names',
      shop(allow(['*.default.svc.cluster.local', 'db.default', 'x.y.svc', 'x.default']), DNS),
      [/^service-name .*: \*.default.svc.cluster.local: /, /: db.default, x.y.svc: .* short name/],
    ],
    [
      'a Service whose cluster IP is not in the manifests',
      [service('new', [], [[80, 80]]), ...shop(allow(['new.default.svc.cluster.local']), DNS)],
      [/^service-name/],
    ],
    ['an ExternalName Service', shop(allow(['pay.default.svc.cluster.local']), DNS), []],
    [
      'names under earlier rules',
      shop(GITHUB, allow(['x.org']), allow(['*.s3.amazonaws.com', 'x.org']), DNS),
      [/^shadowed-rule .*rules\[2\]: this rule adds nothing/],
    ],
    ['the bare domain of a wildcard', shop(GITHUB, allow(['amazonaws.com']), DNS), []],
    ['a wildcard after one of its names', shop(allow(['s3.amazonaws.com']), GITHUB, DNS), []],
    [
      'after a Deny of all peers',
      shop(DNS, { action: 'Deny' }, GITHUB),
      [/^shadowed-rule .*rules\[2\]: this rule never/],
    ],
    [
      'after a Deny of all addresses',
      shop(DNS, deny('0.0.0.0/0'), deny('::/0'), GITHUB),
      [/^shadowed-rule .*rules\[3\]: this rule never/],
    ],
    ['after a Deny of one family', shop(DNS, deny('::/0'), GITHUB), []],
  ]) {
    const found = lint(snapshot(objects), {
      isWhole: false,
      dnsResolvers: resolvers.map(parseResolver),
    }).map(({ code, field, message }) => `${code} ${field}: ${message}`);
    t.match({ count: found.length, found }, { count: expected.length, found: expected }, name);
  }

  const check = (resolver) => ask(['check', '--strict', '--dns-resolver', resolver], external);
  const named = shop(
    allow(['x.org'], 'https'),
    allow(['a.peers.default.svc.cluster.local'], 'https'),
    DNS,
  );
  t.match(
    ask(['check'], named).stdout,
    /rules\[0\]: only pods have named ports.*\n+0 errors and 1 warning/,
  );
  t.match(check('192.0.2.53'), { status: 0 });
  t.match(check('192.0.2.54'), { status: 1, stdout: /\[untrusted-dns\]/ });
  t.match(check('dns.example.com'), { status: 2, stderr: /--dns-resolver: "dns.example.com"/ });
});
