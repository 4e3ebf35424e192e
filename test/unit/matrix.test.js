import t from 'tap';

import { ask, rowsOf, yamlOf } from '../support/command.js';
import {
  accessPolicy,
  app,
  block,
  deployment,
  isolating,
  node,
  pod,
  policy,
  service,
  tcp,
} from '../support/objects.js';

const lockdown = policy('all', { podSelector: {}, policyTypes: ['Ingress'] });
const from = (peer, port, name = 'db') =>
  isolating(name, { ingress: [{ from: [peer], ports: [tcp(port)] }] });
const ruled = (objects, ...flags) => rowsOf(ask(['matrix', '--ruled', ...flags], objects));
const explain = (objects, sender, receiver, port, ...flags) =>
  ask(['explain', '--from', sender, '--to', receiver, '--port', port, ...flags], objects);
const BY_DB = 'NetworkPolicy default/db ingress[0]';

t.test('each kind of workload stands for its pods', (t) => {
  const kinds = ['CronJob', 'DaemonSet', 'Deployment', 'Job', 'ReplicaSet', 'StatefulSet'];
  const objects = [
    ...kinds.map((kind) => deployment('client', { kind })),
    deployment('db', { ports: [{ name: 'sql', containerPort: 5432 }] }),
    from(app('client'), 'sql'),
  ];
  t.same(
    ruled(objects),
    kinds.map(
      (kind) =>
        `default/${kind.toLowerCase()}/client | default/deployment/db | 5432/tcp | ${BY_DB}`,
    ),
  );
  t.equal(explain(objects, 'default/cj/client', 'default/db', '5432').status, 0);
  t.equal(explain(objects, 'default/sts/client', 'default/deployments/db', '5433').status, 1);
  t.match(
    explain(objects, 'default/client', 'default/db', '1').stderr,
    /may be default\/cronjob\/client or /,
  );
  t.end();
});

t.test('replicas are evaluated against each other, but a pod not against itself', (t) => {
  const objects = [deployment('db'), from(app('db'), 7000)];
  t.same(ruled(objects), [`default/deployment/db | default/deployment/db | 7000/tcp | ${BY_DB}`]);
  t.equal(explain(objects, 'default/deployment/db', 'default/deployment/db', '7001').status, 1);
  t.same(ruled([pod('db', ['10.244.1.2']), from(app('db'), 7000)]), []);
  t.end();
});

t.test('a StatefulSet is split where a policy picks one of its pods', (t) => {
  const first = { podSelector: { matchLabels: { 'statefulset.kubernetes.io/pod-name': 'db-0' } } };
  t.same(ruled([deployment('db', { kind: 'StatefulSet', replicas: 3 }), from(first, 5432)]), [
    `default/db-0 | default/db-1 +1 | 5432/tcp | ${BY_DB}`,
  ]);
  t.end();
});

t.test("a workload's running pods count in place of its template", (t) => {
  const labels = { app: 'old', 'pod-template-hash': 'abc' };
  const ownerReferences = [{ kind: 'ReplicaSet', name: 'web-abc', controller: true }];
  const set = deployment('web-abc', { kind: 'ReplicaSet' });
  set.metadata.ownerReferences = [{ kind: 'Deployment', name: 'web', controller: true }];
  const objects = [
    deployment('web'),
    set,
    pod('web-abc-1', ['10.244.1.2'], { labels, ownerReferences }),
  ];
  t.same(
    JSON.parse(ask(['matrix', '-o', 'json'], objects).stdout).ends.filter(({ members }) => members),
    [
      {
        name: 'default/deployment/web',
        kind: 'workload',
        namespace: 'default',
        members: ['default/web-abc-1'],
      },
    ],
  );
  t.end();
});

t.test("Helm's output is read, in the namespace that is given", (t) => {
  const chart = [
    deployment('web'),
    deployment('db'),
    service('db', [], [[80, 5432]], { selector: { app: 'db' } }),
    from(app('web'), 5432),
  ];
  const text = `---\n# Source: shop/templates/empty.yaml\n---\n${yamlOf(chart).replace(/ *namespace: default\n/g, '')}`;
  t.same(ruled(text, '--default-namespace', 'shop'), [
    'shop/deployment/web | shop/deployment/db | 5432/tcp | NetworkPolicy shop/db ingress[0]',
  ]);
  t.equal(explain(text, 'shop/web', 'shop/svc/db', '80', '--default-namespace=shop').status, 0);
  t.end();
});

t.test('an ipBlock matches a pod with no address only if it is certain to contain it', (t) => {
  const reach = (peer, more = [], ...flags) => {
    const objects = [deployment('web'), deployment('db'), from(peer, 80), ...more];
    const { status, stderr } = explain(objects, 'default/web', 'default/db', '80', ...flags);
    return `${status === 0 ? 'allow' : 'deny'}${stderr.includes('--pod-cidr') ? ', warned' : ''}`;
  };
  t.equal(reach(block('0.0.0.0/0', '169.254.169.254/32')), 'allow');
  t.equal(reach(block('0.0.0.0/0', '10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16')), 'deny');
  t.equal(reach(block('10.0.0.0/8')), 'deny, warned');
  t.equal(reach(block('10.0.0.0/8'), [node(1)]), 'allow');
  t.equal(reach(block('10.0.0.0/8'), [], '--pod-cidr', '10.244.0.0/16'), 'allow');
  t.equal(reach(block('10.0.0.0/8'), [], '--pod-cidr', '100.64.0.0/16'), 'deny');
  t.end();
});

