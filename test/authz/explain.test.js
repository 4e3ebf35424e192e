// `explain --url` against a running `bitfence authz`, on seeded random policies and requests.
import assert from 'node:assert/strict';

import { answerRequest } from '../../dist/cli/commands/explain-request.js';
import { ip } from '../../dist/demo/network.js';
import { loadSnapshot } from '../../dist/cli/load.js';
import { ask, Authz } from '../support/authz.js';
import t from '../support/isolated-tap.js';
import { geo, geoBlocking, node, pod, requestPolicy } from '../support/objects.js';
import { seeded } from '../support/random.js';

ip(undefined, 'link set lo up');

const random = seeded(Number(process.env.SEED ?? 1));
const REQUESTS = 150;

const BLOCK = ['192.0.2.0/24', '10.0.0.0/8', '2001:db8::/32'];
const [BLOCKED, ALLOWED, PROXY] = ['192.0.2.1', '192.0.2.7', '192.0.2.200'];
const [NODE, IN_POD_RANGE, POD] = ['10.0.0.1', '10.244.1.99', '10.9.0.1'];
const CLIENTS = [BLOCKED, ALLOWED, PROXY, NODE, IN_POD_RANGE, POD, '198.51.100.7', '2001:db8::1'];
const CIDRS = ['0.0.0.0/0', '::/0', ...BLOCK];
const HOSTS = ['app.example.com', 'APP.example.com.:443', 'a.example.com', '*.example.com'];
const OTHER_HOSTS = ['example.org', 'not!a!host'];
const PATHS = ['/', '/admin', '/x/../admin', '/api/v1?q=1', '/a%zz'];
const METHODS = ['GET', 'POST'];

const anyRule = () => ({
  action: random.pick(['Allow', 'Deny', 'Log']),
  principal: random.pick([
    { clientCIDRs: [random.pick(CIDRS)] },
    { headers: [{ name: 'x-team', values: ['red'] }] },
  ]),
  operation: random.pick([
    { methods: [random.pick(METHODS)] },
    { path: { type: 'PathPrefix', value: random.pick(['/admin', '/api']) } },
  ]),
});

const anyPolicy = (name, host, defaultAction) =>
  requestPolicy(name, {
    hosts: [host],
    authorization: { defaultAction, rules: Array.from({ length: 6 }, anyRule) },
  });

function geoIn(mode) {
  const [, ranges] = geoBlocking({ block: BLOCK, allow: [ALLOWED] });
  const spec = { mode, ipRange: { configMap: 'ranges' }, trustedProxies: [`${PROXY}/32`] };
  return [geo(spec), ranges];
}

const reasons = new Set();

for (const [name, geoObjects, hasPolicies] of [
  ['a GeoBlocking and RequestPolicies', geoIn('Enforce'), true],
  ['an audited GeoBlocking and RequestPolicies', geoIn('Audit'), true],
  ['a GeoBlocking alone', geoIn('Enforce'), false],
  ['RequestPolicies alone', [], true],
]) {
  await t.test(`explain gives the authorizer's status and reason, with ${name}`, async (t) => {
    const policies = [
      anyPolicy('app', 'app.example.com', 'Deny'),
      anyPolicy('rest', '*.example.com', 'Allow'),
    ];
    const objects = [node(1), pod('web', [POD]), ...geoObjects, ...(hasPolicies ? policies : [])];
    const authz = await Authz.start(t, objects);
    const snapshot = await loadSnapshot({ filename: [authz.folder] }, { isRequest: true });
    const counts = new Map();

    for (let sent = 0; sent < REQUESTS; sent++) {
      const [from, method, path] = [CLIENTS, METHODS, PATHS].map(random.pick);
      const [host, team] = [
        [...HOSTS, ...OTHER_HOSTS],
        ['red', 'blue'],
      ].map(random.pick);
      const flags = { from, method, url: `https://${host}${path}`, header: [`x-team: ${team}`] };
      const { json } = await answerRequest(snapshot, flags);
      const headers = { host, 'x-forwarded-for': from, 'x-team': team };
      const answer = await ask(authz.port, [], { method, path, headers });
      assert.deepEqual(
        [json.status, json.verdict === 'deny' ? json.reason : undefined],
        [answer.status, answer.headers['x-bitfence-reason']],
        JSON.stringify(flags),
      );
      reasons.add(json.reason);
      // The authorizer gives its reason for allowing only in its metrics.
      const isAudited = json.geoblocking?.reason === 'geo_audited';
      const labels = [
        ...(isAudited ? ['verdict="audit",reason="geo_blocked"'] : []),
        ...(isAudited && json.reason === 'not_blocked'
          ? []
          : [`verdict="${json.verdict}",reason="${json.reason}"`]),
      ];
      for (const each of labels) counts.set(each, (counts.get(each) ?? 0) + 1);
    }
    for (const [labels, count] of counts)
      t.equal(await authz.metric(`bitfence_authz_requests_total{${labels}}`), count, labels);
  });
}

t.same(
  [...reasons].sort(),
  [
    'allow_rule',
    'bad_host',
    'bad_path',
    'default_allow',
    'default_deny',
    'deny_rule',
    'geo_blocked',
    'no_policy',
    'not_blocked',
  ],
  'the requests reach every step',
);
