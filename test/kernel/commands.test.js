// The commands that need a kernel, and what the agent does with bad input.
import { spawnSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';

import { BITFENCE } from '../../dist/demo/agent-process.js';
import { EXAMPLES } from '../../dist/demo/scenario.js';
import { Agent, bitfence, PIN_DIR } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { addressesOf, geoBlocking, isolating, tcp } from '../support/objects.js';

const [WEB, API, DB] = [10, 11, 12].map((n) => addressesOf(n));
const lab = new Lab(t, ['192.0.2.9']);
Object.entries({ web: WEB, api: API, db: DB }).forEach((entry) => lab.addPod(...entry));

const AGENT = ['agent', '--node', 'node-1', '--pin-dir', PIN_DIR];
const oneLine = (pattern) => ({ status: 2, stderr: new RegExp(`^bitfence: .*${pattern}.*\n$`) });
const admin = (path, options) =>
  fetch(`http://127.0.0.1:9641${path}`, { ...options, headers: { connection: 'close' } });

t.test('a bad start prints one line and exits with 2, with nothing attached', async (t) => {
  writeFileSync(
    '/run/bad.yaml',
    'apiVersion: networking.k8s.io/v1\nkind: NetworkPolicy\nmetadata: {name: a}\nspec:\n  ingres: []\n',
  );
  writeFileSync('/run/list.json', JSON.stringify(geoBlocking({ block: ['nonsense'] })));
  for (const [flags, pattern] of [
    [['-f', '/run/bad.yaml'], 'bad.yaml:5: spec.ingres: unknown field'],
    [['-f', '/run/list.json'], 'list.json:1: data.block: list line 1: "nonsense"'],
    [['-f', '/run/absent.yaml'], 'absent.yaml: cannot be read: no such file'],
    [[], 'there is no cluster to read'],
    [['-f', EXAMPLES, '--uplink', 'eth9'], '"eth9" is not an interface'],
    [['-f', EXAMPLES, '--map-size', 'ports=0'], 'is not NAME=ROWS'],
    [['-f', EXAMPLES, '--admin-listen', '10.0.0.99:80'], '--admin-listen'],
    [['-f', EXAMPLES, '--pin-dir', '/run/plain'], 'not in a BPF file system: run "mount -t bpf'],
  ]) {
    const env = { ...process.env, KUBECONFIG: '/run/absent', KUBERNETES_SERVICE_HOST: '' };
    t.match(bitfence([...AGENT, ...flags], { env }), oneLine(pattern), pattern);
  }
  t.notOk(existsSync(PIN_DIR));
  t.match(bitfence(['status', '--pin-dir', PIN_DIR]), oneLine('nothing is pinned'));
});

t.test('without privileges, each command says what it needs', async (t) => {
  const drop = [
    '--bounding-set',
    '-bpf,-sys_admin,-net_admin,-perfmon',
    process.execPath,
    BITFENCE,
  ];
  const run = (args) => spawnSync('setpriv', [...drop, ...args], { encoding: 'utf8' });
  for (const args of [[...AGENT, '-f', EXAMPLES], ['status'], ['detach'], ['demo']]) {
    t.match(run(args), oneLine('run as root, or with CAP_BPF'), args[0]);
  }
  t.match(run(['doctor']), { status: 2, stdout: /privileges +failed/ });
  t.match(bitfence(['doctor', '--pin-dir', PIN_DIR]), {
    status: 0,
    stdout: /default uplinks: uplink/,
  });
});

t.test('detach removes nothing outside a BPF file system', async (t) => {
  mkdirSync('/run/precious/v1', { recursive: true });
  t.match(bitfence(['detach', '--pin-dir', '/run/precious']), oneLine('not in a BPF file system'));
  t.same(readdirSync('/run/precious'), ['v1']);
});

t.test('a running agent', async (t) => {
  const agent = new Agent();
  cpSync(EXAMPLES, agent.folder, { recursive: true });
  process.env.BITFENCE_UPLINK_HOOK = 'xdp-generic';
  await agent.launch([]);
  t.teardown(() => agent.remove());
  const talk = await lab.converse('tcp', WEB[0], '192.0.2.9');
  const probes = [
    ['pass', API[0], DB[0], 'tcp/5432'],
    ['drop', WEB[0], DB[0], 'tcp/5432'],
    ['drop', '192.0.2.9', WEB[0], 'tcp/443'],
  ];
  await lab.check(t, probes);

  await t.test('answers probes and scrapes', async (t) => {
    const statuses = [
      admin('/readyz'),
      admin('/healthz'),
      admin('/other'),
      admin('/readyz', { method: 'POST' }),
    ];
    t.same(
      (await Promise.all(statuses)).map(({ status }) => status),
      [200, 200, 404, 405],
    );
    const metrics = await (await admin('/metrics')).text();
    t.match(
      metrics,
      /^bitfence_packets_total{hook="uplink",verdict="drop",reason="geo_blocked"} [1-9]/m,
    );
    t.match(
      metrics,
      /^bitfence_rule_decisions_total{rule="NetworkPolicy shop\/db ingress\[0\]",action="allow"} 1$/m,
    );
    t.match(metrics, /^bitfence_endpoints 3$/m);
  });

  await t.test(
    'keeps the last good policy of a broken file, and applies the other files',
    async (t) => {
      for (const [text, message] of [
        ['kind: [', /policies.yaml:1: invalid YAML/],
        ['', /policies.yaml: has no objects left/],
        [
          [isolating('db', { ingress: [{ ports: [tcp(0)] }] }, 'shop/db')],
          /spec.ingress\[0\].ports\[0\].port: 0 is neither/,
        ],
      ]) {
        await agent.expecting(message, () => agent.write(text, 'policies.yaml'));
        t.match(agent.text('status'), message);
        await lab.check(t, probes);
      }
      await agent.apply(
        [isolating('db', { ingress: [{ ports: [tcp(1)] }] }, 'shop/more')],
        'more.json',
      );
      await lab.check(t, [['pass', WEB[0], DB[0], 'tcp/1']]);
      t.equal((await admin('/readyz')).status, 200);
      await agent.expecting(/resolved/, () => {
        rmSync(`${agent.folder}/more.json`);
        agent.write(readFileSync(`${EXAMPLES}/policies.yaml`, 'utf8'), 'policies.yaml');
      });
    },
  );

  await t.test('leaves maps that can be read by name once it is dead', async (t) => {
    await agent.process.stop('SIGKILL');
    t.match(agent.json('status'), {
      node: 'node-1',
      agent: 'stopped',
      uplinks: [{ name: 'uplink', hook: 'xdp-generic' }],
      endpoints: 3,
      geoblocking: { configMap: 'ConfigMap kyma-system/ranges', ipv4Ranges: 2, ipv6Ranges: 1 },
    });
    t.match(
      agent.text('endpoints'),
      /shop\/db +10.244.1.12,fd00:244:1::12 +db +tc +2 rules from db +open/,
    );
    t.match(
      agent.text('maps'),
      /classes +class \d+ \(shop\/api\) +0b01 +NetworkPolicy shop\/db ingress\[0\]/,
    );
    t.match(
      agent.text('maps', 'ports'),
      /ports +9187\/tcp +0b10 +NetworkPolicy shop\/db ingress\[1\]/,
    );
    t.match(agent.text('maps', 'peers'), /10.244.2.10 +monitoring\/prometheus/);
    t.match(agent.json('maps', 'outbound').rows, [
      { to: { address: '192.0.2.9', port: talk.port } },
    ]);
    t.match(
      agent.json('flows', '--pod', 'shop/web').flows.filter(({ to }) => to.port === talk.port),
      [{ direction: 'egress', protocol: 'tcp', from: { pod: 'shop/web' }, state: 'established' }],
    );
    t.match(
      agent.text('flows'),
      /shop\/web +egress +tcp +10.244.1.10:\d+ \(shop\/web\) +192.0.2.9:\d+ +established/,
    );
    for (const name of [
      'endpoints',
      'conntrack',
      'inbound',
      'counters',
      'rule_counters',
      'geo',
      'geo_exempt',
    ]) {
      t.type(agent.json('maps', name).rows, Array, name);
    }
    t.match(bitfence(['maps', 'constructor', '--pin-dir', PIN_DIR]), oneLine('there is no map'));
  });
});

t.test('the demo passes and drops what the examples say, and leaves nothing', async (t) => {
  const before = readdirSync('/run/netns');
  const { status, stdout } = bitfence(['demo', '-o', 'json']);
  t.equal(status, 0);
  t.match(JSON.parse(stdout).connections.slice(0, 2), [
    { outcome: 'pass' },
    { outcome: 'drop', why: /192.0.2.0\/24/ },
  ]);
  t.same(readdirSync('/run/netns'), before);
});
