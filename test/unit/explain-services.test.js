import t from 'tap';

import { bitfence } from '../support/agent.js';
import {
  addressesOf,
  app,
  geoBlocking,
  isolating,
  node,
  pod,
  service,
  slicesOf,
  tcp,
} from '../support/objects.js';

const web = (containerPort, more) => [{ name: 'web', containerPort, ...more }];
const selecting = (name, n, selector, ...ports) =>
  service(name, [`10.96.0.${n}`, `fd00:96::${n}`], ports, { selector });
const listed = selecting('listed', 4, { app: 'db' }, [80, 8080]);
const OBJECTS = [
  node(1),
  pod('client', addressesOf(2)),
  pod('api', addressesOf(3), {
    labels: { app: 'api', tier: 'back' },
    ports: web(8080, { hostPort: 7001 }),
  }),
  pod('db', addressesOf(4), { labels: { app: 'db', tier: 'back' }, ports: web(9090) }),
  selecting('api', 1, { app: 'api' }, [80, 8080, 30080], [8080, 9090]),
  selecting('both', 2, { tier: 'back' }, [80, 'web']),
  selecting('self', 3, { app: 'client' }, [80, 1]),
  listed,
  ...slicesOf(listed, addressesOf(3)),
  selecting('empty', 5, { app: 'nobody' }, [80, 8080]),
  isolating('client', { ingress: [], egress: [{ to: [app('api')], ports: [tcp(8080)] }] }),
];

const ask = (to, port, ...flags) =>
  bitfence(
    ['explain', '-f', '-', '--from', 'default/client', '--to', to, '--port', port, ...flags],
    { input: JSON.stringify(OBJECTS) },
  );

for (const [name, to, port, verdict, backends] of [
  [
    'a Service is evaluated with its target port',
    'default/service/api',
    80,
    'allow',
    ['10.244.1.3:8080 allow'],
  ],
  ['and not by its own', 'default/service/api', 8080, 'deny', ['10.244.1.3:9090 deny']],
  [
    'a Service address leads to backends of its family',
    'fd00:96::1',
    80,
    'allow',
    ['fd00:244:1::3:8080 allow'],
  ],
  [
    'one denied backend denies the Service',
    'default/service/both',
    80,
    'deny',
    ['10.244.1.3:8080 allow', '10.244.1.4:9090 deny'],
  ],
  ['a pod reaches itself', 'default/service/self', 80, 'allow', ['10.244.1.2:1 allow']],
  [
    'slices take precedence over the selector',
    'default/service/listed',
    80,
    'allow',
    ['10.244.1.3:8080 allow'],
  ],
  ['a node port', 'node-1', 30080, 'allow', ['10.244.1.3:8080 allow']],
  ['a host port', '10.0.0.1', 7001, 'allow', ['10.244.1.3:8080 allow']],
  ['nothing is reached without a backend', 'default/service/empty', 80, 'deny', []],
]) {
  t.test(name, async (t) => {
    const { status, stdout } = ask(to, `${port}`, '-o', 'json');
    const answer = JSON.parse(stdout);
    t.same(
      [
        status,
        answer.verdict,
        answer.backends.map(({ to, port, verdict }) => `${to.address}:${port} ${verdict}`),
      ],
      [verdict === 'allow' ? 0 : 1, verdict, backends],
    );
  });
}

t.test('a port that the Service lacks is an error that lists those it has', async (t) => {
  t.match(ask('default/service/both', '81'), {
    status: 2,
    stderr: /Service default\/both has no such port; it has 80\/tcp, 80\/udp/,
  });
});

t.test('geoblocking applies to a node port whose backend is outside the cluster', async (t) => {
  const relay = service('relay', ['10.96.0.9'], [[80, 8080, 30090]]);
  const objects = [
    node(1),
    relay,
    ...slicesOf(relay, ['203.0.113.5']),
    ...geoBlocking({ block: ['192.0.2.0/24'] }),
  ];
  const from = (client) =>
    bitfence(['explain', '-f', '-', '--from', client, '--to', 'node-1', '--port', '30090'], {
      input: JSON.stringify(objects),
    });
  t.match(from('192.0.2.9'), { status: 1, stdout: /blocked by/ });
  t.match(from('198.51.100.7'), { status: 0 });
});
