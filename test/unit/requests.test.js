// Paths, hosts, client addresses and the text of a RequestPolicy.
import { posix } from 'node:path';

import fc from 'fast-check';
import t from 'tap';

import { clientAddress } from '../../dist/authz/client-address.js';
import { EXAMPLES } from '../../dist/demo/scenario.js';
import { formatProblem } from '../../dist/errors/problem.js';
import { readApiObject } from '../../dist/model/store/api-store.js';
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { formatWords, parseAddress } from '../../dist/net/address.js';
import { setOfTexts } from '../../dist/net/address-set.js';
import { wordsOf } from '../../dist/net/address-words.js';
import { canonicalHost, findByHost } from '../../dist/net/hostname.js';
import { pathVariantsOf } from '../../dist/net/http-path.js';
import { parsePrefix } from '../../dist/net/prefix.js';
import { lastCertificate } from '../../dist/request/certificate.js';
import { RuleIndex } from '../../dist/request/rule-index.js';
import { parseDocuments } from '../../dist/source/manifests/documents.js';
import { bitfence } from '../support/agent.js';
import { keySet, newKey } from '../support/identity.js';
import { requestPolicy } from '../support/objects.js';
import { inCidr } from '../support/reference.js';
import { anyFlow, BLOCKS } from '../support/scenarios.js';

t.test("a path's variants include those of common servers", async (t) => {
  const piece = fc.constantFrom(
    '/',
    '/',
    '/',
    'a',
    'b',
    '.',
    '..',
    '%2e',
    '%2F',
    '%61',
    ';x',
    '\\',
    '%5c',
  );
  const merged = (path) => path.replace(/\/+/g, '/');
  const servers = [
    (path) => path.replaceAll('%61', 'a').replaceAll('%2e', '.').replaceAll('%5c', '%5C'),
    (path) =>
      new URL(
        `http://host${path.replaceAll('%61', 'a').replaceAll('%2e', '.')}`,
      ).pathname.replaceAll('%5c', '%5C'),
    (path) => posix.normalize(decodeURIComponent(path)),
    (path) =>
      posix.normalize(
        decodeURIComponent(new URL(`http://host${path.replaceAll('%2e', '.')}`).pathname),
      ),
    (path) =>
      posix.normalize(
        decodeURIComponent(path)
          .replaceAll('\\', '/')
          .replace(/;[^/]*/g, ''),
      ),
  ];
  const bare = (path) => merged(path).replace(/(.)\/$/, '$1');
  const property = fc.property(fc.array(piece, { maxLength: 10 }), (pieces) => {
    const path = `/${pieces.join('')}`;
    // A path that has too many variants is denied.
    const variants = pathVariantsOf(path)?.map(bare);
    return !variants || servers.every((read) => variants.includes(bare(read(path))));
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 3000 }));
  t.same(
    ['*', 'admin', '/a%', '/a%zz', '/a%00', '/a b'].map(pathVariantsOf),
    Array(6).fill(undefined),
  );
  t.same(pathVariantsOf('/caf\xc3%a9'), ['/caf%C3%A9']);
});

t.test('hosts', async (t) => {
  t.same(
    ['App.Example.COM.:443', '[2001:DB8:0::1]:80', 'a@b', 'a..b', 'a%2eb', 'a, b', ''].map(
      canonicalHost,
    ),
    ['app.example.com', '[2001:db8::1]', ...Array(5).fill(undefined)],
  );
  const entries = new Map(['a.b.c', '*.b.c', '*.c'].map((host) => [host, host]));
  t.same(
    ['a.b.c', 'x.a.b.c', 'b.c', 'c', 'xc'].map((host) => findByHost(entries, host)),
    ['a.b.c', '*.b.c', '*.c', undefined, undefined],
  );
});

