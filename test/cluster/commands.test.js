// The commands that read a cluster, on a real API server: through real proxies, and beside other
// policy engines.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer as createPlainServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect, createServer } from 'node:net';
import { createServer as createTlsRelay } from 'node:tls';

import { BITFENCE } from '../../dist/demo/agent-process.js';
import { ip } from '../../dist/demo/network.js';
import { request } from '../../dist/geo/download/http.js';
import { KeyStore } from '../../dist/request/key-store.js';
import { ApiClient } from '../../dist/source/kube/client.js';
import { until } from '../support/agent.js';
import { yamlOf } from '../support/command.js';
import { keySet, newKey } from '../support/identity.js';
import t from '../support/isolated-tap.js';
import { ListServer } from '../support/list-server.js';
import { geo, node } from '../support/objects.js';
import { API, ControlPlane } from './support/control-plane.js';
import { Daemon } from './support/daemon.js';

/** More addresses of this network namespace, which the server's certificate does not list. */
const ALIASES = ['10.0.0.253', 'fd00::253'];
ip(undefined, 'link set lo up');
for (const address of [API.address, ...ALIASES]) ip(undefined, `address add ${address} dev lo`);
for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) delete process.env[name];

const PASSWORD = 'proxy-password';
const [HTTP, SOCKS] = [
  `http://me:${PASSWORD}@127.0.0.1:3128`,
  `socks5://me:${PASSWORD}@[::1]:1080`,
];
writeFileSync('/run/tinyproxy.conf', `Port 3128\nLogLevel Connect\nBasicAuth me ${PASSWORD}\n`);
const tinyproxy = new Daemon(['tinyproxy', '-d', '-c', '/run/tinyproxy.conf']);
const microsocks = new Daemon(['microsocks', '-i', '::1', '-u', 'me', '-P', PASSWORD]);
const plane = await ControlPlane.start();
const keyPair = {
  cert: readFileSync(plane.caFile),
  key: readFileSync(plane.caFile.replace(/crt$/, 'key')),
};

async function listening(t, server, host = API.address) {
  // A proxy may keep its connection to a hung server long after its client has gone.
  server.on('connection', (socket) => t.teardown(() => socket.destroy()));
  await once(server.listen(0, host).unref(), 'listening');
  t.teardown(() => server.close());
  return `${host}:${server.address().port}`;
}

let files = 0;
function saved(text) {
  writeFileSync(`/run/file-${++files}.yaml`, text);
  return `/run/file-${files}.yaml`;
}

function kubeconfig(cluster = {}, user = {}) {
  const config = JSON.parse(readFileSync(plane.kubeconfig));
  Object.assign(config.clusters[0].cluster, cluster);
  Object.assign(config.users[0].user, user);
  return saved(JSON.stringify(config));
}

async function run(args, variables = []) {
  const command = new Daemon(['env', ...variables, process.execPath, BITFENCE, ...args]);
  return { status: await command.finish(), output: command.output };
}

/**
 * The action's result or error with these environment variables, and the requests that the proxies
 * got meanwhile.
 */
async function withVariables(variables, action) {
  const marks = [tinyproxy, microsocks].map(({ output }) => output.length);
  Object.assign(process.env, variables);
  const result = await action().catch(({ message }) => message);
  for (const name of Object.keys(variables)) delete process.env[name];
  const log = tinyproxy.output.slice(marks[0]) + microsocks.output.slice(marks[1]);
  return [result, ...(log.match(/(CONNECT \S+:|GET |POST |connected to )\S+/g) ?? [])];
}

const askApi = (variables, cluster, idleTimeoutMs = 60_000) =>
  withVariables(variables, async () => {
    const client = await ApiClient.create({ kubeconfig: kubeconfig(cluster) }, idleTimeoutMs);
    return (await client.json({ path: '/api/v1/namespaces' })).kind;
  });

const download = (variables, url, more) =>
  withVariables(variables, async () => {
    const { signal } = new AbortController();
    return String((await request({ url, maxBytes: 100, signal, ...more })).bytes);
  });

await t.test('the API is reached through the proxy that kubectl would use', async (t) => {
  const server = `${API.address}:${API.port}`;
  const [direct, tunnelled] = [['NamespaceList'], ['NamespaceList', `CONNECT ${server}`]];
  t.same(await askApi({ HTTPS_PROXY: HTTP }), tunnelled);
  t.same(await askApi({ https_proxy: HTTP.replace('http://', '') }), tunnelled);
  t.same(await askApi({ HTTP_PROXY: HTTP }), direct);
  t.same(await askApi({ HTTPS_PROXY: HTTP, no_proxy: 'example.com, 10.0.0.0/24' }), direct);
  t.same(await askApi({ HTTPS_PROXY: SOCKS }), ['NamespaceList', `connected to ${server}`]);
  t.same(await askApi({ HTTPS_PROXY: SOCKS, NO_PROXY: '*' }, { 'proxy-url': HTTP }), tunnelled);
  t.same(
    await askApi(
      { HTTPS_PROXY: HTTP },
      { server: `https://[${ALIASES[1]}]:${API.port}`, 'tls-server-name': 'kubernetes' },
    ),
    ['NamespaceList', `CONNECT [${ALIASES[1]}]:${API.port}`],
  );
});

