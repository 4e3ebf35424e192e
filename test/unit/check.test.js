import t from 'tap';

import { lint } from '../../dist/analysis/lint/lint.js';
import { objectsFromFiles } from '../../dist/offline/objects.js';
import { parseDocuments } from '../../dist/source/manifests/documents.js';
import { ask, yamlOf } from '../support/command.js';
import {
  accessPolicy,
  app,
  audited,
  block,
  clusterPolicy,
  deployment,
  isolating,
  namespace,
  node,
  policy,
  snapshotOf,
  tcp,
  udp,
  workload,
} from '../support/objects.js';

const SHOP = [
  deployment('web'),
  deployment('db', { ports: [{ name: 'sql', containerPort: 5432 }] }),
  deployment('monitoring/prometheus'),
  namespace('monitoring', { team: 'platform' }),
];
const named = (name) => ({ matchLabels: { 'kubernetes.io/metadata.name': name } });
const DNS = {
  to: [
    {
      namespaceSelector: named('kube-system'),
      podSelector: { matchLabels: { 'k8s-app': 'kube-dns' } },
    },
  ],
  ports: [udp(53)],
};
const into = (...ingress) => isolating('db', { ingress });
const outOf = (...egress) => isolating('web', { egress });
const ordered = (rules, rest = {}) =>
  accessPolicy('p', {
    subject: workload('db'),
    ingress: { defaultAction: 'Next', rules },
    ...rest,
  });

function findings(objects, isWhole = false) {
  const { cluster, problems } = objectsFromFiles(
    [],
    [parseDocuments('f.yaml', yamlOf([...SHOP, ...objects]))],
  );
  if (problems.length > 0) throw new Error(JSON.stringify(problems));
  return lint(snapshotOf(cluster), { isWhole }).map(
    ({ code, field, message }) => `${code} ${field}: ${message}`,
  );
}

/** Each case is its objects, and a pattern for each finding. */
function cases(title, table) {
  t.test(title, (t) => {
    for (const [name, [objects, ...patterns]] of Object.entries(table)) {
      const found = findings(objects);
      t.match({ count: found.length, found }, { count: patterns.length, found: patterns }, name);
    }
    t.end();
  });
}

cases('a selector that matches nothing', {
  'a subject': [
    [isolating('wbe', { ingress: [] })],
    /^selects-nothing spec.podSelector: .* did you mean app=web\?/,
  ],
  'a peer': [
    [into({ from: [app('web'), { podSelector: { matchLabels: { name: 'web' } } }] })],
    /^selects-nothing spec.ingress\[0\].from\[1\]: .* did you mean app=web\?/,
  ],
  'a peer that is in another namespace': [
    [into({ from: [app('prometheus')] })],
    /no pods app=prometheus in default/,
  ],
  'a namespace by a label that it lacks': [
    [into({ from: [{ namespaceSelector: { matchLabels: { name: 'monitoring' } } }] })],
    /its label kubernetes.io\/metadata.name/,
  ],
  'a namespace that is misspelt': [
    [into({ from: [{ namespaceSelector: named('monitorng') }] })],
    /did you mean monitoring\?/,
  ],
  'a namespace of which the manifests say nothing': [
    [into({ from: [{ namespaceSelector: named('ingress') }] })],
  ],
  'a sibling namespace': [
    [namespace('team-a'), into({ from: [{ namespaceSelector: named('team-b') }] })],
  ],
  'a pod on the host network': [
    [deployment('proxy', { pod: { hostNetwork: true } }), into({ from: [app('proxy')] })],
    /is on the host network/,
  ],
  'an attribute': [
    [ordered([{ action: 'Allow', peers: [workload('webs')] }])],
    /rules\[0\].peers\[0\]: .* did you mean k8s:label:app=web\?/,
  ],
  nodes: [
    [
      node(1, { role: 'edge' }),
      ordered([], { subject: { nodes: { matchLabels: { role: 'egde' } } } }),
    ],
    /did you mean role=edge\?/,
  ],
  'a default for a namespace with no pods yet': [
    [namespace('new'), policy('new/all', { podSelector: {} })],
  ],
  'a port name': [
    [into({ ports: [tcp('sqll')] })],
    /^unknown-port-name spec.ingress\[0\].ports: .* did you mean sql\?/,
  ],
  "a port name of the peer's, for another protocol": [
    [outOf(DNS, { to: [app('db')], ports: [udp('sql')] })],
    /theirs is for TCP/,
  ],
});

t.test('on a cluster, a namespace that is not there is missing', (t) => {
  t.match(findings([into({ from: [{ namespaceSelector: named('ingress') }] })], true), [
    /^selects-nothing/,
  ]);
  t.end();
});

