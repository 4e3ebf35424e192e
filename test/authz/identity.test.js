// Tokens and external authorizers, tested by calling `bitfence authz` directly.
import { base64url, SignJWT, UnsecuredJWT } from 'jose';

import { ip } from '../../dist/demo/network.js';
import { until } from '../support/agent.js';
import { Authz } from '../support/authz.js';
import { ISSUER, keySet, newKey, serve, startIssuer, startLogin } from '../support/identity.js';
import t from '../support/isolated-tap.js';
import { requestPolicy } from '../support/objects.js';

ip(undefined, 'link set lo up');

const [CLIENT, BANNED] = ['198.51.100.7', '192.0.2.1'];
const [first, second, rsa] = await Promise.all([
  newKey('first'),
  newKey('second', 'EdDSA'),
  newKey('rsa', 'RS256'),
]);
const app = (spec) => requestPolicy('app', { hosts: ['app.example.com'], ...spec });
const authz = await Authz.start(t, [app({})]);
const apply = (spec, ...more) =>
  authz.expecting(/request policies in force/, () => authz.write([app(spec), ...more]));
const ask = (headers = [], { from = CLIENT, ...options } = {}) =>
  authz.ask([`x-forwarded-for: ${from}`, ...headers], options);
const bearer = (token) => `authorization: Bearer ${token}`;
const local = (more) => ({
  name: 'id',
  issuer: ISSUER,
  audiences: ['shop'],
  localJWKS: { inline: keySet(first, rsa) },
  ...more,
});

async function outcome(...request) {
  const { status, headers } = await ask(...request);
  return [status, headers['x-bitfence-reason']].join(' ').trim();
}

await t.test('a token that fails any check gets 401', async (t) => {
  await apply({ jwt: { providers: [local()] } });
  const [good, now] = [await first.sign(), Math.floor(Date.now() / 1000)];
  const claims = { iss: ISSUER, aud: 'shop' };
  for (const token of [
    good,
    await rsa.sign({ aud: ['other', 'shop'] }),
    await first.sign({ exp: undefined }, { kid: undefined }),
  ])
    t.equal(await outcome([bearer(token)]), '200');
  t.equal(await outcome([], { path: `/?access_token=${good}` }), '200');

  for (const [name, token] of Object.entries({
    expired: await first.sign({ exp: now - 1 }),
    early: await first.sign({ nbf: now + 3600 }),
    'of another issuer': await first.sign({ iss: 'https://other' }),
    'for another audience': await first.sign({ aud: 'other' }),
    'of an unknown key': await second.sign(),
    "under another key's name": await (await newKey('first')).sign(),
    unsigned: new UnsecuredJWT(claims).encode(),
    'signed with the public key as a secret': await new SignJWT(claims)
      .setProtectedHeader({ alg: 'HS256', kid: 'rsa' })
      .sign(base64url.decode(rsa.jwk.n)),
    altered: good.replace(/\.[^.]+\./, `.${base64url.encode(JSON.stringify(claims))}.`),
    garbled: 'a.b.c',
    'with a header that is no object': `${base64url.encode('null')}.e30.a`,
    huge: 'a'.repeat(100_000),
  })) {
    t.match(
      await ask([bearer(token)]),
      {
        status: 401,
        headers: { 'x-bitfence-reason': 'bad_token', 'www-authenticate': /invalid_token/ },
      },
      name,
    );
  }
  t.equal(
    await outcome([bearer(good), bearer('a.b.c')]),
    '401 bad_token',
    'a bad one beside a good one',
  );
  t.equal(await outcome(['authorization: Basic YTpi']), '401 no_token');
  t.notMatch(authz.process.log.join(), good.slice(-20));
});

await t.test('optional tolerates a missing token, and failOpen a bad one', async (t) => {
  for (const [flag, expected] of Object.entries({
    optional: ['200', '401 bad_token'],
    failOpen: ['200', '200'],
  })) {
    await apply({ jwt: { [flag]: true, providers: [local()] } });
    t.same([await outcome(), await outcome([bearer('a.b.c')])], expected, flag);
  }
});

