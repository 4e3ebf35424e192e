// The ordered kinds, from their text to a verdict.
import t from 'tap';

import { explain, explainService } from '../../dist/analysis/explain/explain.js';
import { EndpointResolver } from '../../dist/analysis/explain/flow-endpoints.js';
import { EXAMPLES } from '../../dist/demo/scenario.js';
import { formatProblem } from '../../dist/errors/problem.js';
import { attributesOf } from '../../dist/model/attributes.js';
import { policyWarningsIn } from '../../dist/model/policy-warnings.js';
import { ApiStore, readApiObject } from '../../dist/model/store/api-store.js';
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { parseDocuments } from '../../dist/source/manifests/documents.js';
import { keyOf } from '../../dist/source/object.js';
import { bitfence } from '../support/agent.js';
import { ask } from '../support/command.js';
import { CASES, CLIENTS } from '../support/envoy-cases.js';
import {
  accessPolicy,
  addressesOf,
  adminPolicy,
  audited,
  clusterOf,
  clusterPolicy,
  isolating,
  node,
  pod,
  service,
  snapshotOf,
  workload,
} from '../support/objects.js';

const PODS = [
  node(1),
  node(2),
  pod('server', addressesOf(2)),
  pod('client', addressesOf(2, 2), { node: 'node-2' }),
];
const EVERYONE = { namespaces: {} };
const guarding = (ingress, more) =>
  accessPolicy('guard', { subject: workload('server'), ingress, ...more });
const admin = (ingress, more) =>
  clusterPolicy('admin', { tier: 'Admin', priority: 1, subject: EVERYONE, ingress, ...more });

function answer(cluster, from, to, { port = 80, protocol = 'tcp', ...options } = {}) {
  const [snapshot, ends] = [snapshotOf(cluster, options), new EndpointResolver(cluster)];
  const [source, destination] = ends.resolve(from, to);
  const flow = { from: source, to: destination, protocol, port };
  return explainService(snapshot, ends, flow) ?? explain(snapshot, flow);
}

const toServer = (objects, from = 'default/client', options = {}) =>
  answer(clusterOf([...PODS, ...objects]), from, 'default/server', options).steps.at(-1);

for (const [name, [rules, expected]] of Object.entries(CASES)) {
  t.test(`first match: ${name}`, async (t) => {
    t.same(
      CLIENTS.map((client) => toServer([guarding({ rules })], client).verdict === 'allow'),
      expected,
    );
  });
}

t.test('policies go by priority and then by name, and only Next reaches the next', async (t) => {
  const policy = (name, priority, defaultAction) =>
    accessPolicy(name, { priority, subject: workload('server'), ingress: { defaultAction } });
  const decider = (...policies) => toServer(policies).rule?.name;
  t.match(decider(policy('a', 2, 'Deny'), policy('b', 1, 'Allow')), /^AccessPolicy b /);
  t.match(decider(policy('b', 1, 'Deny'), policy('a', 1, 'Allow')), /^AccessPolicy a /);
  t.match(decider(policy('a', 1, 'Next'), policy('b', 2, 'Deny')), /^AccessPolicy b /);
  const passing = accessPolicy('a', {
    subject: workload('server'),
    ingress: { rules: [{ action: 'Pass' }] },
  });
  t.match(toServer([passing, policy('b', 2000, 'Deny')]), {
    verdict: 'allow',
    passed: [{ name: /^AccessPolicy a / }],
  });
});

t.test(
  'a rule without ports matches every protocol, and NetworkPolicy hides the Baseline',
  async (t) => {
    const denial = [{ action: 'Deny', from: [EVERYONE] }];
    const ping = (...objects) => toServer(objects, undefined, { protocol: 'icmp', port: 0 }).reason;
    t.equal(ping(admin(denial)), 'deny_rule');
    t.equal(ping(admin(denial, { tier: 'Baseline' })), 'deny_rule');
    t.equal(
      ping(admin(denial, { tier: 'Baseline' }), isolating('server', { ingress: [] })),
      'other_protocol',
    );
  },
);

