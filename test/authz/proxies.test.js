// Real Envoy, nginx and Traefik, configured as in deploy/proxies/ and in the manual, in front of
// the authorizer.
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';

import { parse, parseAllDocuments } from 'yaml';

import { addAddress, ip } from '../../dist/demo/network.js';
import { Daemon, inProject, tool } from '../cluster/support/daemon.js';
import { until } from '../support/agent.js';
import { ask, Authz } from '../support/authz.js';
import { newKey, serve, startIssuer, startLogin } from '../support/identity.js';
import t from '../support/isolated-tap.js';
import { geo, geoBlocking } from '../support/objects.js';

const [BAD, GOOD, BALANCER] = ['192.0.2.9', '203.0.113.5', '198.51.100.1'];
const [BAD6, GOOD6] = ['2001:db8::9', '2001:db9::5'];
const [OFFICE, SCRAPER] = ['198.51.100.130', '203.0.113.200'];
const [FRONT, BACKEND] = [8080, 8081];
ip(
  undefined,
  'link set lo up',
  ...[BAD, GOOD, BALANCER, BAD6, GOOD6, OFFICE, SCRAPER].map((address) =>
    addAddress(address, 'lo'),
  ),
);

/** The headers of each request that reached the application. */
const appRequests = [];
await serve(
  t,
  ({ headers }, response) => {
    appRequests.push(headers);
    response.end('the application');
  },
  BACKEND,
);

const [{ spec }, configMap] = geoBlocking({
  block: ['192.0.2.0/24', '198.51.100.0/25', '2001:db8::/32'],
});
const OBJECTS = [geo({ ...spec, trustedProxies: [BALANCER] }), configMap];

const RENEWED = ['_oauth2_proxy=1', 'seen=1'];

const read = (path) => readFileSync(inProject(path), 'utf8');

