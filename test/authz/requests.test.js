// RequestPolicy rules, tested by calling `bitfence authz` directly.
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';

import { ip } from '../../dist/demo/network.js';
import { until } from '../support/agent.js';
import { Authz } from '../support/authz.js';
import { CASES, CLIENTS } from '../support/envoy-cases.js';
import t from '../support/isolated-tap.js';
import { addressesOf, geoBlocking, pod, requestPolicy } from '../support/objects.js';
import { writeCountries } from '../support/ranges.js';

ip(undefined, 'link set lo up');

const CLIENT = '198.51.100.7';
const ANYONE = { clientCIDRs: ['0.0.0.0/0', '::/0'] };
const app = (rules, defaultAction, hosts = ['app.example.com'], name = 'app') =>
  requestPolicy(name, { hosts, authorization: { defaultAction, rules } });
const on = (action, value, type, more) => ({
  action,
  principal: ANYONE,
  operation: { path: { type, value, ...more } },
});

const database = writeCountries('/run/countries.csv', { '192.0.2.0/24': 'DE' });
const authz = await Authz.start(
  t,
  [app([])],
  ['--country-db', database, '--trust-client-certificates', '--site-name=paris'],
);
const apply = (...objects) =>
  authz.expecting(/request policies in force/, () => authz.write(objects));

async function reasonOf({ from = CLIENT, headers = [], ...options } = {}, server = authz) {
  const { status, headers: answer } = await server.ask(
    [`x-envoy-external-address: ${from}`, ...headers],
    options,
  );
  return status === 200 ? 'allow' : `${status} ${answer['x-bitfence-reason']}`;
}

async function expect(t, expected, ...requests) {
  for (const request of requests) {
    const options = typeof request === 'string' ? { path: request } : request;
    t.equal(
      await reasonOf(options),
      expected,
      `${JSON.stringify(request).slice(0, 80)}: ${expected}`,
    );
  }
}

async function raw(...lines) {
  const socket = connect(authz.port, '127.0.0.1');
  socket.write(
    Buffer.from(
      `${[...lines, `x-forwarded-for: ${CLIENT}`, 'connection: close'].join('\r\n')}\r\n\r\n`,
      'latin1',
    ),
  );
  const answer = await text(socket);
  return [/^HTTP\/1.1 (\d+)/.exec(answer)?.[1], /x-bitfence-reason: (\w+)/.exec(answer)?.[1]]
    .join(' ')
    .trim();
}

await t.test('the first rule that matches decides', async (t) => {
  for (const [name, [rules, expected]] of Object.entries(CASES)) {
    await apply(
      app(
        rules.map(({ action, peers }) => ({
          name,
          action,
          principal: { clientCIDRs: peers.flatMap(({ cidrs }) => cidrs) },
        })),
      ),
    );
    t.same(
      await authz.statuses(...CLIENTS),
      expected.map((isAllowed) => (isAllowed ? 200 : 403)),
      name,
    );
  }
  t.equal((await authz.ask()).headers['x-bitfence-reason'], 'no_address');
});

await t.test('no other spelling of a path bypasses a Deny', async (t) => {
  await apply(
    app([on('Deny', '/admin/'), on('Deny', '/secret.txt', 'Exact'), on('Deny', '/café')], 'Allow'),
  );
  await expect(
    t,
    '403 deny_rule',
    ...[
      '/admin',
      '/admin/',
      '/admin?a',
      '/admin;a',
      '//admin',
      '/./admin',
      '/x/../admin',
      '/%61dmin',
      '/%2561dmin',
    ],
    ...[
      '/x/%2e%2e/admin',
      '/x/..%2fadmin',
      '/x/..;/admin',
      '/;a/admin',
      '/x\\..\\admin',
      '/admin%2fx',
      '/admin/../x',
    ],
    ...[
      '/a%2Fb/../admin',
      '//x/admin',
      '/\\x/admin',
      '/p/a%2Fb/../..%2Fadmin',
      '/../../admin',
      '/secret%2Etxt?x',
      '/secret.txt;x',
      '/caf%c3%a9',
      'http://app.example.com/admin',
    ],
  );
  await expect(
    t,
    'allow',
    '/',
    '/administrators',
    '/x/admin',
    '/secret.txt2',
    '/x?next=/../admin',
    '/a%2Fb',
    '/.well-known/a',
    '/100%25',
  );
  await expect(
    t,
    '403 bad_path',
    '/admin%00',
    '/%zz',
    '/x#/../admin',
    `/${'a'.repeat(5000)}`,
    `/?${'a'.repeat(20_000)}`,
    { path: '*', method: 'OPTIONS' },
  );
  t.equal(await raw('GET /caf\xc3\xa9 HTTP/1.1', 'host: app.example.com'), '403 bad_request');
});

