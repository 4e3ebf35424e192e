import t from 'tap';

import { bitfence } from '../support/agent.js';
import { rowsOf, saved, yamlOf } from '../support/command.js';
import {
  accessPolicy,
  app,
  deployment,
  geo,
  geoBlocking,
  isolating,
  pod,
  policy,
  tcp,
} from '../support/objects.js';

const folder = t.testdir();
const lockdown = policy('all', { podSelector: {}, policyTypes: ['Ingress'] });
const workloads = [deployment('web'), deployment('db'), lockdown];
const allowing = (...ports) => isolating('db', { ingress: [{ from: [app('web')], ports }] });
const PAIR = 'default/deployment/web | default/deployment/db';
const RULE = 'NetworkPolicy default/db ingress[0]';

const diff = (old, current, ...flags) =>
  bitfence(['diff', saved(folder, 'old.yaml', old), saved(folder, 'new.yaml', current), ...flags]);

t.test('only the ports that change are shown, with status 1', (t) => {
  const result = diff([...workloads, allowing(tcp(80, 90))], [...workloads, allowing(tcp(85, 95))]);
  t.same(rowsOf(result), [
    `- closes | ${PAIR} | 80-84/tcp | was ${RULE}`,
    `+ opens | ${PAIR} | 91-95/tcp | ${RULE}`,
  ]);
  t.equal(result.status, 1);
  t.end();
});

t.test('other rules for the same connections are no difference, nor are more replicas', (t) => {
  const set = (replicas) => deployment('queue', { kind: 'StatefulSet', replicas });
  const renamed = isolating(
    'db',
    { ingress: [80, 81].map((port) => ({ from: [app('web')], ports: [tcp(port)] })) },
    'other',
  );
  t.match(diff([...workloads, set(1), allowing(tcp(80, 81))], [...workloads, set(5), renamed]), {
    status: 0,
    stdout: /^No connection opens or closes.\n$/,
  });
  t.end();
});

t.test('a changed label and a new workload are shown too', (t) => {
  const rest = [deployment('db'), lockdown, allowing(tcp(80))];
  const result = diff(
    [deployment('web'), ...rest],
    [deployment('web', { labels: {} }), deployment('web2', { labels: { app: 'web' } }), ...rest],
  );
  t.same(rowsOf(result), [
    `- closes | ${PAIR} | 80/tcp | was ${RULE}`,
    `+ opens | default/deployment/web2 (new) | default/deployment/db | 80/tcp | ${RULE}`,
    '+ opens | default/deployment/web2 (new) | outside | all | no rule needed',
  ]);
  t.end();
});

t.test('-f gives both versions their workloads', (t) => {
  const { stdout, status } = bitfence(
    [
      'diff',
      saved(folder, 'old.yaml', [allowing(tcp(80))]),
      saved(folder, 'new.yaml', []),
      '-f',
      '-',
      '-o',
      'json',
    ],
    { input: yamlOf(workloads) },
  );
  t.match(JSON.parse(stdout), {
    opened: { length: 0 },
    closed: [
      {
        ports: [{ protocol: 'tcp', first: 80, last: 80 }],
        egress: null,
        ingress: { name: RULE, file: /old.yaml$/ },
      },
    ],
  });
  t.equal(status, 1);
  t.end();
});

t.test('--apply keeps what NEW does not name, and rolls its workloads out', (t) => {
  const labels = { app: 'web', 'pod-template-hash': 'abc' };
  const ownerReferences = [{ kind: 'ReplicaSet', name: 'web-abc', controller: true }];
  const running = [
    pod('web-abc-1', ['10.244.1.2'], { labels, ownerReferences }),
    pod('db', ['10.244.1.3']),
    lockdown,
    allowing(tcp(80)),
  ];
  const pair = 'default/deployment/web | default/db';
  t.equal(diff(running, [deployment('web')], '--apply').status, 0);
  t.same(rowsOf(diff(running, [deployment('web', { labels: {} })], '--apply')), [
    `- closes | ${pair} | 80/tcp | was ${RULE}`,
  ]);
  t.match(diff(running, [allowing(tcp(80, 81))], '--apply'), {
    stderr: /^$/,
    stdout: /opens .* 81\/tcp/,
  });
  const astray = policy('nowhere/p', { podSelector: {} });
  t.match(diff(running, [astray], '--apply'), {
    stderr: /nowhere\/p is in a namespace that/,
  });
  t.end();
});