t.test('the client is found by going back through the trusted hops, and no further', async (t) => {
  const [CLIENT, FORGED, FIRST, SECOND] = [
    '192.0.2.1',
    '203.0.113.9',
    '198.51.100.1',
    '198.51.100.2',
  ];
  const ranges = { ranges: setOfTexts(['198.51.100.0/24']) };
  const chain = (text, more) => ({ 'x-forwarded-for': text, ...more });
  const external = (address) => ({ 'x-envoy-external-address': address });
  for (const [name, proxy, trust, headers, expected = CLIENT] of [
    [
      "Envoy's own header",
      'envoy',
      undefined,
      chain(`${FORGED}, ${CLIENT},${FIRST}`, external(CLIENT)),
    ],
    ['its peer, without that', 'envoy', undefined, chain(`${FORGED}, ${CLIENT}`)],
    [
      'a private peer, whose header Envoy keeps',
      'envoy',
      undefined,
      chain('10.0.0.9', external(FORGED)),
      '10.0.0.9',
    ],
    [
      'two hops, with the peer appended',
      'envoy',
      { hops: 2 },
      chain(`${FORGED}, ${CLIENT}, ${FIRST},${SECOND}`),
    ],
    [
      'two hops, as received, count as one',
      'envoy',
      { hops: 1 },
      chain(`${FORGED}, ${CLIENT}, ${FIRST}`, external(FORGED)),
    ],
    ['too few hops', 'envoy', { hops: 2 }, chain(`${FORGED}, ${CLIENT}`)],
    ['ranges', 'traefik', ranges, chain(`${FORGED}, ${CLIENT}:443, ${FIRST}, ${SECOND}`)],
    [
      'ranges, with a hop that is no address',
      'traefik',
      ranges,
      chain(`${FORGED}, unknown, ${FIRST}`),
      null,
    ],
    ['nginx', 'nginx', undefined, chain(FORGED, { 'x-real-ip': CLIENT, ...external(FORGED) })],
    ['Traefik', 'traefik', undefined, chain(CLIENT, { 'x-real-ip': FORGED, ...external(FORGED) })],
    ['two of what Envoy sets once', 'envoy', undefined, external(`${FORGED}, ${CLIENT}`), null],
  ]) {
    const words = clientAddress(proxy, trust, headers);
    t.equal(words ? formatWords(words) : null, expected, name);
  }
});

t.test("the rule index gives exactly the rules that a client's address can match", async (t) => {
  const cidrs = fc.subarray(Object.entries(BLOCKS).flat(2), { minLength: 1, maxLength: 3 });
  const clients = fc.sample(anyFlow, { seed: 3, numRuns: 100 }).map(({ from }) => from);
  const property = fc.property(fc.array(fc.option(cidrs, { nil: undefined })), (rules) => {
    const ruleIndex = new RuleIndex(
      rules.map((texts) => ({ principal: { clientCIDRs: texts?.map(parsePrefix) } })),
    );
    return clients.every((client) => {
      const expected = [...rules.keys()].filter(
        (n) => rules[n]?.some((cidr) => inCidr(client, cidr)) ?? true,
      );
      return ruleIndex.of(wordsOf(parseAddress(client))).join() === expected.join();
    });
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 3, numRuns: 100 }));
});

t.test("only the nearest proxy's certificate counts", async (t) => {
  const header =
    'URI=spiffe://far,By=x;Subject="CN=a\\",URI=spiffe://forged;b";uri=spiffe://near;DNS=A;DNS=b';
  t.same(Object.fromEntries(lastCertificate(header)), {
    by: ['x'],
    subject: ['CN=a",URI=spiffe://forged;b'],
    uri: ['spiffe://near'],
    dns: ['a', 'b'],
  });
  t.same(['', 'URI', 'URI="a', 'URI=a,'].map(lastCertificate), Array(4).fill(undefined));
});