t.test('a pod reaches itself through a Service unless a rule denies it', async (t) => {
  const own = service('own', ['10.96.0.9'], [[80, 80]], { selector: { app: 'server' } });
  const verdicts = (policy) =>
    ['default/server', 'default/service/own'].map(
      (to) => answer(clusterOf([...PODS, own, policy]), 'default/server', to).verdict,
    );
  t.same(verdicts(isolating('server', { ingress: [], egress: [] })), ['allow', 'allow']);
  t.same(verdicts(admin([{ action: 'Deny', from: [EVERYONE] }])), ['allow', 'deny']);
});

t.test('an audited policy changes no verdict, and reports what it would drop', async (t) => {
  const baseline = admin([{ action: 'Deny', from: [EVERYONE] }], { tier: 'Baseline' });
  const closed = isolating('server', { ingress: [] });
  t.match(toServer([audited(closed)]), {
    verdict: 'allow',
    reason: 'audited',
    audit: { reason: 'no_rule' },
  });
  t.match(toServer([closed], undefined, { audit: true }), { verdict: 'allow', reason: 'audited' });
  t.match(toServer([audited(isolating('server', { ingress: [{}] })), baseline]), {
    verdict: 'deny',
  });
  t.match(toServer([guarding({ defaultAction: 'Allow' }, { mode: 'Audit' }), closed]), {
    verdict: 'deny',
  });
  const mistaken = {
    ...closed,
    metadata: { ...closed.metadata, annotations: { 'bitfence.dev/mode': 'audt' } },
  };
  t.match(toServer([mistaken]), { verdict: 'deny' });
  t.match(policyWarningsIn(clusterOf([mistaken]), new Map()), [
    { message: /"audt" is neither Enforce nor Audit/ },
  ]);
});

t.test("a node's rules apply to its node ports too, and never to the cluster", async (t) => {
  const cluster = clusterOf([
    ...PODS,
    service('front', ['10.96.0.9'], [[80, 80, 30080]], { selector: { app: 'server' } }),
    accessPolicy('nodes', {
      subject: { nodes: {} },
      ingress: { rules: [{ action: 'Allow', ports: [{ port: 22 }] }] },
    }),
  ]);
  const verdict = (from, port) => answer(cluster, from, 'node-1', { port }).verdict;
  t.same(
    [22, 80, 30080].map((port) => verdict('192.0.2.1', port)),
    ['allow', 'deny', 'deny'],
  );
  t.same(
    ['node-2', 'default/client', '10.244.2.99'].map((from) => verdict(from, 80)),
    ['allow', 'allow', 'allow'],
  );
});

t.test('attributes', async (t) => {
  const client = pod('client', addressesOf(3), {
    labels: { app: 'client', 'pod-template-hash': 'abc' },
    ownerReferences: [{ kind: 'ReplicaSet', name: 'web-abc', controller: true }],
    serviceAccountName: 'robot',
    image: 'z.example/b:1',
  });
  client.spec.containers.push({ name: 'side', image: 'a.example/c:2' });
  client.spec.initContainers = [{ name: 'init', image: 'busybox' }];
  const services = ['one', 'two'].map((name) => {
    const object = service(name, [], [], { selector: { app: 'client' } });
    return { ...object, metadata: { ...object.metadata, labels: { team: `${name}s` } } };
  });
  const objects = [PODS[2], client, ...services, service('headless', [], [])];
  const site = { 'site:name': 'paris', 'cl:site:provider': 'aws' };
  const cluster = clusterOf(objects);
  t.same(
    attributesOf(cluster, new Map(Object.entries(site)), cluster.find('Pod', 'client', 'default')),
    {
      'cl:service:team': ['ones', 'twos'],
      'cl:site:provider': ['aws'],
      'k8s:container-image': ['a.example/c:2,z.example/b:1'],
      'k8s:init-container-image': ['busybox'],
      'k8s:label:app': ['client'],
      'k8s:label:pod-template-hash': ['abc'],
      'k8s:ns': ['default'],
      'k8s:owner': ['deployment/web', 'web'],
      'k8s:pod': ['client'],
      'k8s:sa': ['robot'],
      'service:name': ['one', 'two'],
      'site:name': ['paris'],
    },
  );

  const admits = (workloads, from = 'default/client') => {
    const policy = guarding({ rules: [{ action: 'Allow', peers: [{ workloads }] }] });
    return (
      answer(clusterOf([...objects, policy]), from, 'default/server', { site }).verdict === 'allow'
    );
  };
  for (const [key, value, expected] of [
    ['k8s:container-image', 'a.example/c:2,z.example/b:1', true],
    ['k8s:container-image', 'z.example/b:1, a.example/c:2', true],
    ['k8s:container-image', btoa('a.example/c:2,z.example/b:1'), true],
    ['k8s:container-image', 'a.example/c:2', false],
    ['k8s:init-container-image', 'busybox', true],
    ['k8s:owner', 'Deployment/web', true],
    ['k8s:owner', 'job/web', false],
    ['service:name', 'two', true],
    ['site:name', 'paris', true],
    ['site:location', 'paris', false],
  ]) {
    t.equal(admits({ matchLabels: { [key]: value } }), expected, `${key}=${value}`);
  }
  const except = {
    matchExpressions: [{ key: 'service:name', operator: 'NotIn', values: ['two'] }],
  };
  t.equal(admits(except), false, 'NotIn holds only if no value is in the list');
  t.equal(admits(except, '192.0.2.1'), false, 'an outside address is no workload');
});

