// Countries, downloads and Audit mode, with real sockets.
import { rmSync, writeFileSync } from 'node:fs';

import { Agent, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { filler, kymaList, ListServer, secret } from '../support/list-server.js';
import { addressesOf, geo, geoBlocking, isolating, node, pod, tcp } from '../support/objects.js';
import { throughout } from '../support/streams.js';

const WEB = addressesOf(2);
const CLUSTER = [node(1), node(2), pod('web', WEB)];
const [KOREAN, GERMAN, STATELESS, PRIVATE] = [
  '192.0.2.9',
  '198.51.100.9',
  '203.0.113.9',
  '10.9.9.9',
];
const [GERMAN6, STATELESS6] = ['2001:db8::9', '2001:db9::9'];
const SOURCES = [KOREAN, GERMAN, STATELESS, PRIVATE, GERMAN6, STATELESS6];
const LIST = '/lists/some-list';

const lab = new Lab(t, SOURCES);
lab.addPod('web', WEB);
writeFileSync(
  '/run/countries.csv',
  '# Generated: Thu, 01 Jan 2026 00:00:00 GMT\n192.0.2.0,192.0.2.255,KP\n198.51.100.0,198.51.100.255,DE\n2001:db8::,2001:db8::ff,DE\n',
);
const DATABASE = ['--country-db', '/run/countries.csv'];

/** These are dropped, and all the others pass. */
const dropsOnly = (t, ...blocked) =>
  lab.check(
    t,
    SOURCES.map((source) => [
      blocked.includes(source) ? 'drop' : 'pass',
      source,
      WEB[Number(source.includes(':'))],
      'tcp/80',
    ]),
  );

await t.test('countries are blocked, or are the only ones allowed', async (t) => {
  const agent = await Agent.start([...CLUSTER, geo({ countries: { block: ['kp'] } })], DATABASE);
  t.teardown(() => agent.remove());
  await dropsOnly(t, KOREAN);
  t.match(
    agent.text('status'),
    /countries: block KP\nCountry database +\/run\/countries.csv; [\d,]+ days old/,
  );
  await agent.applyGeo([...CLUSTER, geo({ countries: { allow: ['DE'] } })]);
  await dropsOnly(t, KOREAN, STATELESS, STATELESS6);
  await lab.check(t, [['pass', WEB[0], KOREAN, 'tcp/443']]);
});

await t.test('Audit mode drops nothing of its own, and counts what it would drop', async (t) => {
  const objects = (mode) => [
    ...CLUSTER,
    isolating('web', { ingress: [{ ports: [tcp(80)] }] }),
    geo({ mode, countries: { block: ['KP'] } }),
  ];
  const agent = await Agent.start(objects('Audit'), [...DATABASE, '--report-seconds=1']);
  t.teardown(() => agent.remove());
  await lab.check(t, [
    ['pass', WEB[0], KOREAN, 'udp/53', { size: 4000 }],
    ['pass', GERMAN, WEB[0], 'tcp/80'],
  ]);
  t.equal(agent.count('geo_audited'), 0, 'answers would pass');
  await agent.expecting(/node-1 would have dropped \d+ of \d+ packets/, () =>
    lab.check(t, [
      ['pass', KOREAN, WEB[0], 'tcp/80'],
      ['pass', KOREAN, '10.0.0.1', 'udp/53', { size: 4000 }],
      ['drop', KOREAN, WEB[0], 'tcp/81'],
    ]),
  );
  t.same([agent.count('geo_audited') > 3, agent.count('geo_blocked')], [true, 0]);
  await agent.applyGeo(objects('Enforce'));
  await lab.check(t, [['drop', KOREAN, WEB[0], 'tcp/80']]);
  await agent.applyGeo(objects('Audit'));
  await lab.check(t, [['pass', KOREAN, WEB[0], 'tcp/80']]);
});

await t.test("the list service's list", async (t) => {
  const server = await ListServer.start(t);
  const publish = (count) =>
    server.publish(LIST, kymaList('10.0.0.0/8', '192.0.2.0/24', ...filler(count)));
  const [{ spec }, ranges] = geoBlocking({ allow: [GERMAN] });
  publish(1000);
  const objects = [...CLUSTER, secret(), ranges, geo({ ...spec, gbService: server.service(1) })];
  const agent = await Agent.start(objects, ['--report-seconds=1']);
  t.teardown(() => agent.remove());
  const reboot = async () => {
    await agent.remove();
    await agent.launch();
  };

  await t.test('is enforced, except for its private ranges, and reported on', async (t) => {
    await dropsOnly(t, KOREAN);
    await until('drops are reported', () => server.events.some(({ denied }) => denied > 0));
    t.match(
      server.events.find(({ denied }) => denied > 0),
      { type: 'packets', node: 'node-1', listVersion: 'v1', audited: 0 },
    );
  });

  await t.test('is swapped under traffic', (t) =>
    throughout(
      t,
      lab,
      [
        { name: 'blocked', expected: 'drop', source: KOREAN, address: WEB[0], port: 7000 },
        { name: 'allowed', expected: 'pass', source: STATELESS, address: WEB[0], port: 7001 },
      ],
      async () => {
        for (const count of [2000, 1500, 3000])
          await agent.expecting(/list in force/, () => publish(count));
      },
    ),
  );

  await t.test('comes from the cache when the node boots with the service down', async (t) => {
    server.stop();
    await reboot();
    await dropsOnly(t, KOREAN);
  });

  await t.test('stays in the kernel when only the agent restarts without a cache', async (t) => {
    await agent.process.stop();
    rmSync(agent.cacheDir, { recursive: true });
    await agent.launch();
    await dropsOnly(t, KOREAN);
  });

  await t.test('is replaced by all public addresses when no copy is available', async (t) => {
    await reboot();
    await dropsOnly(t, KOREAN, STATELESS, GERMAN6, STATELESS6);
    await lab.check(t, [['pass', WEB[0], STATELESS, 'tcp/443']]);
    t.match(agent.json('status'), {
      geoblocking: { standing: 'closed' },
      problems: [{ message: /ECONNREFUSED/ }],
    });
    await agent.expecting(/list in force/, () => server.resume());
    await dropsOnly(t, KOREAN);
  });
});

await t.test('a new GeoBlocking with a typo causes no outage, even after a restart', async (t) => {
  const server = await ListServer.start(t);
  const agent = await Agent.start(CLUSTER);
  t.teardown(() => agent.remove());
  const feeds = [{ name: 'drop', url: `${server.origin}/typo` }];
  await agent.expecting(/HTTP 404/, () => agent.write([...CLUSTER, geo({ feeds })]));
  await agent.process.stop();
  await agent.launch();
  await dropsOnly(t);
});