t.test(
  'a rule that is unsupported, or would match more than was meant, is refused by name',
  async (t) => {
    const anyone = { clientCIDRs: ['0.0.0.0/0'] };
    const ruled = (rule) => ({
      authorization: { rules: [{ action: 'Allow', principal: anyone, ...rule }] },
    });
    const path = (type, value) => ruled({ operation: { path: { type, value } } });
    const provider = (fields) => ({ jwt: { providers: [{ name: 'a', ...fields }] } });
    const login = { name: 'a', service: 'login', port: 80 };
    for (const [spec, message] of [
      [ruled({ cel: 'true' }), 'rules[0].cel: is not supported'],
      [ruled({ principal: undefined }), 'rules[0].principal: is required'],
      [ruled({ principal: {} }), 'rules[0].principal: is empty'],
      [ruled({ principal: { ...anyone, headers: null } }), 'principal.headers: expected a list'],
      [ruled({ principal: { clientCIDR: [] } }), 'principal.clientCIDR: unknown field'],
      [
        ruled({ principal: { clientIPGeoLocations: [{ country: 'DE', city: 'Bonn' }] } }),
        '[0].city: is not supported',
      ],
      [
        ruled({ principal: { jwt: { provider: 'b', scopes: ['a'] } } }),
        'jwt.provider: "b" is not in spec.jwt.providers',
      ],
      [ruled({ operation: { methods: [] } }), 'methods: is empty'],
      [path('RegularExpression', '(a)\\1'), 'is not an RE2 expression'],
      [path('RegularExpression', '(a{1,50}){1,19}(b{1,50}){1,19}'), 'compiles to more than'],
      [path('PathPrefix', 'admin'), 'does not start with /'],
      [path('PathPrefix', '/admin/*'), 'has a wildcard'],
      [provider({}), 'needs exactly one of remoteJWKS and localJWKS'],
      [
        provider({ remoteJWKS: { uri: 'https://a', backendRefs: [] } }),
        'backendRefs: is not supported',
      ],
      [provider({ localJWKS: { inline: '{"keys":[]}' } }), 'inline: is not a JWKS'],
      [
        provider({
          remoteJWKS: { uri: 'https://a' },
          claimToHeaders: [{ header: 'Host', claim: 'a' }],
        }),
        'not a header that can be set',
      ],
      [{ jwt: { providers: null } }, 'jwt.providers: expected a list'],
      [{ authorization: null }, 'spec.authorization: expected a map'],
      [{ authorizers: [login, login] }, 'authorizers[1].name: "a" is a duplicate'],
      [{ authorizers: [{ ...login, service: 'http://login' }] }, 'without a scheme or a port'],
      [
        { authorizers: [{ ...login, headers: { inCheck: { add: { a: '%START_TIME%' } } } }] },
        '"%START_TIME%" is not supported',
      ],
      [{ hosts: ['app.example.com:443'] }, 'hosts[0]: "app.example.com:443" is not a host name'],
    ]) {
      const store = new ManifestStore();
      store.apply([
        parseDocuments(
          'policy.json',
          JSON.stringify(requestPolicy('a', { hosts: ['a'], ...spec })),
        ),
      ]);
      t.match(store.problems.map(formatProblem).join('\n'), message, message);
    }
  },
);

t.test(
  'a stored policy that cannot be read keeps its last good spec, or closes its hosts',
  async (t) => {
    const value = requestPolicy('a', { hosts: ['A.example', 'b:1'], authorizaton: {} });
    const read = (status) =>
      readApiObject({ key: 'RequestPolicy a', value: { ...value, status } }).object;
    t.match(read(), { hosts: ['a.example'], authorization: { defaultAction: 'deny' } });
    t.match(read({ lastGoodSpec: { hosts: ['old'] } }), {
      hosts: ['old'],
      authorization: undefined,
    });
  },
);

t.test('explain takes a request', async (t) => {
  const ask = (from, path, ...flags) =>
    bitfence(
      ['explain', '-f', '.', '--from', from, '--url', `https://app.example.com${path}`, ...flags],
      { cwd: EXAMPLES },
    );
  t.match(ask('198.51.100.7', '/x/../admin'), {
    status: 1,
    stdout:
      /denied by .*\(nobody-else\) \(request-policy.yaml:38\)\n {2}the path can be read as \/admin\n[^]*its principal.jwt does not match/,
  });
  t.match(ask('198.51.100.7', '/account'), {
    status: 0,
    stdout: /the authorizer login must consent first/,
  });
  t.match(JSON.parse(ask('192.0.2.9', '/', '-o', 'json').stdout), {
    verdict: 'deny',
    status: 403,
    reason: 'geo_blocked',
  });
  t.match(ask('198.51.100.7', '/', '-H', 'no colon'), { status: 2, stderr: /--header: number 1/ });

  const key = await newKey('one');
  const policy = requestPolicy('api', {
    hosts: ['api'],
    jwt: { providers: [{ name: 'id', localJWKS: { inline: keySet(key) } }] },
    authorization: {
      rules: [
        {
          action: 'Allow',
          operation: { methods: ['PUT'] },
          principal: { jwt: { provider: 'id', scopes: ['write'] } },
        },
      ],
    },
  });
  const token = await key.sign({ scope: 'read write' });
  const api = (...flags) =>
    bitfence(['explain', '-f', '-', '--url', 'http://api/', '-o', 'json', ...flags], {
      input: JSON.stringify(policy),
    }).stdout;
  const allowed = api('--method', 'PUT', '--header', `Authorization: Bearer ${token}`);
  t.match(JSON.parse(allowed), {
    verdict: 'allow',
    rule: { name: 'RequestPolicy api authorization.rules[0]' },
  });
  t.notMatch(allowed, token);
  t.match(JSON.parse(api()), { status: 401, reason: 'no_token' });
});
