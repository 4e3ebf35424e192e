import t from 'tap';

import { formatProblem } from '../../dist/errors/problem.js';
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { parseDocuments } from '../../dist/source/manifests/documents.js';

function read(text) {
  const store = new ManifestStore();
  store.apply([parseDocuments('a.yaml', text)]);
  return {
    cluster: store.cluster,
    problems: store.problems.map(formatProblem),
    warnings: store.warnings.map(formatProblem),
  };
}

const HEAD = 'apiVersion: networking.k8s.io/v1\nkind: NetworkPolicy\nmetadata: {name: p}\n';
const withSpec = (spec) => `${HEAD}spec:\n  ${spec}\n`;
const withPeer = (peer) => withSpec(`ingress:\n  - from:\n    - podSelector: {}\n    - ${peer}`);
const withPort = (port) => withSpec(`egress:\n  - ports:\n    - ${port}`);
const GEO =
  'apiVersion: geoblocking.kyma-project.io/v1alpha1\nkind: GeoBlocking\nmetadata: {name: g}\nspec:\n  ipRange: {configMap: c}\n';
const POD = 'apiVersion: v1\nkind: Pod\nmetadata: {name: p}\n';

t.test('an invalid object is named by file, line and field', async (t) => {
  for (const [text, problem] of [
    [
      withPeer('ipBlock: {cidr: 10.0.0/8}'),
      '8: spec.ingress[0].from[1].ipBlock.cidr: "10.0.0/8" is not a CIDR',
    ],
    [
      withPeer('ipBlock: {cidr: 10.0.0.1}'),
      '8: spec.ingress[0].from[1].ipBlock.cidr: "10.0.0.1" is not a CIDR',
    ],
    [withPeer('ipBlock: {}'), '8: spec.ingress[0].from[1].ipBlock.cidr: is required'],
    [
      withPeer('ipBlock: {cidr: 10.0.0.0/8, except: [10.0.0.0/8]}'),
      '8: spec.ingress[0].from[1].ipBlock.except[0]: 10.0.0.0/8 is not strictly inside 10.0.0.0/8',
    ],
    [
      withPeer('ipBlock: {cidr: "::/0", except: [10.0.0.0/8]}'),
      '8: spec.ingress[0].from[1].ipBlock.except[0]: 10.0.0.0/8 is not strictly inside ::/0',
    ],
    [
      withPeer('{ipBlock: {cidr: 10.0.0.0/8}, podSelector: {}}'),
      '8: spec.ingress[0].from[1].ipBlock: cannot share an entry with a selector',
    ],
    [
      withPeer('{}'),
      '8: spec.ingress[0].from[1]: needs a podSelector, namespaceSelector or ipBlock',
    ],
    [
      withPeer('podSelector:'),
      '8: spec.ingress[0].from[1]: needs a podSelector, namespaceSelector or ipBlock',
    ],
    [
      withPeer('podSelector: {app: web}'),
      '8: spec.ingress[0].from[1].podSelector.app: unknown field; labels go under matchLabels. Ignoring it would widen the rule',
    ],
    [
      withSpec('podSelector: {matchExpressions: [{key: a, operator: In}]}'),
      '5: spec.podSelector.matchExpressions[0].values: In takes at least one value',
    ],
    [
      withSpec('podSelector: {matchExpressions: [{key: a, operator: Is}]}'),
      '5: spec.podSelector.matchExpressions[0].operator: expected one of In, NotIn, Exists, DoesNotExist, found "Is"; did you mean In?',
    ],
    [
      withSpec('podSelector: {matchLabels: {"a b": c}}'),
      '5: spec.podSelector.matchLabels.a b: "a b" is not a valid label key',
    ],
    [
      withSpec('ingress:\n  - form: []'),
      '6: spec.ingress[0].form: unknown field; did you mean from? Ignoring it would widen the rule',
    ],
    [
      withSpec('ingress:\n  - to: []'),
      '6: spec.ingress[0].to: unknown field; did you mean from? Ignoring it would widen the rule',
    ],
    [withSpec('ingress:\n  -'), '6: spec.ingress[0]: expected a map, found null'],
    [
      withSpec('podselector: {}'),
      '5: spec.podselector: unknown field; did you mean podSelector? Ignoring it would widen the policy',
    ],
    [
      withPeer('ipBlock: {cidr: 10.0.0.0/8, exept: []}'),
      '8: spec.ingress[0].from[1].ipBlock.exept: unknown field; did you mean except? Ignoring it would widen the rule',
    ],
    [
      withSpec('egress: [{port: 80}]'),
      '5: spec.egress[0].port: unknown field; did you mean ports? Ignoring it would widen the rule',
    ],
    [
      withPort('protocol: tcp'),
      '7: spec.egress[0].ports[0].protocol: expected one of TCP, UDP, SCTP, found "tcp"; did you mean TCP?',
    ],
    [withSpec('ingress: {}'), '5: spec.ingress: expected a list, found a map'],
    [
      withSpec('policyTypes: [ingress]'),
      '5: spec.policyTypes[0]: expected one of Ingress, Egress, found "ingress"; did you mean Ingress?',
    ],
    [
      withPort('port: 65536'),
      "7: spec.egress[0].ports[0].port: 65536 is neither a number from 1 to 65535 nor a port's name",
    ],
    [
      withPort('port: 80-90'),
      `7: spec.egress[0].ports[0].port: "80-90" is neither a number from 1 to 65535 nor a port's name`,
    ],
    [
      withPort('{port: 80, endPort: 79}'),
      '7: spec.egress[0].ports[0].endPort: 79 is below the port, 80',
    ],
    [
      withPort('{port: web, endPort: 90}'),
      '7: spec.egress[0].ports[0].endPort: needs a port that is a number',
    ],
    [
      withPort('protocol: ICMP'),
      '7: spec.egress[0].ports[0].protocol: expected one of TCP, UDP, SCTP, found "ICMP"',
    ],
    [
      withSpec('{}').replace('/v1', '/v1beta1'),
      '1: apiVersion: expected networking.k8s.io/v1, found "networking.k8s.io/v1beta1"',
    ],
    [
      withSpec('{}').replace('NetworkPolicy', 'Networkpolicy'),
      '2: kind: expected NetworkPolicy, found "Networkpolicy"',
    ],
    [withSpec('{}').replace('name: p', ''), '3: metadata.name: is required'],
    [withSpec('{}').replace(/kind.*\n/, ''), '1: kind: is required'],
    [HEAD, '1: spec: is required'],
    ...[
      ['uk', '"uk" is not an ISO 3166 country code; did you mean GB (United Kingdom)?'],
      ['PRK', '"PRK" is not an ISO 3166 country code; did you mean KP (North Korea)?'],
      ['Germny', '"Germny" is not an ISO 3166 country code; did you mean DE (Germany)?'],
      ['EU', '"EU" is not an ISO 3166 country code; list the member countries'],
      ['false', 'false is not a country: kubectl reads NO so; write "NO" in quotes'],
    ].map(([code, message]) => [
      `${GEO}  countries: {block: [NO, ${code}]}`,
      `6: spec.countries.block[1]: ${message}`,
    ]),
    [
      `${GEO}  countries: {allow: []}`,
      '6: spec.countries.allow: is empty, which would block everyone',
    ],
    [
      `${GEO}  countries: {allow: [DE], block: [KP]}`,
      '6: spec.countries: give block or allow, not both',
    ],
    [
      `${GEO}  mode: audit`,
      '6: spec.mode: expected one of Enforce, Audit, found "audit"; did you mean Audit?',
    ],
    [
      `${GEO}  feeds: [{name: a, url: "ftp://a?key=k"}]`,
      '6: spec.feeds[0].url: expected an http or https URL',
    ],
    [
      `${GEO}  feeds: [{name: a, url: "http://a", refreshInSeconds: 0}]`,
      '6: spec.feeds[0].refreshInSeconds: 0 is not from 1 to 604800 seconds',
    ],
    [
      GEO.replace('ipRange: {configMap: c}', 'mode: Audit'),
      '4: spec: give at least one of ipRange, countries, feeds and gbService.ipRange',
    ],
    [`${POD}status: {podIP: 10.0.0}`, '4: status.podIP: "10.0.0" is not an IP address'],
    [
      `${POD}---\n${POD}spec: {nodeName: n}`,
      '7: metadata.name: Pod default/p is defined differently earlier in this file',
    ],
    [
      withSpec('podSelector: {matchLabels: {app: "${APP}"}}'),
      '5: spec.podSelector.matchLabels.app: "${APP}" is not a valid label value',
    ],
    [withPort('port: "80"'), '7: spec.egress[0].ports[0].port: write 80 without quotes'],
    [
      withSpec('{}').replace('name: p', 'name: p, namepsace: a'),
      '3: metadata.namepsace: unknown field; did you mean namespace?',
    ],
    [
      withSpec('podSelector: {}').replace('NetworkPolicy', 'NetworPolicy'),
      '2: kind: expected NetworkPolicy, found "NetworPolicy"',
    ],
    [
      GEO.replace('kyma', 'kima'),
      '1: apiVersion: expected geoblocking.kyma-project.io/v1alpha1, found "geoblocking.kima-project.io/v1alpha1"',
    ],
    ['apiVersion: v1\nitems:\n- kind: Pod', '1: kind: is required'],
    [withSpec('ingress: []\n  ingress: [{}]'), '6: spec.ingress: is given twice'],
    [`${withSpec('{}')}kind: Service`, '6: kind: is given twice: is a "---" missing?'],
    ['just words', '1: expected a Kubernetes object, found "just words"'],
    [withSpec('"\\e[2J": 1'), '5: spec.\\u001b[2J: unknown field'],
  ]) {
    t.same(read(text).problems, [`a.yaml:${problem}`], problem);
  }
});