await t.test('claims and scopes count only from the provider that a rule names', async (t) => {
  const secret = base64url.encode('a shared secret of thirty-two bytes');
  const partner = {
    name: 'partner',
    localJWKS: { type: 'ValueRef', valueRef: { kind: 'ConfigMap', name: 'keys' } },
    extractFrom: { cookies: ['token'], headers: [{ name: 'x-token' }] },
  };
  const allow = (jwt) => ({ action: 'Allow', principal: { jwt: { provider: 'id', ...jwt } } });
  await apply(
    {
      jwt: {
        providers: [
          local({
            claimToHeaders: [
              { header: 'x-user', claim: 'user.name' },
              { header: 'x-roles', claim: 'roles' },
            ],
          }),
          partner,
        ],
      },
      authorization: {
        rules: [
          allow({ scopes: ['read', 'write'] }),
          allow({
            claims: [
              { name: 'user.name', values: ['Zoë'] },
              { name: 'roles', valueType: 'StringArray', values: ['admin'] },
            ],
          }),
        ],
      },
    },
    {
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: { name: 'keys' },
      data: { jwks: JSON.stringify({ keys: [{ kty: 'oct', k: secret }] }) },
    },
  );
  for (const [expected, claims] of [
    ['200', { scope: 'write read' }],
    ['200', { scp: ['read', 'write'] }],
    ['403 default_deny', { scope: 'read writer' }],
    ['403 default_deny', { user: { name: 'Zoë' }, roles: 'admin' }],
    ['403 default_deny', { user: { name: ['Zoë'] }, roles: ['admin'] }],
  ]) {
    t.equal(await outcome([bearer(await first.sign(claims))]), expected, JSON.stringify(claims));
  }
  const theirs = await new SignJWT({ scope: 'read write' })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(base64url.decode(secret));
  t.same(
    [await outcome([`cookie: a=b; token=${theirs}`]), await outcome([`x-token: ${theirs}`])],
    ['403 default_deny', '403 default_deny'],
  );
  t.match(
    (await ask([bearer(await first.sign({ user: { name: 'Zoë' }, roles: ['admin'] }))])).headers,
    { 'x-user': 'Zo\xc3\xab', 'x-envoy-auth-headers-to-remove': /^x_user,x-roles,x_roles$/ },
  );
  t.match(
    await ask([bearer(await first.sign({ scope: 'read write', user: { name: 'a\r\nb: c' } }))]),
    { status: 200, headers: { 'x-user': undefined, b: undefined } },
  );
});

await t.test(
  'remote keys are cached, follow a rotation, and survive an outage of their server',
  async (t) => {
    const issuer = await startIssuer(t, first);
    const remote = (remoteJWKS) =>
      apply({
        jwt: { providers: [{ name: 'id', remoteJWKS: { uri: issuer.uri, ...remoteJWKS } }] },
      });
    const [old, next] = [bearer(await first.sign()), bearer(await second.sign())];
    await remote({ failedRefetchDuration: '1h' });
    t.same(
      await Promise.all(Array.from({ length: 20 }, () => outcome([old]))),
      Array(20).fill('200'),
    );
    t.equal(issuer.fetches, 1);
    issuer.keys = [second];
    t.same([await outcome([next]), issuer.fetches], ['200', 2]);
    t.same(
      [await outcome([old]), await outcome([old]), issuer.fetches],
      ['401 bad_token', '401 bad_token', 2],
      'unknown keys cause no flood',
    );

    await remote({
      uri: `${issuer.uri}?again`,
      cacheDuration: '1ms',
      failedRefetchDuration: '1ms',
    });
    t.equal(await outcome([next]), '200');
    issuer.status = 503;
    await until(
      'it has tried again',
      async () => (await outcome([next])) !== '200' || issuer.fetches > 4,
    );
    t.equal(await outcome([next]), '200');
    Object.assign(issuer, { status: 200, keys: [first] });
    await until(
      'the withdrawn key is refused',
      async () => (await outcome([next])) === '401 bad_token',
    );

    await remote({ uri: 'http://127.0.0.1:1/keys' });
    t.equal(await outcome([old]), '401 no_keys');
  },
);

const at = (port, name, more) => ({ name, service: '127.0.0.1', port, ...more });

await t.test(
  'a client that a leading rule denies reaches no token check and no authorizer',
  async (t) => {
    const [issuer, login] = [await startIssuer(t, first), await startLogin(t)];
    const identity = {
      jwt: { providers: [{ name: 'id', remoteJWKS: { uri: issuer.uri } }] },
      authorizers: [at(login.port, 'login')],
    };
    const from = (action, address) => ({ action, principal: { clientCIDRs: [`${address}/32`] } });
    for (const [rules, expected] of [
      [
        [
          from('Log', BANNED),
          from('Deny', BANNED),
          { action: 'Allow', principal: { jwt: { provider: 'id', scopes: ['a'] } } },
        ],
        '403 deny_rule',
      ],
      [[from('Allow', CLIENT)], '403 default_deny'],
    ]) {
      await apply({ ...identity, authorization: { rules } });
      t.equal(await outcome([bearer(await first.sign())], { from: BANNED }), expected);
      t.equal(await outcome(), '401 no_token', 'an Allow skips nothing');
    }
    t.same([issuer.fetches, login.checks], [0, []]);
  },
);