const cidrs = (...list) => [{ cidrs: list }];
const admin = (action) =>
  clusterPolicy('guard', {
    tier: 'Admin',
    priority: 1,
    subject: { namespaces: {} },
    ingress: [{ action, from: [{ namespaces: {} }] }],
  });

cases('a shadowed rule', {
  'a hole behind its block': [
    [
      ordered([
        { action: 'Deny', peers: cidrs('192.0.2.0/24') },
        { action: 'Allow', peers: cidrs('192.0.2.7/32') },
      ]),
    ],
    /^shadowed-rule spec.ingress.rules\[1\]: this rule never takes effect: .* AccessPolicy p ingress.rules\[0\]/,
  ],
  'a hole before its block': [
    [
      ordered([
        { action: 'Allow', peers: cidrs('192.0.2.7/32') },
        { action: 'Deny', peers: cidrs('192.0.2.0/24') },
      ]),
    ],
  ],
  'by two rules together': [
    [
      ordered(
        [
          [1, 99],
          [100, 200],
          [50, 150],
        ].map((range, n) => ({ action: n < 2 ? 'Deny' : 'Allow', ports: [tcp(...range)] })),
      ),
    ],
    /rules\[2\]: .*rules\[0\] and .*rules\[1\]/,
  ],
  'in part': [
    [
      ordered([
        { action: 'Deny', ports: [tcp(1, 99)] },
        { action: 'Allow', ports: [tcp(99, 100)] },
      ]),
    ],
  ],
  'behind a Log': [[ordered([{ action: 'Log' }, { action: 'Allow' }])]],
  'behind a Pass': [
    [ordered([{ action: 'Pass' }, { action: 'Deny' }])],
    /rules\[1\]: this rule never/,
  ],
  'by an earlier tier': [
    [admin('Deny'), into({ from: [app('web')] })],
    /^shadowed-rule spec.ingress\[0\]: this rule never .*guard/,
  ],
  'not by a tier that passes': [[admin('Pass'), into({ from: [app('web')] })]],
  'not by a Deny that a Pass skips': [
    [
      ordered([{ action: 'Pass', ports: [tcp(80)] }, { action: 'Deny' }]),
      into({ from: [app('web')] }),
    ],
  ],
  'not by an audited one': [[audited(admin('Deny')), into({ from: [app('web')] })]],
  'not if one subject escapes': [
    [
      ordered([{ action: 'Deny' }]),
      policy('all', { podSelector: {}, ingress: [{ from: [app('web')] }] }),
    ],
  ],
  'by a wider rule after it': [
    [into({ from: [app('web')] }, {})],
    /ingress\[0\]: this rule adds nothing/,
  ],
  'of twins, the later': [
    [into({ from: [app('web')] }, { from: [app('web')] })],
    /^shadowed-rule spec.ingress\[1\]/,
  ],
  'not where an except leaves room': [
    [into({ from: [block('192.0.2.0/24', '192.0.2.0/28')] }, { from: [block('192.0.2.0/25')] })],
  ],
});

cases('egress without DNS', {
  'none at all': [[outOf()], /^no-dns spec.egress: default\/deployment\/web cannot look up names/],
  'over TCP alone': [[outOf({ ...DNS, ports: [tcp(53)] })], /^no-dns/],
  'to every public address': [[outOf({ to: [block('0.0.0.0/0', '10.0.0.0/8')] })], /^no-dns/],
  'denied by an ordered rule': [
    [accessPolicy('p', { subject: workload('web'), egress: {} })],
    /^no-dns/,
  ],
  "to the cluster's": [[outOf(DNS)]],
  'by another policy': [
    [outOf(), policy('dns', { podSelector: {}, policyTypes: ['Egress'], egress: [DNS] })],
  ],
  'to anywhere': [[outOf({ ports: [udp(53)] })]],
  'to a cache on the node': [[outOf({ to: [block('169.254.20.10/32')], ports: [udp(53)] })]],
  'to that cache, on any port': [[outOf({ to: [block('169.254.20.10/32')] })]],
  'in any namespace': [[outOf({ ...DNS, to: [{ ...DNS.to[0], namespaceSelector: {} }] })]],
  "to OpenShift's": [
    [outOf({ to: [{ namespaceSelector: named('openshift-dns') }], ports: [udp(5353)] })],
  ],
  'on trial': [[audited(outOf())]],
});