t.test('external addresses are named by the ipBlocks as they were written', (t) => {
  const rules = [
    { action: 'Allow', peers: [{ cidrs: ['192.0.2.7/32'] }] },
    { action: 'Deny', peers: [{ cidrs: ['192.0.2.0/24'] }], ports: [tcp(22)] },
    { action: 'Allow', peers: [{ cidrs: ['192.0.0.0/16'] }] },
  ];
  const objects = [
    deployment('db'),
    accessPolicy('p', { subject: { workloads: {} }, ingress: { rules } }),
  ];
  t.same(
    ruled(objects, '--pod-cidr=10.0.0.0/8').map((row) =>
      row.split(' | ').toSpliced(1, 1).slice(0, 2),
    ),
    [
      ['192.0.0.0/16 (not 192.0.2.0/24)', 'all'],
      ['192.0.2.0/24 (not 192.0.2.7/32)', 'all but 22/tcp'],
      ['192.0.2.7/32', 'all'],
    ],
  );
  t.end();
});

t.test('one family is named where the other differs', (t) => {
  const pods = [2, 3].map((n) => pod(n === 2 ? 'web' : 'db', [`10.244.1.${n}`, `fd00::${n}`]));
  t.same(ruled([...pods, from(block('fd00::2/128'), 80)]), [
    `default/web | default/db | 80/tcp (IPv6 only) | ${BY_DB}`,
  ]);
  t.end();
});

t.test('ICMP is shown when asked for', (t) => {
  const objects = [deployment('db'), lockdown];
  const inbound = (...flags) =>
    rowsOf(ask(['matrix', ...flags], objects)).filter((row) => row.startsWith('outside'));
  t.same(inbound(), []);
  t.same(inbound('--icmp'), ['outside | default/deployment/db | icmp | no rule needed']);
  t.same(inbound('--icmp', '--other-protocols=deny'), []);
  t.end();
});

t.test('a namespace filter keeps the connections with an end in that namespace', (t) => {
  const objects = ['red/a', 'blue/b', 'green/c'].map((key, n) => pod(key, [`10.244.1.${n + 2}`]));
  const pairs = rowsOf(ask(['matrix', '-n', 'red'], objects)).map((row) =>
    row.split(' | ', 2).join(' '),
  );
  t.same(pairs, [
    'blue/b red/a',
    'green/c red/a',
    'red/a blue/b',
    'red/a green/c',
    'red/a 0.0.0.0/0',
    '0.0.0.0/0 red/a',
  ]);
  t.match(ask(['matrix', '-n', 'rde'], objects), { status: 2, stderr: /did you mean red\?/ });
  t.end();
});

t.test('bad input is refused with its location', (t) => {
  const refusal = (objects) => {
    const { status, stdout, stderr } = ask(['matrix'], objects);
    return `${status} ${stdout}${stderr}`;
  };
  t.match(
    refusal([deployment('db', { kind: 'CronJob', ports: [{ containerPort: 0 }] })]),
    /^2 bitfence: stdin:\d\d: spec\.jobTemplate\.spec\.template\.spec\.containers\[0\]\.ports\[0\]\.containerPort: /,
  );
  t.match(
    refusal([deployment('db'), deployment('db', { labels: {} })]),
    /^2 .*defined differently at stdin:1;/,
  );
  t.match(refusal([lockdown]), /^2 .*there is no workload, Pod or Node/s);
  t.match(refusal(''), /^2 .*did the command before it fail/);
  const crowd = Array.from({ length: 501 }, (_, n) => deployment(`w${n}`));
  t.match(refusal(JSON.stringify(crowd)), /^2 .*more than 250,000 connections/);
  t.end();
});

t.test('a workload on the host network counts as a node', (t) => {
  const objects = [deployment('proxy', { pod: { hostNetwork: true } }), deployment('db')];
  for (const more of [[from(block('0.0.0.0/0'), 80)], [node(1), from(block('10.0.0.0/24'), 80)]]) {
    t.match(
      ruled([...objects, ...more]).join('\n'),
      /^nodes \| default\/deployment\/db \| 80\/tcp/m,
    );
    t.equal(explain([...objects, ...more], 'default/proxy', 'default/db', '80').status, 0);
  }
  t.end();
});

t.test('a mistyped name gets a suggestion', (t) => {
  const objects = [deployment('shop/checkout'), service('shop/cart', [], []), node(1)];
  for (const [typed, meant] of [
    ['shop/chekout', 'shop/checkout'],
    ['shop/deployment/checkotu', 'shop/deployment/checkout'],
    ['default/checkout', 'shop/deployment/checkout'],
    ['shop/service/carts', 'shop/service/cart'],
    ['node1', 'node-1'],
  ])
    t.match(explain(objects, 'node-1', typed, '80'), {
      status: 2,
      stderr: `did you mean ${meant}?`,
    });
  t.end();
});