t.test('pods that the manifests lack get placeholders', (t) => {
  const from = (peer) => [...workloads, isolating('db', { ingress: [{ from: [peer] }] })];
  const named = { namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': 'edge' } } };
  const changes = (old, current) =>
    rowsOf(diff(old, current)).map((row) => row.split(' | ', 3).join(' '));
  t.same(changes(from(named), workloads), ['- closes edge/(any pod) default/deployment/db']);
  t.same(changes(from({ podSelector: {} }), from({ namespaceSelector: {} })), [
    '+ opens (any namespace)/(any pod) default/deployment/db',
  ]);
  t.same(changes([allowing(tcp(80))], [allowing(tcp(80, 81))]), [
    '+ opens default/(app=web) default/(app=db)',
  ]);
  t.end();
});

t.test('a template counts beside its running pods, and so does a kind that only has one', (t) => {
  const ownerReferences = [{ kind: 'DaemonSet', name: 'web', controller: true }];
  const rest = [
    pod('web-1', ['10.244.1.2'], { labels: { app: 'web' }, ownerReferences }),
    { ...deployment('db'), apiVersion: 'argoproj.io/v1alpha1', kind: 'Rollout' },
    allowing(tcp(80)),
  ];
  const web = (labels) => deployment('web', { kind: 'DaemonSet', labels });
  t.same(rowsOf(diff([web(), ...rest], [web({}), ...rest])), [
    `- closes | default/daemonset/web | default/rollout/db | 80/tcp | was ${RULE}`,
  ]);
  t.end();
});

t.test('--apply adds the replicas that a StatefulSet gains', (t) => {
  const set = (replicas) => deployment('db', { kind: 'StatefulSet', replicas });
  const first = policy('first', {
    podSelector: { matchLabels: { 'apps.kubernetes.io/pod-index': '0' } },
  });
  t.match(diff([set(1), first], [set(2)], '--apply').stdout, /opens +outside +default\/db-1 /);
  t.end();
});

t.test('Markdown and JSON carry the warnings', (t) => {
  const patch = { ...deployment('cart'), spec: { replicas: 3 } };
  t.match(
    diff(workloads, [...workloads, patch], '-o', 'markdown').stdout,
    /\nWarning: `.*if it is a patch/,
  );
  t.match(JSON.parse(diff(workloads, [...workloads, patch], '-o', 'json').stdout).warnings, [
    { message: /no pod template/ },
  ]);
  t.end();
});

t.test('a change to geoblocking names its addresses', (t) => {
  const blocking = (...block) => [deployment('web'), ...geoBlocking({ block })];
  const result = diff(blocking('192.0.2.0/24'), blocking('192.0.2.0/25', '2001:db8::/32'));
  t.same(rowsOf(result), [
    '- closes | ::/0 newly geoblocked | default/deployment/web | all | was unrestricted',
    '+ opens | outside formerly geoblocked | default/deployment/web | all | no rule needed',
  ]);
  t.match(result.stdout, 'now blocks 2001:db8::/32.\nGeoblocking no longer blocks 192.0.2.128/25.');
  t.end();
});

t.test('--no-geoblocking needs no list', (t) => {
  const objects = [...workloads, geo({ ipRange: { configMap: 'elsewhere' } })];
  t.equal(diff(objects, objects).status, 2);
  t.equal(diff(objects, objects, '--no-geoblocking').status, 0);
  t.end();
});

t.test("in Markdown a rule's name stays in its cell, as code", (t) => {
  const name = 'a|b `c` @all\n\\| <img>';
  const ordered = accessPolicy('p', {
    subject: { workloads: {} },
    ingress: { rules: [{ name, action: 'Allow', ports: [tcp(1)] }] },
  });
  const { stdout } = diff(
    [deployment('db'), lockdown],
    [deployment('db'), ordered],
    '-o',
    'markdown',
  );
  t.same(stdout.split('\n').toSpliced(4, 1), [
    '**Connections closed: 0. Opened: 2.**',
    '',
    '| Change | From | To | Ports | Rule |',
    '| --- | --- | --- | --- | --- |',
    '| opens | `outside` | `default/deployment/db` | `1/tcp` | `` AccessPolicy p ingress.rules[0] (a\\|b `c` @all\\u000a\\u005c\\| <img>) `` |',
    '',
  ]);
  t.end();
});

t.test('Markdown fits in a comment, and says what it leaves out', (t) => {
  const crowd = Array.from({ length: 40 }, (_, n) => deployment(`w${n}`));
  const { stdout } = diff(crowd, [...crowd, lockdown], '-o', 'markdown');
  const shown = stdout.match(/^\| \*\*closes/gm).length;
  t.ok(stdout.length < 65_536);
  t.match(stdout, `\n${40 * 41 - shown} more are left out.`);
  t.end();
});

t.test('bad input on either side exits with 2', (t) => {
  t.match(diff(workloads, [allowing(tcp(0))]), {
    status: 2,
    stderr: /new\.yaml:\d+: spec\.ingress\[0\]\.ports\[0\]\.port/,
  });
  t.match(bitfence(['diff', `${folder}/missing`, `${folder}/old.yaml`]), {
    status: 2,
    stderr: /missing: cannot be read/,
  });
  t.match(bitfence(['diff', '-', '-']), { status: 2, stderr: /only once/ });
  t.end();
});