t.test('a peer that is not supported fails closed, and is reported', async (t) => {
  const unknown = (action) =>
    admin([
      {
        action,
        from: [{ serviceAccounts: {} }],
        protocols: [{ udp: { destinationPort: { number: 1 } } }],
      },
    ]);
  t.same(
    ['Accept', 'Deny', 'Pass'].map((action) => toServer([unknown(action)]).reason),
    ['no_policy', 'deny_rule', 'deny_rule'],
  );
  const egress = [
    { action: 'Accept', to: [{ domainNames: ['example.com'] }] },
    { action: 'Deny', to: [{ networks: ['0.0.0.0/0'] }] },
  ];
  const cluster = clusterOf([...PODS, admin([], { egress })]);
  t.match(answer(cluster, 'default/client', '192.0.2.1'), {
    verdict: 'deny',
    steps: [{ misses: [{ peers: /domain names example.com$/ }] }],
  });
  t.same(policyWarningsIn(cluster, new Map()), []);
});

t.test('a Deny or Pass by domain name is an error, and on a cluster denies all', async (t) => {
  const to = [{ networks: ['198.51.100.0/24'] }, { domainNames: ['example.com'] }];
  const kinds = [
    (egress) => admin([], { egress }),
    (egress) => adminPolicy('admin', { priority: 1, subject: EVERYONE, egress }),
  ];
  for (const policyWith of kinds) {
    for (const action of ['Deny', 'Pass']) {
      const policy = policyWith([{ action, to }]);
      const key = `${policy.kind} admin`;
      t.match(
        await ask(['check'], [policy]),
        { status: 2, stdout: /^error: stdin:\d+: spec.egress\[0\].to\[1\].domainNames: a Deny or/ },
        `${policy.kind}, ${action}`,
      );

      const store = new ApiStore();
      const put = (value) => store.apply(new Map([[key, readApiObject({ key, value })]]));
      for (const value of PODS)
        store.apply(new Map([[keyOf({ ...value.metadata, ...value }), readApiObject({ value })]]));
      const verdict = () => answer(store.cluster, 'default/client', '192.0.2.1').verdict;
      put(policyWith([]));
      t.equal(verdict(), 'allow');
      put(policy);
      t.equal(verdict(), 'deny', 'in place of the last good version');
      t.match(store.problems, [{ object: key, field: 'spec.egress[0].to[1].domainNames' }]);
      t.same(policyWarningsIn(store.cluster, new Map()), [], 'and is reported once');
      put(policyWith([{ action, to: to.slice(0, 1) }]));
      t.same([verdict(), store.problems], ['allow', []]);
    }
  }
});

t.test('ClusterNetworkPolicy is read in both versions, and refused in any other', async (t) => {
  const inVersion = (version) => ({
    ...admin([{ action: 'Deny', from: [EVERYONE] }]),
    apiVersion: `policy.networking.k8s.io/${version}`,
  });
  for (const version of ['v1beta1', 'v1alpha2']) {
    t.equal(toServer([inVersion(version)]).reason, 'deny_rule', version);
    t.match(await ask(['check'], [{ ...inVersion(version), kind: 'ClusterPolicy' }]), {
      status: 2,
      stdout: /kind: expected ClusterNetworkPolicy/,
    });
  }
  t.match(await ask(['check'], [inVersion('v1')]), {
    status: 2,
    stdout: /stdin:1: apiVersion: expected \S+v1beta1 or \S+v1alpha2, found/,
  });
});