await t.test(
  "a tunnel checks the server's certificate, and names a proxy that fails",
  async (t) => {
    for (const HTTPS_PROXY of [HTTP, SOCKS]) {
      const [refusal] = await askApi(
        { HTTPS_PROXY },
        { server: `https://${ALIASES[0]}:${API.port}` },
      );
      t.match(refusal, /IP: 10.0.0.253 is not in the cert's list/);
      const [wrong] = await askApi({ HTTPS_PROXY: HTTPS_PROXY.replace(PASSWORD, 'wrong-word') });
      t.match(wrong, /^proxy \S+: (it refuses with HTTP 40[17]|Socks5 Authentication failed)$/);
    }
    for (const scheme of ['http', 'socks5']) {
      t.match(await askApi({ HTTPS_PROXY: `${scheme}://127.0.0.1:1` }), [
        /^proxy 127.0.0.1:1: connect ECONNREFUSED/,
      ]);
    }
    const mute = await listening(
      t,
      createServer((socket) => socket.resume()),
    );
    t.same(await askApi({ HTTPS_PROXY: mute }, {}, 200), [`proxy ${mute}: no answer`]);
    t.same(await download({ HTTPS_PROXY: mute }, 'https://lists.test/a', { timeoutMs: 200 }), [
      'https://lists.test/a: no whole answer in 0.2 s',
    ]);
  },
);

await t.test('a hung server is noticed through a proxy, with TLS or without', async (t) => {
  const asked = [];
  const hung = ({ url }) => asked.push(url);
  for (const [scheme, server] of [
    ['https', createTlsServer(keyPair, hung)],
    ['http', createPlainServer(hung)],
  ]) {
    const cluster = { server: `${scheme}://${await listening(t, server)}` };
    for (const proxy of [HTTP, SOCKS]) {
      const [failure] = await askApi({}, { ...cluster, 'proxy-url': proxy }, 5000);
      t.equal(failure, 'no answer for 5 s');
      t.same(asked.splice(0), ['/api/v1/namespaces']);
    }
  }
});

await t.test('a download through a proxy keeps its limits', async (t) => {
  const [server, other] = await Promise.all(
    [API.address, ALIASES[0]].map((host) => ListServer.start(t, host)),
  );
  const url = server.publish('/feed', '192.0.2.0/24');
  t.same(await download({ http_proxy: HTTP }, url), ['192.0.2.0/24', `GET ${url}`]);
  t.match(await download({ HTTP_PROXY: SOCKS }, url), ['192.0.2.0/24', /^connected to/]);
  t.match(await download({ HTTP_PROXY: HTTP }, url, { maxBytes: 5 }), [/the answer is larger/]);
  t.match(await download({ HTTP_PROXY: '127.0.0.1:1' }, url), [/proxy 127.0.0.1:1: connect ECONN/]);
  const echo = createPlainServer(({ headers }, response) =>
    response.end(`${headers.host} ${atob(headers['proxy-authorization'].split(' ')[1])}`),
  );
  const echoing = await listening(t, echo);
  for (const [login, sent] of [
    ['token', 'token:'],
    ['me:50%off', 'me:50%off'],
    ['me:a%23b', 'me:a#b'],
    ['me:caf%E9', 'me:caf\xe9'],
    ['me:café', 'me:caf\xc3\xa9'],
  ])
    t.same(await download({ HTTP_PROXY: `${login}@${echoing}` }, 'http://lists.test/a'), [
      `lists.test ${sent}`,
    ]);

  const location = other.publish('/moved', 'moved');
  server.faults.set('/feed', (response) => response.writeHead(302, { location }).end());
  t.same(
    await download({ HTTP_PROXY: HTTP, NO_PROXY: ALIASES[0] }, url, { authorization: 'word' }),
    ['moved', `GET ${url}`],
    'each hop has its own way',
  );
  t.equal(server.requests.at(-1).headers.authorization, 'word');
  t.notMatch(JSON.stringify(other.requests), /authorization/);
  t.notMatch(JSON.stringify(server.requests), /proxy-authorization/);
});

await t.test("a JWT provider's keys are fetched through the proxy", async (t) => {
  const key = await newKey('one');
  const uri = (await ListServer.start(t, API.address)).publish('/keys', keySet(key));
  const store = new KeyStore(undefined, 'default', new AbortController().signal);
  const source = { uri, cacheMs: 60_000, retryMs: 0 };
  t.same(await withVariables({ HTTP_PROXY: HTTP }, () => store.keysOf(source, 'one')), [
    [key.jwk],
    `GET ${uri}`,
  ]);
});

await t.test('a feed is fetched over TLS, through a proxy that speaks TLS too', async (t) => {
  const feeds = createTlsServer(keyPair, (_, response) => response.end('192.0.2.0/24\n'));
  const host = await listening(t, feeds, '0.0.0.0').then((each) => each.replace('0.0.0.0', ''));
  const relay = createTlsRelay(keyPair, (socket) => {
    const inner = connect(3128, '127.0.0.1');
    for (const each of [socket, inner]) each.on('error', () => {}).unref();
    socket.pipe(inner).pipe(socket);
  });
  const proxy = `https://me:${PASSWORD}@${await listening(t, relay)}`;
  const variables = [
    `HTTPS_PROXY=${proxy}`,
    `HTTP_PROXY=${proxy}`,
    `NODE_EXTRA_CA_CERTS=${plane.caFile}`,
  ];
  const explain = (address, url = `https://${address}${host}/feed`) => {
    const feed = { name: 'feed', url };
    const file = saved(yamlOf([node(1), geo({ feeds: [feed] })]));
    return run(['explain', '-f', file, '--from=192.0.2.1', '--to=node-1', '--port=80'], variables);
  };
  t.match(await explain(API.address), { status: 1, output: /^DENY[^]*192.0.2.0\/24/ });
  t.match(tinyproxy.output, `CONNECT ${API.address}${host}`);
  t.match(await explain(ALIASES[0]), { output: /10.0.0.253 is not in the cert's list/ });

  const url = (await ListServer.start(t, API.address)).publish('/feed', '192.0.2.0/24');
  t.match(await explain(API.address, url), { status: 1, output: /^DENY[^]*192.0.2.0\/24/ });
  t.match(tinyproxy.output, `GET ${url}`, 'plain HTTP is forwarded, not tunnelled');
});

await t.test("check names other engines' policies, if it may list them", async (t) => {
  const check = (...args) => run(['check', '--strict', ...args]);
  const role = { apiGroup: 'rbac.authorization.k8s.io', kind: 'ClusterRole', name: 'reader' };
  const rbac = { apiVersion: `${role.apiGroup}/v1`, metadata: { name: 'reader' } };
  const account = { namespace: 'default', name: 'reader' };
  const apiGroups = ['', 'bitfence.dev', 'geoblocking.kyma-project.io'].concat(
    ['discovery', 'networking', 'policy.networking'].map((name) => `${name}.k8s.io`),
  );
  await plane.apply(
    { apiVersion: 'v1', kind: 'ServiceAccount', metadata: account },
    { ...rbac, kind: role.kind, rules: [{ apiGroups, resources: ['*'], verbs: ['list'] }] },
    {
      ...rbac,
      kind: 'ClusterRoleBinding',
      roleRef: role,
      subjects: [{ kind: 'ServiceAccount', ...account }],
    },
  );
  const token = await plane.tokenOf('default', 'reader');
  const [admin, reader] = [{}, { token }].map((user) => `--kubeconfig=${kubeconfig({}, user)}`);
  const CLEAN = '0 errors and 0 warnings; 0 policies are valid.\n';
  t.same(await check(reader), { status: 0, output: CLEAN });

  for (const [apiVersion, kind, namespace] of [
    ['cilium.io/v2', 'CiliumNetworkPolicy', 'default'],
    ['cilium.io/v2', 'CiliumClusterwideNetworkPolicy'],
    ['crd.projectcalico.org/v1', 'NetworkPolicy', 'default'],
    ['projectcalico.org/v3', 'NetworkPolicy', 'default'],
    ['projectcalico.org/v3', 'GlobalNetworkPolicy'],
  ]) {
    const [group, name] = apiVersion.split('/');
    const plural = kind.toLowerCase().replace(/y$/, 'ies');
    const schema = { openAPIV3Schema: { type: 'object' } };
    await plane.apply({
      apiVersion: 'apiextensions.k8s.io/v1',
      kind: 'CustomResourceDefinition',
      metadata: { name: `${plural}.${group}` },
      spec: {
        group,
        names: { kind, plural },
        scope: namespace ? 'Namespaced' : 'Cluster',
        versions: [{ name, served: true, storage: true, schema }],
      },
    });
    const path = `/apis/${apiVersion}/${plural}`;
    await until(path, async () => (await plane.send('GET', path)).status === 200);
    await plane.apply({ apiVersion, kind, metadata: { namespace, name: 'deny' } });
  }

  const { status, output } = await check(admin, '-o', 'json');
  t.equal(status, 1);
  t.same(
    JSON.parse(output).findings.map(({ code, object }) => `${code} ${object}`),
    [
      'foreign-policy CiliumClusterwideNetworkPolicy deny',
      'foreign-policy CiliumNetworkPolicy default/deny',
      'foreign-policy GlobalNetworkPolicy deny',
      'foreign-policy NetworkPolicy default/deny',
    ],
  );
  t.match(output, 'NetworkPolicy of crd.projectcalico.org/v1 is not enforced');
  t.same(await check(admin, '--ignore=foreign-policy'), { status: 0, output: CLEAN });
  t.match(await check(reader), {
    status: 0,
    output: /ciliumnetworkpolicies of cilium.io\/v2 are not checked: you may not list them/,
  });
});
