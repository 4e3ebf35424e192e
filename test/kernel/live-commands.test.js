// `monitor` and `explain --live` as a user runs them: real sockets, and the DaemonSet's
// capabilities.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

import { Pins } from '../../dist/dataplane/pins/pins.js';
import { SOCKETS } from '../support/traffic.js';
import { Agent, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { CONFINED, Monitor } from '../support/monitor.js';
import { addressesOf, app, geoBlocking, isolating, pod, service } from '../support/objects.js';
import { writeCountries } from '../support/ranges.js';

const [CLIENT, API] = [2, 3].map((n) => addressesOf(n)[0]);
const [VIP, BLOCKED] = ['10.96.0.10', '198.51.100.7'];
const lab = new Lab(t, [BLOCKED]);
lab.addPod('client', addressesOf(2));
lab.addPod('api', addressesOf(3));
nft(`table ip proxy { chain services { type nat hook prerouting priority dstnat;
  ip daddr ${VIP} dnat to ${API}; }; }`);

const objects = (port) => [
  pod('client', addressesOf(2)),
  pod('api', addressesOf(3)),
  service(
    'front',
    [VIP],
    [
      [80, 80],
      [81, 81],
    ],
    { selector: { app: 'api' } },
  ),
  isolating('client', { egress: [{ to: [app('api')], ports: [{ port }] }] }),
  ...geoBlocking({ block: ['198.51.100.0/24'] }),
];
const agent = await Agent.start(objects(80));
t.teardown(() => agent.process.stop());
const maps = new Pins(PIN_DIR).open();

const send = (source, address, port) =>
  lab.call(source, SOCKETS, 'attempt', {
    protocol: 'udp',
    source,
    address,
    port,
    payload: 'x',
    timeoutMs: 1,
  });

const countries = writeCountries('/run/countries.csv', { '198.51.100.0/24': 'NO' });
const [json, table, piped, killed, last] = await Promise.all(
  [
    ['-o', 'json', '--country-db', countries, '--rate', '1'],
    ['--pod', 'default/client', '--verdict', 'deny', '--count', '1'],
    ['-n', 'default', '--policy', 'client'],
    [],
    ['--policy', 'default/clinet'],
  ].map((flags) => Monitor.start(t, PIN_DIR, ...flags)),
);
await agent.process.stop();

await t.test('monitors show real flows while the agent is down', async (t) => {
  piped.child.stdout.destroy();
  await killed.stop('SIGKILL');
  await lab.check(t, [['pass', CLIENT, API, 'tcp/80', { via: VIP }]]);
  await send(CLIENT, VIP, 81);
  await Promise.all(Array.from({ length: 30 }, () => send(BLOCKED, API, 80)));
  await until('the flood is reported', () => json.events.some(({ type }) => type === 'lost'));
  t.equal(await json.stop(), 0);

  const find = (reason) => json.events.find((event) => event.reason === reason);
  t.match(find('allow_rule'), {
    type: 'verdict',
    verdict: 'allow',
    hook: 'service',
    from: { pod: 'default/client' },
    to: { address: VIP, port: 80 },
    backend: { pod: 'default/api', address: API, port: 80 },
    rule: 'NetworkPolicy default/client egress[0]',
  });
  t.match(find('geo_blocked'), { from: { country: 'NO' }, policies: ['GeoBlocking default/geo'] });

  t.equal(await table.status, 0, '--count ends it');
  t.equal(table.lines.length, 1);
  t.match(
    table.lines[0],
    /^[\d:.]{12} {2}DENY {3}default\/client \(.*\) -> 10.96.0.10:81 -> default\/api \(10.244.1.3:81\) {2}udp {2}egress: no rule matches in NetworkPolicy default\/client$/,
  );
  t.equal(await piped.status, 0, 'so does a closed pipe');
  t.same(piped.messages, ['bitfence: watching node-1'], 'quietly');
  t.match(last.messages[0], /did you mean default\/client\?/);
  t.equal(
    [0, 1, 2, 3, 4].filter((slot) => maps.monitorRings.get(slot) !== undefined).length,
    1,
    "the killed monitor's ring is freed",
  );
});

await t.test('explain --live shows where the kernel is behind the manifests', async (t) => {
  const explain = (flags, input) => {
    const [command, ...args] = [
      ...CONFINED,
      'explain',
      '--live',
      '-f',
      agent.folder,
      '--pin-dir',
      PIN_DIR,
    ];
    return spawnSync(command, [...args, `--cache-dir=${agent.cacheDir}`, ...flags], {
      encoding: 'utf8',
      input,
    });
  };
  agent.write(objects(81));
  const stale = explain([
    '--from',
    'default/client',
    '--to',
    'default/service/front',
    '--port',
    '81',
  ]);
  t.equal(stale.status, 1, 'though the manifests allow it');
  t.equal(
    stale.stdout.slice(stale.stdout.indexOf('In the kernel')),
    `In the kernel of node-1: DIFFERENT from the manifests
  To default/api (${API})  81/tcp
    egress of default/client: DIFFERENT
      kernel:    deny, no rule matches in NetworkPolicy default/client
      manifests: allow, allowed by NetworkPolicy default/client egress[0]
    ingress of default/api: allow, the same

The agent is stopped, so the kernel keeps its last policy.
`,
  );

  const questions = [
    [BLOCKED, API],
    [API, CLIENT],
    ['192.0.2.1', '192.0.2.2'],
    [CLIENT, API],
  ];
  const batch = explain(
    ['--batch'],
    questions.map(([from, to]) => JSON.stringify({ from, to, port: 80 })).join('\n'),
  );
  const answers = batch.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  t.same(
    answers.map(({ verdict, live }) => [verdict, live.verdict, live.differs]),
    [
      ['deny', 'deny', false],
      ['allow', 'allow', false],
      ['allow', null, false],
      ['deny', 'allow', true],
    ],
  );
  t.equal(batch.status, 1);
});

await t.test('detach ends a monitor, and leaves no pin', async (t) => {
  agent.text('detach');
  t.equal(await last.status, 2);
  t.match(last.messages.at(-1), /have been detached/);
  t.same(last.lines, [], 'its policy decided nothing');
  t.notOk(existsSync(PIN_DIR));
});