t.test('what has no effect is reported', async (t) => {
  const plain = guarding({});
  for (const [policy, message] of [
    [audited(plain), 'is ignored: set spec.mode'],
    [{ ...plain, metadata: { name: 'a', namespace: 'shop' } }, 'applies in every namespace'],
    [
      guarding({}, { subject: { workloads: { matchLabels: { 'site:name': 'a' } } } }),
      'selects by site:name, which this site has not',
    ],
    [
      admin([], { subject: { namespaces: { matchLabels: { team: 'a b' } } } }),
      'no label can be "a b"',
    ],
  ]) {
    t.match(policyWarningsIn(clusterOf([policy]), new Map()), [{ message }], message);
  }
});

t.test('a mistake is refused, and its field is named', async (t) => {
  const allowing = (rule) => guarding({ rules: [{ action: 'Allow', ...rule }] });
  const denying = (rule) => admin([{ action: 'Deny', from: [EVERYONE], ...rule }]);
  const older = { subject: EVERYONE, ingress: [{ action: 'Pass', from: [EVERYONE] }] };
  for (const [object, message] of [
    [allowing({ peer: [] }), 'rules[0].peer: unknown field'],
    [allowing({ peers: [] }), 'rules[0].peers: is empty'],
    [allowing({ peers: null }), 'rules[0].peers: expected a list'],
    [
      allowing({ peers: [{}] }),
      'peers[0]: needs exactly one of addressGroups, apiServer, cidrs, countries, domainNames',
    ],
    [
      allowing({ peers: [{ cidrs: ['10.0.0.0/8'], countries: ['DE'] }] }),
      'peers[0]: needs exactly one',
    ],
    [allowing({ peers: [{ cidrs: ['10.0.0/8'] }] }), 'cidrs[0]: "10.0.0/8" is not a CIDR'],
    [allowing({ peers: [{ countries: ['UK'] }] }), 'did you mean GB'],
    [allowing({ peers: [{ workloads: { matchLabels: { app: 'a' } } }] }), 'write "k8s:label:app"'],
    [
      allowing({ peers: [{ workloads: { matchLabels: { 'k8s:namespace': 'a' } } }] }),
      'there are k8s:ns,',
    ],
    [
      allowing({ peers: [{ workloads: { matchLabels: { 'k8s:ns': 'sh*' } } }] }),
      'no workload can have "sh*" as its k8s:ns',
    ],
    [
      allowing({ peers: [{ workloads: { matchLabels: { 'k8s:ns': null } } }] }),
      'no workload can have ""',
    ],
    [
      allowing({ peers: [{ workloads: { matchLabels: null } }] }),
      'workloads: has a field with no value',
    ],
    [denying({ from: [{ namespace: {} }] }), 'from[0].namespace: unknown field'],
    [allowing({ action: 'Accept' }), 'action: expected one of Allow, Deny, Pass, Log'],
    [
      accessPolicy('a', { subject: { nodes: {} }, egress: {} }),
      'spec.egress: a policy for nodes has ingress only',
    ],
    [accessPolicy('a', { ingress: {} }), 'spec.subject: is required'],
    // A tenant can put any label on its own pods.
    [
      accessPolicy('a', { subject: workload('vpn'), sourceRanges: ['10.8.0.0/16'] }),
      'spec.sourceRanges: needs a subject of workloads that names their namespaces',
    ],
    [{ ...guarding({}), kind: 'AccesPolicy' }, 'kind: expected AccessPolicy'],
    [
      { ...guarding({}), apiVersion: 'bitfense.dev/v1alpha1' },
      'apiVersion: expected bitfence.dev/v1alpha1',
    ],
    [admin([], { priority: 1001 }), 'spec.priority: 1001 is not a whole number from 0 to 1000'],
    [denying({ action: 'Allow' }), 'action: expected one of Accept, Deny, Pass'],
    [denying({ from: [] }), 'from: is empty'],
    [denying({ from: [null] }), 'from[0]: expected a map'],
    [denying({ from: [{ networks: ['10.0.0.0/8'] }] }), 'from[0].networks: unknown field'],
    [denying({ protocols: [{ tcp: {} }] }), 'tcp.destinationPort: is required'],
    [
      denying({ protocols: [{ tcp: { destinationPort: { range: { start: 9, end: 8 } } } }] }),
      'range.end: is below the start',
    ],
    [
      { ...adminPolicy('default', older), kind: 'BaselineAdminNetworkPolicy' },
      'action: expected one of Allow, Deny,',
    ],
    [
      { ...adminPolicy('other', { subject: EVERYONE }), kind: 'BaselineAdminNetworkPolicy' },
      'must be named default',
    ],
  ]) {
    const store = new ManifestStore();
    store.apply([parseDocuments('policy.json', JSON.stringify(object))]);
    t.match(store.problems.map(formatProblem).join('\n'), message, message);
  }
});

