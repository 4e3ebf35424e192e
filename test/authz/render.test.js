// `bitfence render istio`, checked against Istio's own API definitions.
import { spawnSync } from 'node:child_process';

import t from 'tap';
import { parseAllDocuments, stringify } from 'yaml';

import { EXAMPLES } from '../../dist/demo/scenario.js';
import { tool } from '../cluster/support/daemon.js';
import { istiod } from '../cluster/support/istio.js';
import { bitfence } from '../support/agent.js';
import { service } from '../support/objects.js';

const HOST = 'oauth2-proxy.oauth2-proxy.svc.cluster.local';
const REDIRECT = {
  'x-auth-request-redirect': 'https://%REQ(:authority)%%REQ(x-envoy-original-path?:path)%',
};
const UPSTREAM = [
  'authorization',
  'path',
  'x-auth-request-user',
  'x-auth-request-email',
  'x-auth-request-access-token',
];
const LOGIN = { name: 'oauth2-proxy', service: HOST, port: '4180' };

const kyma = (group, kind, name, spec, namespace) => ({
  apiVersion: group.replace('/', '.kyma-project.io/'),
  kind,
  metadata: { name, namespace },
  spec,
});
const istio = (authorizers, more) =>
  kyma('operator/v1alpha2', 'Istio', 'default', { config: { authorizers, ...more } });
const today = (rules, name = 'api') =>
  kyma(
    'gateway/v2',
    'APIRule',
    name,
    { hosts: ['api'], service: { name: 'api', port: 80 }, rules },
    'shop',
  );
const guarded = (path, methods, ...authorizers) => ({ path, methods, extAuth: { authorizers } });
const run = (objects, ...flags) =>
  bitfence(['render', 'istio', '-f', '-', ...flags], {
    input: objects.map((each) => stringify(each)).join('---\n'),
  });
const istioReads = (input) => spawnSync(tool('istio-check'), { input, encoding: 'utf8' });

/** The rendered objects, after checking that they pass through Istio's types unchanged. */
function rendered(t, { stdout, stderr, status }) {
  t.equal(status, 0, stderr);
  const { meshConfig, objects } = JSON.parse(stdout);
  const held = istioReads(stdout);
  t.same(JSON.parse(held.stdout || JSON.stringify(held.stderr)), [
    meshConfig,
    ...objects.map(({ spec }) => spec),
  ]);
  return { meshConfig, objects };
}

t.test('the check refuses what Istio does not define', async (t) => {
  t.match(
    istioReads(
      JSON.stringify({
        meshConfig: { extensionProviders: [{ envoyExtAuthzHttp: { header: [] } }] },
      }),
    ),
    { status: 1, stderr: /unknown field "header"/ },
  );
});

t.test("the example of Kyma's design gives the objects that it shows", async (t) => {
  const headers = {
    inCheck: { include: ['authorization', 'cookie'], add: REDIRECT },
    toUpstream: { onAllow: UPSTREAM },
    toDownstream: { onAllow: ['set-cookie'], onDeny: ['content-type', 'set-cookie'] },
  };
  const input = [
    {
      ...istio([{ ...LOGIN, headers }], { numTrustedProxies: 1 }),
      apiVersion: 'operator.kyma-project.io/v1alpha1',
    },
    kyma('gateway/v1beta1', 'APIRule', 'httpbin', {
      host: 'httpbin.example.com',
      service: { name: 'httpbin', port: 8000 },
      rules: [
        {
          path: '/ip',
          methods: ['GET'],
          accessStrategies: [{ handler: 'extern', config: { authorizerName: 'oauth2-proxy' } }],
        },
      ],
    }),
  ];
  const { meshConfig, objects } = rendered(t, run(input, '-o', 'json'));
  t.same(meshConfig.defaultConfig, { gatewayTopology: { numTrustedProxies: 1 } });
  t.same(meshConfig.extensionProviders[0], {
    name: 'oauth2-proxy',
    envoyExtAuthzHttp: {
      service: HOST,
      port: 4180,
      includeRequestHeadersInCheck: ['authorization', 'cookie'],
      includeAdditionalHeadersInCheck: REDIRECT,
      headersToUpstreamOnAllow: UPSTREAM,
      headersToDownstreamOnAllow: ['set-cookie'],
      headersToDownstreamOnDeny: ['content-type', 'set-cookie'],
    },
  });
  t.match(objects[1].metadata.name, /^httpbin-\w{5}$/);
  t.same(objects, [
    {
      apiVersion: 'networking.istio.io/v1beta1',
      kind: 'ServiceEntry',
      metadata: { name: 'oauth2-proxy', namespace: 'oauth2-proxy' },
      spec: {
        hosts: [HOST],
        ports: [{ name: 'http', number: 4180, protocol: 'http' }],
        resolution: 'STATIC',
      },
    },
    {
      apiVersion: 'security.istio.io/v1',
      kind: 'AuthorizationPolicy',
      metadata: { name: objects[1].metadata.name },
      spec: {
        action: 'CUSTOM',
        provider: { name: 'oauth2-proxy' },
        rules: [{ to: [{ operation: { methods: ['GET'], paths: ['/ip'] } }] }],
        selector: { matchLabels: { app: 'httpbin' } },
      },
    },
  ]);
  t.same(
    parseAllDocuments(run(input).stdout).map((each) => each.toJS()),
    [{ meshConfig }, ...objects],
    'and so as YAML',
  );
  t.same(
    parseAllDocuments(run(input, '--only', 'objects').stdout).map((each) => each.toJS()),
    objects,
  );
});