await t.test('no other spelling of a path widens an Allow', async (t) => {
  await apply(app([on('Allow', '/public')]));
  await expect(
    t,
    'allow',
    '/public',
    '/%70ublic/a',
    '/public//a',
    '/public/a/../b',
    '/public/a%2Fb',
  );
  await expect(
    t,
    '403 default_deny',
    '/public/../admin',
    '/admin/../public',
    '/public/..%2Fadmin',
    '/public/%2e%2e;/admin',
    '/public;/../admin',
  );
});

await t.test('expressions match the whole path and query, in linear time', async (t) => {
  await apply(
    app(
      [
        on('Deny', '/(a+)+b', 'RegularExpression'),
        on('Deny', '/v[0-9]+(\\?ok)?', 'RegularExpression', { invert: true }),
      ],
      'Allow',
    ),
  );
  await expect(t, 'allow', '/v12', '/v1?ok');
  await expect(t, '403 deny_rule', '/v1?no', '/x/v1', `/${'a'.repeat(4000)}`);
});

await t.test('an expression may be written with escapes, and has a time limit', async (t) => {
  await apply(app([on('Deny', '/a%40b|.*a.{200}z', 'RegularExpression')], 'Allow'));
  await expect(t, '403 deny_rule', '/a%40b');
  await expect(t, '403 bad_path', `/?${'a'.repeat(4000)}`);
});

await t.test('a rule on the host header holds for any spelling', async (t) => {
  await apply(
    app(
      [{ action: 'Deny', principal: { headers: [{ name: 'Host', values: ['Admin.test'] }] } }],
      'Allow',
      ['*.test'],
    ),
  );
  t.equal(await raw('GET / HTTP/1.1', 'host: ADMIN.test.:80'), '403 deny_rule');
});

await t.test('no other spelling of a host bypasses its policy', async (t) => {
  await apply(
    app([]),
    app([], 'Allow', ['*.example.com', 'bücher.example'], 'wide'),
    app([], 'Deny', ['*.inner.example.com'], 'inner'),
  );
  const ask = (host) => raw('GET / HTTP/1.1', `host: ${host}`);
  for (const host of [
    'APP.example.com',
    'app.example.com:8443',
    'app.example.com.',
    'a.b.inner.example.com',
  ])
    t.equal(await ask(host), '403 default_deny', host);
  for (const host of ['inner.example.com', 'xn--bcher-kva.example', 'elsewhere.test'])
    t.equal(await ask(host), '200', host);
  for (const host of [
    '',
    'x@app.example.com',
    'app%2eexample.com',
    'app.example.com..',
    'a\r\nHost: app.example.com',
  ])
    t.equal(await ask(host), '403 bad_host', JSON.stringify(host));
  t.equal(
    await raw('GET http://app.example.com/ HTTP/1.1', 'host: elsewhere.test'),
    '403 bad_host',
  );
  t.equal(await raw('GET / HTTP/1.0'), '403 bad_host');
  t.equal(
    await raw('CONNECT app.example.com:443 HTTP/1.1', 'host: app.example.com'),
    '403 bad_path',
  );
});

await t.test('countries, headers, methods, certificates and workloads', async (t) => {
  const policy = app([
    {
      action: 'Allow',
      principal: { clientIPGeoLocations: [{ country: 'de' }] },
      operation: { methods: ['get'] },
    },
    {
      action: 'Allow',
      principal: {
        headers: [
          { name: 'X-Team', values: ['red', 'grün'] },
          { name: 'x-key', values: ['k'] },
        ],
      },
    },
    { action: 'Allow', principal: { clientCertificates: [{ uri: 'spiffe://a/web', dns: 'Web' }] } },
    {
      action: 'Allow',
      principal: {
        workloads: { matchLabels: { 'k8s:label:app': 'friend', 'site:name': 'paris' } },
      },
    },
  ]);
  await apply(policy, pod('friend', addressesOf(2)), pod('stranger', addressesOf(3)));
  await until('it has the countries', async () => (await reasonOf()) !== '403 not_ready');
  const certified = (text) => ({ headers: [`x-forwarded-client-cert: ${text}`] });
  await expect(
    t,
    'allow',
    { from: '192.0.2.1' },
    { headers: ['x-team: red', 'x-key: k'] },
    { headers: ['x-team: gr\xc3\xbcn', 'x-key: k'] },
    certified('URI=spiffe://a/web;DNS=x;DNS=web'),
    { from: addressesOf(2)[1] },
  );
  await expect(
    t,
    '403 default_deny',
    { from: '192.0.2.1', method: 'POST' },
    { headers: ['x-team: red'] },
    { headers: ['x-team: Red', 'x-key: k'] },
    certified('URI=spiffe://a/web;DNS=web,URI=spiffe://a/other'),
    { from: addressesOf(3)[0] },
    { headers: [`x-forwarded-for: ${addressesOf(2)[0]}, ${CLIENT}`] },
  );
  await expect(t, '403 bad_certificate', certified('URI="'));

  const withoutCertificateTrust = await Authz.start(t, [policy], ['--country-db', database]);
  t.equal(
    await reasonOf(certified('URI=spiffe://a/web;DNS=web'), withoutCertificateTrust),
    '403 default_deny',
    'the header counts only if trusted',
  );
  t.match(
    withoutCertificateTrust.process.log.join(),
    /match nothing without --trust-client-certificates/,
  );
});