/** The YAML blocks under a heading of the manual. */
function examplesUnder(heading) {
  const section = read('docs/reference/authorizer.md')
    .split(/^#{2,} /m)
    .find((each) => each.startsWith(`${heading}\n`));
  return [...section.matchAll(/^```yaml\n(.*?)^```/gms)].map(([, block]) => block);
}

/** A folder with these files. */
function folderOf(files) {
  const folder = mkdtempSync('/run/proxy-');
  for (const [name, text] of Object.entries(files)) writeFileSync(`${folder}/${name}`, text);
  return folder;
}

const envoy = (config) => [
  tool('envoy'),
  '--disable-hot-restart',
  '--concurrency',
  '1',
  '-c',
  config,
];

const [securityPolicy, grant] = parseAllDocuments(examplesUnder('Envoy Gateway')[0]).map((each) =>
  each.toJS(),
);

/**
 * Envoy Gateway turns each header name in the policy's two lists into an exact match. The policy
 * has no third list.
 */
function asEnvoyGateway({ headersToExtAuth, http }) {
  const config = parse(read('deploy/proxies/envoy.yaml'));
  const [{ filters }] = config.static_resources.listeners[0].filter_chains;
  const check = filters[0].typed_config.http_filters[0].typed_config;
  const matching = (names) => ({ patterns: names.map((exact) => ({ exact, ignore_case: true })) });
  check.allowed_headers = matching(headersToExtAuth);
  check.http_service.authorization_response = {
    allowed_upstream_headers: matching(http.headersToBackend),
  };
  return envoy(`${folderOf({ 'envoy.json': JSON.stringify(config) })}/envoy.json`);
}

function traefik(example, ...flags) {
  const http = {
    routers: {
      app: { rule: 'Host(`app.example.com`)', middlewares: ['bitfence'], service: 'app' },
    },
    services: { app: { loadBalancer: { servers: [{ url: `http://127.0.0.1:${BACKEND}` }] } } },
  };
  const folder = folderOf({ 'recipe.yaml': example, 'app.yaml': JSON.stringify({ http }) });
  return [
    tool('traefik'),
    '--global.checkNewVersion=false',
    `--entryPoints.web.address=:${FRONT}`,
    `--providers.file.directory=${folder}`,
    ...flags,
  ];
}

const [direct, balanced] = examplesUnder('Traefik');
/**
 * `renews` and `denies` are the numbers of cookies that reach the client from an allow response and
 * from a deny response.
 */
const PROXIES = {
  Envoy: { flags: ['--proxy=envoy'], command: envoy(inProject('deploy/proxies/envoy.yaml')) },
  "Envoy, with Envoy Gateway's lists": {
    flags: ['--proxy=envoy'],
    command: asEnvoyGateway(securityPolicy.spec.extAuth),
    renews: 0,
  },
  nginx: {
    flags: ['--proxy=nginx'],
    command: [
      ...[tool('nginx'), '-p', folderOf({}), '-e', 'stderr'],
      ...['-c', inProject('deploy/proxies/nginx.conf'), '-g', 'daemon off; master_process off;'],
    ],
    renews: 1,
    denies: 1,
  },
  Traefik: { flags: ['--proxy=traefik'], command: traefik(direct), renews: 1, seesOnlyPeer: true },
  'Traefik behind a balancer': {
    flags: ['--proxy=traefik', `--trusted-proxy=${BALANCER}/32`],
    command: traefik(balanced, `--entryPoints.web.forwardedHeaders.trustedIPs=${BALANCER}`),
    renews: 1,
  },
};

const from = (localAddress, headers, options) =>
  ask(FRONT, headers, {
    localAddress,
    host: localAddress.includes(':') ? '::1' : '127.0.0.1',
    ...options,
  });

/** examples/request-policy.yaml, with this test's own issuer and login. */
async function checkExample(t, authz, { renews, denies }) {
  const key = await newKey('one');
  const [issuer, login] = [await startIssuer(t, key), await startLogin(t, RENEWED)];
  const policy = parse(read('examples/request-policy.yaml'));
  policy.spec.hosts = ['app.example.com'];
  policy.spec.jwt.providers[0].remoteJWKS.uri = issuer.uri;
  Object.assign(policy.spec.authorizers[0], { service: '127.0.0.1', port: login.port });
  await authz.expecting(/request policies in force/, () => authz.write([...OBJECTS, policy]));

  const [admin, clerk] = await Promise.all(
    ['admin', 'clerk'].map(
      async (role) => `authorization: Bearer ${await key.sign({ roles: [role] })}`,
    ),
  );
  const forged = [
    'x-staff: root',
    'x_staff: root',
    'x-auth-request-user: root',
    'x-auth-request-email: root@example.com',
  ];
  const asOffice = ['x-forwarded-for', 'x-envoy-external-address', 'x-real-ip'].map(
    (name) => `${name}: ${OFFICE}`,
  );
  const chain = `x-forwarded-for: ${GOOD}`;
  const identity = () =>
    ['x-staff', 'x-auth-request-user', 'x-auth-request-email'].map(
      (name) => appRequests.at(-1)[name],
    );
  for (const [what, status, client, path, headers] of [
    ['a geoblocked client', 403, BAD, '/account', [admin]],
    ['one that an address rule denies', 403, SCRAPER, '/account', [admin]],
    ['an admin elsewhere', 403, GOOD, '/admin', [admin, ...asOffice]],
    ['a clerk in the office', 403, OFFICE, '/admin', [clerk]],
    ['another spelling', 403, GOOD, '/x/..//%61dmin', ['x-original-url: http://app.example.com/']],
    ['another path by header', 403, BALANCER, '/admin', [chain, 'x-forwarded-uri: /']],
    ['another host by header', 403, BALANCER, '/admin', [chain, 'x-forwarded-host: example.org']],
    ['a bad token', 401, OFFICE, '/admin', [`${admin}x`]],
    ['an admin in the office', 200, OFFICE, '/admin', [admin, ...forged]],
  ]) {
    t.equal((await from(client, headers, { path })).status, status, what);
  }
  t.same(identity(), ['ada', undefined, undefined]);
  t.notOk('x_staff' in appRequests.at(-1));
  t.same(login.checks, [], 'none of them reached the login');
  t.equal((await from(GOOD, forged)).status, 200);
  t.same(identity(), [undefined, undefined, undefined], 'a visitor is nobody');

  const visit = async (path, cookie) => {
    const { status, headers } = await from(GOOD, [...forged, `cookie: ${cookie}`], { path });
    return [
      status,
      headers.location?.replace(/^http:\/\/app.example.com(:\d+)?/, ''),
      headers['set-cookie'] ?? [],
    ];
  };
  t.same(await visit('/account', 'a=b'), [
    302,
    'https://id.example.com/authorize?state=nonce',
    ['csrf=nonce'],
  ]);
  t.same(await visit('/account/callback?state=nonce&code=bob', 'csrf=nonce'), [
    302,
    '/account',
    ['session=bob; HttpOnly', 'csrf=; Max-Age=0'].slice(0, denies),
  ]);
  t.same(await visit('/account', 'session=bob'), [200, undefined, RENEWED.slice(0, renews)]);
  t.same(identity(), [undefined, 'bob', undefined]);
}

await t.test("Envoy Gateway's policy is granted the Service that it names", async (t) => {
  const [{ name, namespace }] = securityPolicy.spec.extAuth.http.backendRefs;
  const [group] = securityPolicy.apiVersion.split('/');
  t.equal(grant.metadata.namespace, namespace);
  t.same(grant.spec, {
    from: [{ group, kind: securityPolicy.kind, namespace: securityPolicy.metadata.namespace }],
    to: [{ group: '', kind: 'Service', name }],
  });
});

for (const [name, { flags, command, seesOnlyPeer, ...cookies }] of Object.entries(PROXIES)) {
  await t.test(name, async (t) => {
    const authz = await Authz.start(t, OBJECTS, [...flags, '--listen=127.0.0.1:8000']);
    const proxy = new Daemon(command);
    t.teardown(() => proxy.stop());
    await until('it serves', async () => {
      proxy.assertRunning();
      return (await from(GOOD).catch(() => ({}))).status === 200;
    });

    const claims = ['x-forwarded-for', 'x-envoy-external-address', 'x-real-ip'].map(
      (header) => `${header}: ${GOOD}`,
    );
    const behindBalancer = [
      ['a blocked one behind a trusted balancer', 403, BALANCER, [`x-forwarded-for: ${BAD}:4711`]],
      [
        'one whose balancer adds a line',
        403,
        BALANCER,
        [`x-forwarded-for: ${GOOD}`, `x-forwarded-for: ${BAD}`],
      ],
      ['another behind the balancer', 200, BALANCER, [`x-forwarded-for: ${GOOD}`]],
    ];
    for (const [what, status, ...request] of [
      ['a blocked client', 403, BAD],
      ['one over IPv6', 403, BAD6],
      ['one that claims another address', 403, BAD, claims],
      ['one that asks for a probe', 403, BAD, [], { path: '/readyz' }],
      ['any other client', 200, GOOD, [], { method: 'POST' }],
      ['another over IPv6', 200, GOOD6],
      ...(seesOnlyPeer ? [] : behindBalancer),
    ]) {
      const answer = await from(...request);
      t.same([answer.status, answer.body === 'the application'], [status, status === 200], what);
    }

    await t.test('geoblocking, address rules, tokens and a login together', (t) =>
      checkExample(t, authz, cookies),
    );

    await authz.stop();
    t.not((await from(GOOD)).body, 'the application', 'nobody passes while the authorizer is down');
  });
}