t.test('lines are found in later documents, in Lists and in JSON', async (t) => {
  const bad = { apiVersion: 'v1', kind: 'Pod', metadata: { name: 'p' }, status: { podIP: 'x' } };
  t.match(read(`${POD}---\n---\n${withSpec('x: 1')}`).problems, [/^a.yaml:10: spec.x/]);
  t.match(read(JSON.stringify({ kind: 'List', items: [bad] }, null, 2)).problems, [
    /^a.yaml:11: status.podIP/,
  ]);
  t.match(read('{\n"kind": "Pod",\n"a": [\n}').problems, [/^a.yaml:4: invalid YAML/]);
  const json = (text) => parseDocuments('a.json', text);
  t.match(json('{\n"a": 1,\n}').problems, [{ line: 3, message: /^invalid JSON: property name/ }]);
  const stream = json([{}, bad].map((object) => JSON.stringify(object, null, 2)).join('\n'));
  t.same(stream.objects[1].origin.locate(['status', 'podIP']).line, 9);
});

t.test('policyTypes default as in Kubernetes', async (t) => {
  for (const [spec, directions] of [
    ['{}', ['ingress']],
    ['egress: []', ['ingress']],
    ['egress: [{}]', ['ingress', 'egress']],
    ['{policyTypes: [], ingress: null, egress: [{}]}', ['ingress', 'egress']],
    ['{policyTypes: [Egress], ingress: [{}]}', ['egress']],
  ]) {
    const { rules } = read(withSpec(spec)).cluster.find('NetworkPolicy', 'p', 'default');
    t.same(
      Object.keys(rules).filter((direction) => rules[direction]),
      directions,
      spec,
    );
  }
});