const platform = { namespaceSelector: { matchLabels: { team: 'platform' } } };
cases('a dash that turns AND into OR', {
  'between two selectors': [
    [into({ from: [platform, app('prometheus')] })],
    /^selects-nothing/,
    /^or-for-and spec.ingress\[0\].from\[1\]: .*all pods in namespaces team=platform, OR .* the dash before podSelector/,
  ],
  'without the dash': [[into({ from: [{ ...platform, ...app('prometheus') }] })]],
  'where both are meant': [[into({ from: [platform, app('web')] })]],
  'before ports': [
    [into({ from: [app('web')] }, { ports: [tcp(5432)] })],
    /^or-for-and spec.ingress\[1\]: .* the dash before ports/,
  ],
  'before the ports of DNS': [[outOf({ to: [app('db')] }, { ports: [udp(53), tcp(53)] })]],
});

cases('rules that policyTypes leaves out', {
  egress: [
    [policy('p', { podSelector: {}, policyTypes: ['Ingress'], egress: [DNS] })],
    /^ignored-rules spec.egress: policyTypes lacks Egress/,
  ],
});

const many = (length) => into(...Array.from({ length }, (_, n) => ({ ports: [tcp(n + 1)] })));
cases('the limit on rules', {
  'well under it': [[many(819)]],
  'near it': [
    [many(820)],
    /^rule-limit spec.ingress: ingress of default\/deployment\/db has 820 rules/,
  ],
});

t.test('the command', (t) => {
  const check = (objects, ...flags) => ask(['check', ...flags], [...objects, ...SHOP]);
  t.match(check([outOf(DNS)], '--strict'), {
    status: 0,
    stdout: /^0 errors and 0 warnings; 1 policy is valid.\n$/,
  });
  t.match(check([outOf()]), {
    status: 0,
    stdout: /^warning: stdin:12: spec.egress: .* \[no-dns\]\n/,
  });
  t.equal(check([outOf()], '--strict').status, 1);
  t.equal(check([outOf()], '--strict', '--ignore', 'no-dns').status, 0);
  t.match(check([], '--ignore', 'nodns'), { status: 2, stderr: /did you mean no-dns\?/ });
  t.match(check([many(1025)], '--ignore', 'rule-limit'), {
    status: 2,
    stdout: /^error: .* 1025 rules/,
  });

  const { status, stdout } = check(
    [into({ form: [app('web')] }), outOf({ ports: [tcp(0)] })],
    '-o',
    'json',
  );
  t.equal(status, 2);
  t.match(JSON.parse(stdout), {
    errors: 2,
    findings: [
      {
        severity: 'error',
        code: 'invalid',
        file: 'stdin',
        line: 13,
        field: 'spec.ingress[0].form',
        message: /did you mean from\?.*widen|widen.*from/,
      },
      { field: 'spec.egress[0].ports[0].port' },
    ],
  });
  t.match(ask(['check'], [outOf(DNS)]).stdout, /no selector is checked/);
  t.match(ask(['check'], ''), { status: 2, stdout: /^error: stdin: has no objects/ });
  t.end();
});

t.test('a namespace that no cluster accepts is an error, whatever is in it', async (t) => {
  const errorsOf = (objects, defaultNamespace) =>
    objectsFromFiles([], [parseDocuments('a.yaml', yamlOf(objects))], defaultNamespace).problems;
  const bare = (kind) => ({ apiVersion: 'v1', kind, metadata: { name: 'a' } });
  const rollout = { ...deployment('a'), apiVersion: 'argoproj.io/v1alpha1', kind: 'Rollout' };
  const placed = (object, namespace) => ({ ...object, metadata: { name: 'a', namespace } });
  const objects = [deployment('a'), rollout, into(), bare('Secret'), bare('ServiceAccount')];
  for (const name of ['SHOP', 'shop.', 'my_shop', '-shop', 'shop-', 'a.b', 's'.repeat(64)]) {
    const message = `"${name}" is not a valid namespace`;
    t.match(
      objects.map((object) => errorsOf([placed(object, name)])),
      objects.map(() => ({
        length: 1,
        0: { file: 'a.yaml', line: 5, field: 'metadata.namespace', message },
      })),
      name,
    );
    t.match(errorsOf([namespace(name)]), [{ line: 4, field: 'metadata.name', message }]);
    t.throws(() => errorsOf([into()], name), { message });
  }
  for (const name of ['', '1', 'shop-2', 's'.repeat(63)])
    t.same(errorsOf(objects.map((object) => placed(object, name))), [], `"${name}"`);
  t.same(errorsOf([placed(bare('ServiceAccount'), '${NAMESPACE}')]), [], 'a placeholder is left');
});