t.test("another project's kind of the same name is skipped", async (t) => {
  const foreign = {
    apiVersion: 'crd.antrea.io/v1beta1',
    kind: 'ClusterNetworkPolicy',
    metadata: { name: 'a' },
    spec: { appliedTo: [] },
  };
  t.equal(
    clusterOf([
      foreign,
      { ...foreign, apiVersion: 'clusterlink.net/v1alpha1', kind: 'AccessPolicy' },
    ]).size,
    0,
  );
});

t.test('a stored policy that cannot be read never widens access', async (t) => {
  const verdict = (policy, port) => {
    const store = new ApiStore();
    for (const value of [...PODS, policy]) {
      const { namespace, name } = value.metadata;
      const key = `${value.kind} ${namespace ? `${namespace}/` : ''}${name}`;
      store.apply(new Map([[key, readApiObject({ key, value })]]));
    }
    t.ok(store.problems.length > 0);
    return answer(store.cluster, 'default/client', 'default/server', { port }).verdict;
  };
  const web = {
    action: 'Accept',
    from: [EVERYONE],
    protocols: [{ tcp: { destinationPort: { number: 80 } } }],
  };
  const newer = admin([
    web,
    { action: 'Accept', from: [EVERYONE], when: 1 },
    { action: 'Pass', from: [EVERYONE], when: 1 },
  ]);
  t.same([verdict(newer, 80), verdict(newer, 81)], ['allow', 'deny']);
  const ssh = [{ tcp: { destinationPort: { number: 22 } } }];
  const narrow = admin([
    {
      action: 'Pass',
      from: [{ namespaces: { matchExpressions: [{ key: 'a', operator: 'Gt' }] } }],
      protocols: ssh,
    },
  ]);
  t.same(
    [verdict(narrow, 22), verdict(narrow, 80)],
    ['deny', 'allow'],
    'nor denies more than it may mean',
  );
  const edited = {
    ...guarding({ rules: [{ action: 'Allow', peer: [] }] }),
    status: { lastGoodSpec: guarding({}).spec },
  };
  t.equal(verdict(edited, 80), 'deny');
});

t.test("explain prints the rules on the way and both ends' attributes", async (t) => {
  const ask = (from, to, ...flags) =>
    bitfence(['explain', '-f', '.', '--from', from, '--to', to, '--port', '443', ...flags], {
      cwd: EXAMPLES,
    });
  const site = ['--site-location', 'eu-west', '--site-attribute', 'provider=aws'];
  const { status, stdout } = ask('payments/checkout', 'payments/gateway', ...site);
  t.equal(status, 0);
  t.match(
    stdout,
    'allowed by AccessPolicy payments ingress.rules[4] (approved-checkout) (access-policies.yaml:19)',
  );
  t.match(
    stdout,
    /Attributes of payments\/checkout\n {2}cl:site:provider +aws\n[^]*Attributes of payments\/gateway\n[^]*service:name +gateway/,
  );
  t.match(JSON.parse(ask('203.0.113.109', 'payments/gateway', '-o', 'json', ...site).stdout), {
    to: { attributes: { 'site:location': ['eu-west'] } },
    steps: [{}, { logged: [{ name: /watch-partners/, line: 12 }], rule: { name: /bank/ } }],
  });
  t.equal(ask('shop/web', 'payments/gateway').status, 1);
  t.equal(ask('shop/web', 'payments/gateway', '--audit').status, 0);
  t.equal(ask('shop/web', 'payments/gateway', '--audit=off').status, 1);
  t.match(ask('shop/web', 'payments/gateway', '--site-attribute', 'a'), {
    status: 2,
    stderr: /NAME=VALUE/,
  });
});