await t.test(
  'geoblocking comes first; a Log rule is logged and counted, without the query',
  async (t) => {
    const policy = app([{ name: 'watch', action: 'Log', principal: ANYONE }, on('Allow', '/')]);
    await authz.expecting(/list in force/, () =>
      authz.write([policy, ...geoBlocking({ block: ['192.0.2.0/24'] })]),
    );
    await expect(t, '403 geo_blocked', { from: '192.0.2.1' });
    await authz.expecting(
      /"address":"198.51.100.7","method":"GET","host":"app.example.com","path":"\/a".*\(watch\).*request logged/,
      () => expect(t, 'allow', '/a?access_token=secret'),
    );
    t.notMatch(authz.process.log.join(), /token=secret/);
    const count = (rule, action) =>
      authz.metric(
        `bitfence_authz_rule_decisions_total{rule="RequestPolicy app authorization.${rule}",action="${action}"}`,
      );
    t.same(
      [
        await count('rules[0] (watch)', 'log'),
        await count('rules[1]', 'allow'),
        await count('defaultAction', 'deny'),
      ],
      [1, 1, 0],
    );
  },
);

await t.test(
  'a bad edit keeps the last good policy, and the older of two policies gets their host',
  async (t) => {
    const aged = (policy, creationTimestamp) => ({
      ...policy,
      metadata: { ...policy.metadata, creationTimestamp },
    });
    await apply(
      aged(app([], 'Allow', undefined, 'a'), '2026-02-01T00:00:00Z'),
      aged(app([], 'Deny', undefined, 'b'), '2026-01-01T00:00:00Z'),
    );
    await expect(t, '403 default_deny', '/');
    await authz.expecting(/cel: is not supported/, () =>
      authz.write([app([{ action: 'Allow', cel: 'true' }], 'Allow', undefined, 'b')]),
    );
    await expect(t, '403 default_deny', '/');
    t.match(
      authz.process.log.join(),
      /RequestPolicy a does not apply to app.example.com, which RequestPolicy b has/,
    );
  },
);

await t.test(
  "behind nginx and Traefik, the request is the one in the proxy's own headers",
  async (t) => {
    const policy = app(
      [{ ...on('Deny', '/admin'), operation: { path: { value: '/admin' }, methods: ['POST'] } }],
      'Allow',
    );
    const nginx = (url, ...more) => [
      'x-original-method: POST',
      `x-original-url: https://${url}`,
      ...more,
    ];
    const traefik = (uri, ...more) => [
      'x-forwarded-method: POST',
      'x-forwarded-host: app.example.com',
      `x-forwarded-uri: ${uri}`,
      ...more,
    ];
    for (const [proxy, rows] of Object.entries({
      nginx: [
        ['403 deny_rule', nginx('app.example.com/admin')],
        ['403 deny_rule', ['x-original-method: POST', 'x-original-uri: /admin']],
        ['allow', nginx('app.example.com/', 'x-forwarded-uri: /admin')],
        ['403 no_request', nginx('app.example.com/admin', 'x-original-uri: /')],
        ['403 no_request', nginx('app.example.com:80?/admin')],
        ['403 no_request', nginx('elsewhere.test/admin', 'x-original-uri: /admin')],
        ['403 no_request', ['x-original-url: https://app.example.com/admin']],
      ],
      traefik: [
        ['403 deny_rule', traefik('/admin', 'x-original-url: https://app.example.com/')],
        ['allow', traefik('/')],
        ['403 no_request', traefik('/', 'x-forwarded-uri: /admin')],
        ['403 no_request', []],
      ],
    })) {
      const server = await Authz.start(t, [policy], [`--proxy=${proxy}`]);
      for (const [expected, headers] of rows)
        t.equal(
          await reasonOf({ headers: [`x-forwarded-for: ${CLIENT}`, ...headers] }, server),
          expected,
          `${proxy}: ${headers}`,
        );
    }
  },
);