await t.test(
  "an authorizer's headers are forwarded as listed, and a client's copies never",
  async (t) => {
    const login = await startLogin(t);
    const seen = [];
    const audit = await serve(t, ({ headers }, response) =>
      response.end(String(seen.push(headers))),
    );
    const headers = {
      inCheck: {
        include: ['Cookie', 'x-b3-*', '*-id', 'x-auth-request-*'],
        add: {
          'x-return': 'https://%REQ(:authority)%%REQ(x-envoy-original-path?:path)%',
          'x-b3-fixed': 'ours',
        },
      },
      toUpstream: { onAllow: ['x-auth-request-*', 'x-group', 'authorization'] },
      toDownstream: { onAllow: ['set-cookie'], onDeny: ['set-cookie'] },
    };
    await apply({
      authorizers: [
        at(login.port, 'login', {
          pathPrefix: '/check',
          headers,
          operation: { path: { value: '/open', invert: true } },
        }),
        at(audit, 'audit', { headers: { inCheck: { include: ['x-auth-request-*'] } } }),
      ],
      authorization: {
        defaultAction: 'Allow',
        rules: [
          {
            action: 'Deny',
            principal: { headers: [{ name: 'x-auth-request-user', values: ['eve'] }] },
          },
        ],
      },
    });

    const sent = [
      'x-b3-a: 1',
      'x-b3-fixed: theirs',
      'x-request-id: 2',
      'x-other: 3',
      'x-auth-request-user: root',
      'x-auth-request-email: root@example.com',
    ];
    const denied = await ask(sent, { method: 'POST', path: '/a?b' });
    t.match(denied, {
      status: 302,
      body: 'Found',
      headers: { location: /authorize/, 'set-cookie': ['csrf=nonce'], 'x-internal': undefined },
    });
    t.same(login.checks, [
      {
        method: 'POST',
        url: '/check/a?b',
        headers: {
          host: 'app.example.com',
          'x-b3-a': '1',
          'x-b3-fixed': 'ours',
          'x-request-id': '2',
          'x-return': 'https://app.example.com/a?b',
          'content-length': '0',
          connection: 'keep-alive',
        },
      },
    ]);
    t.same(seen, [], 'the first denial ends it');

    t.match(await ask([...sent, 'cookie: session=ada']), {
      status: 200,
      headers: {
        'x-auth-request-user': 'ada',
        'set-cookie': ['seen=1', 'renewed=1'],
        'x-internal': undefined,
        'x-envoy-auth-headers-to-remove': /^x-group,x_group,authorization,x-auth-request-email$/,
      },
    });
    t.match(seen, [
      { 'x-auth-request-user': 'ada', 'x-auth-request-email': undefined, cookie: undefined },
    ]);
    t.equal(
      await outcome([...sent, 'cookie: session=eve']),
      '403 deny_rule',
      "rules see the authorizer's word",
    );
    t.match(
      (await ask(sent, { path: '/open' })).headers['x-envoy-auth-headers-to-remove'],
      'x-auth-request-user',
      'also where it is not asked',
    );
    t.equal((await ask([], { path: '/open/../a' })).status, 302);
  },
);

await t.test('only a timely 200 allows a request, and no failure becomes a 5xx', async (t) => {
  const port = await serve(t, ({ url, socket }, response) => {
    if (url === '/reset') socket.destroy();
    else if (url === '/garbage') socket.end('nonsense\r\n\r\n');
    else if (url === '/stall') response.writeHead(200, { 'content-length': 9 }).write('a');
    else if (url === '/large') response.writeHead(403).end('a'.repeat(2 ** 20));
    else if (url === '/upgrade')
      response.writeHead(101, { upgrade: 'a', connection: 'upgrade' }).end();
    else if (url !== '/hang')
      response
        .writeHead(Number(url.slice(1)), { 'x-envoy-auth-headers-to-remove': 'a', 'x-why': 'b' })
        .end();
  });
  await apply({ authorizers: [at(String(port), 'odd', { timeout: '2m' })] });
  const outcomes = (...paths) =>
    Promise.all(paths.map((path) => outcome([], { path: `/${path}` })));
  t.same(await outcomes(200, 202, 204, 401, 429), [
    '200',
    '403 authorizer_denied',
    '403 authorizer_denied',
    '401 authorizer_denied',
    '429 authorizer_denied',
  ]);
  t.same(
    await outcomes(500, 503, 'reset', 'garbage', 'large', 'upgrade'),
    Array(6).fill('403 authorizer_error'),
  );
  t.match((await ask([], { path: '/403' })).headers, {
    'x-why': 'b',
    'x-envoy-auth-headers-to-remove': undefined,
  });
  await apply({ authorizers: [at(String(port), 'odd', { timeout: '2s' })] });
  t.same(await outcomes('stall', 'hang'), Array(2).fill('403 authorizer_error'));
  await apply({ authorizers: [at(1, 'absent')] });
  t.equal(await outcome(), '403 authorizer_error');
});