t.test("in today's APIRule an earlier rule wins, for its own methods", async (t) => {
  const input = [
    istio([
      {
        name: 'login',
        service: 'auth/login.example.com',
        port: 80,
        timeout: '500ms',
        pathPrefix: '/check',
      },
    ]),
    service('shop/api', [], [], { selector: { role: 'api' } }),
    today([
      { path: '/a/health', methods: ['GET'], noAuth: true },
      { path: '/b', methods: ['GET'], noAuth: true },
      guarded('/a/{**}', ['GET', 'PUT'], 'login'),
    ]),
  ];
  const { meshConfig, objects } = rendered(t, run(input, '-o', 'json'));
  t.match(meshConfig.extensionProviders[0].envoyExtAuthzHttp, {
    timeout: '0.500s',
    pathPrefix: '/check',
  });
  t.match(objects[0], {
    metadata: { namespace: 'auth' },
    spec: { hosts: ['login.example.com'], resolution: 'DNS' },
  });
  t.match(objects[1], {
    metadata: { namespace: 'shop' },
    spec: { selector: { matchLabels: { role: 'api' } } },
  });
  t.same(objects[1].spec.rules, [
    { to: [{ operation: { methods: ['GET'], paths: ['/a/{**}'], notPaths: ['/a/health'] } }] },
    { to: [{ operation: { methods: ['PUT'], paths: ['/a/{**}'] } }] },
  ]);
});

t.test("bitfence's own provider has the headers that its policies need", async (t) => {
  const { meshConfig } = rendered(
    t,
    bitfence(['render', 'istio', '-f', EXAMPLES, '-n', 'edge', '-o', 'json']),
  );
  t.same(meshConfig.extensionProviders, [
    {
      name: 'ip-auth',
      envoyExtAuthzHttp: {
        service: 'ip-auth.edge.svc.cluster.local',
        port: 8000,
        timeout: '10s',
        includeRequestHeadersInCheck: [
          'x-envoy-external-address',
          'x-forwarded-for',
          'authorization',
          'cookie',
          'x-auth-request-*',
          'x_auth_request_*',
        ],
        headersToUpstreamOnAllow: ['x-auth-request-*', 'x-staff'],
        headersToDownstreamOnAllow: ['set-cookie'],
      },
    },
  ]);
});

t.test(
  'a configuration that Istio would answer with 403 is reported, and nothing is printed',
  async (t) => {
    const two = istio([LOGIN, { ...LOGIN, name: 'other' }]);
    const meshWide = {
      apiVersion: 'security.istio.io/v1',
      kind: 'AuthorizationPolicy',
      metadata: { name: 'all', namespace: 'istio-system' },
      spec: { action: 'CUSTOM', provider: { name: 'other' }, rules: [{}] },
    };
    const login = today([guarded('/a', ['GET'], 'oauth2-proxy')]);
    t.match(run([two, meshWide, login, istiod('true')]), { status: 0 }, 'istiod may allow two');
    const older = kyma('gateway/v1beta1', 'APIRule', 'old', {
      service: { name: 'a' },
      rules: [
        {
          path: '/(a|b)',
          accessStrategies: [{ handler: 'extern', config: { authorizerName: 'other' } }],
        },
      ],
    });
    for (const [input, stderr] of [
      [
        [istio([LOGIN, LOGIN])],
        /:\d+: spec.config.authorizers\[1\].name: "oauth2-proxy" is a duplicate/,
      ],
      [
        [two, today([guarded('/', ['GET'], 'oauth')])],
        /extAuth.authorizers\[0\]: "oauth" is an unknown authorizer; there are oauth2-proxy, other/,
      ],
      [
        [two, login, today([guarded('/b', ['GET'], 'other')], 'more')],
        /"oauth2-proxy" of APIRule api and "other" of APIRule more are two providers on one workload/,
      ],
      [
        [two, meshWide, login],
        /"other" of AuthorizationPolicy all and "oauth2-proxy" of APIRule api/,
      ],
      [[two, meshWide, login, istiod('false')], /unless istiod's Deployment sets PILOT_ENABLE/],
      [[two, meshWide, login, istiod('true'), istiod('', 'istiod-old')], /two providers/],
      [[two, older], /rules\[0\].path: "\/\(a\|b\)" is no path/],
      [
        [two, today([{ path: '/', methods: ['GET'], extauth: {} }])],
        /rules\[0\].extauth: unknown field/,
      ],
    ]) {
      t.match(run(input), { status: 2, stdout: /^$/, stderr });
    }
  },
);

t.test('a token check that is not rendered gets a warning', async (t) => {
  const rules = [{ path: '/', accessStrategies: [{ handler: 'jwt' }] }];
  const input = [
    kyma('gateway/v1beta1', 'APIRule', 'old', { rules }),
    today([{ path: '/', methods: ['GET'], jwt: {} }]),
  ];
  t.match(run(input), {
    status: 0,
    stderr: /accessStrategies\[0\]: is not rendered.*\n.*jwt: is not rendered/,
  });
});