t.test('a label is the text that was written', async (t) => {
  const labels =
    '{a: 1.10, b: 5e84, c: 0755, d: true, e: NO, f: 7, constructor: x, g: , <<: {h: merged}}';
  const { cluster } = read(POD.replace('name: p', `name: p, labels: ${labels}`));
  t.same(
    [...cluster.find('Pod', 'p', 'default').labels.values()],
    ['1.10', '5e84', '0755', 'true', 'NO', '7', 'x', '', 'merged'],
  );
});

t.test('other kinds are skipped, with a warning if they are policies', async (t) => {
  const other = (apiVersion, kind) =>
    `apiVersion: ${apiVersion}\nkind: ${kind}\nmetadata: {name: x}\nspec: {any: thing}\n`;
  const { problems, warnings } = read(
    [
      other('apps/v1', 'Deployment').replace('any: thing', 'any: thing, any: twice'),
      'replicas: 3\n',
      other('projectcalico.org/v3', 'NetworkPolicy'),
    ].join('---\n'),
  );
  t.same(
    [problems, warnings],
    [[], ['a.yaml:9: kind: "NetworkPolicy" of "projectcalico.org/v3" is not enforced']],
  );
});

t.test(
  "the items of a typed List take its kind, and a sidecar's ports belong to the pod",
  async (t) => {
    const ports = (name) => [{ name, containerPort: 80 }];
    const spec = {
      initContainers: [
        { ports: ports('init') },
        { restartPolicy: 'Always', ports: ports('sidecar') },
      ],
    };
    const { cluster } = read(
      JSON.stringify({
        apiVersion: 'v1',
        kind: 'PodList',
        items: [{ metadata: { name: 'p' }, spec }],
      }),
    );
    t.same(cluster.find('Pod', 'p', 'default').ports, [
      { name: 'sidecar', protocol: 'tcp', port: 80 },
    ]);
  },
);

t.test('a policy in a namespace that nothing else mentions gets a warning', async (t) => {
  t.match(read(withSpec('{}')).warnings, [/NetworkPolicy default\/p is in a namespace that no/]);
  t.same(read(`${withSpec('{}')}---\n${POD}`).warnings, []);
});
