// Countries, downloads and Audit mode, with real sockets.
import { readdirSync, rmSync, truncateSync, writeFileSync } from 'node:fs';

import { formatAddress, parseAddress } from '../../dist/net/address.js';
import { admin, Agent, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { filler, kymaList, ListServer, secret } from '../support/list-server.js';
import {
  accessPolicy,
  addressesOf,
  geo,
  geoBlocking,
  isolating,
  node,
  pod,
  tcp,
  workload,
} from '../support/objects.js';
import { locatedAs } from '../support/ranges.js';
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
const KOREAN6 = ['2002:c000:209::1', '64:ff9b::c000:209'];
const GERMAN_EMBEDDED = ['2002:c633:6409::1', '64:ff9b::c633:6409'];
const SOURCES = [
  KOREAN,
  GERMAN,
  STATELESS,
  PRIVATE,
  GERMAN6,
  STATELESS6,
  ...KOREAN6,
  ...GERMAN_EMBEDDED,
];
const LIST = '/lists/some-list';

const lab = new Lab(t, SOURCES);
lab.addPod('web', WEB);
writeFileSync(
  '/run/countries.csv',
  '# Generated: Thu, 01 Jan 2026 00:00:00 GMT\n192.0.2.0,192.0.2.255,KP\n198.51.100.0,198.51.100.255,DE\n2001:db8::,2001:db8::ff,DE\n2002::,2002:ffff:ffff:ffff:ffff:ffff:ffff:ffff,JP\n',
);

function damageCache({ cacheDir }) {
  for (const name of readdirSync(cacheDir)) truncateSync(`${cacheDir}/${name}`, 10);
}

const DATABASE = ['--country-db', '/run/countries.csv'];

const located = (text) => formatAddress(locatedAs(parseAddress(text)));

/** These are dropped, in their 6to4 and NAT64 forms too, and all the others pass. */
const dropsOnly = (t, ...blocked) =>
  lab.check(
    t,
    SOURCES.map((source) => [
      blocked.includes(located(source)) ? 'drop' : 'pass',
      source,
      WEB[Number(source.includes(':'))],
      'tcp/80',
    ]),
  );

await t.test('countries are blocked, or are the only ones allowed', async (t) => {
  const agent = await Agent.start(
    [...CLUSTER, geo({ countries: { block: ['kp', 'jp'] } })],
    DATABASE,
  );
  t.teardown(() => agent.remove());
  await dropsOnly(t, KOREAN);
  t.match(
    agent.text('status'),
    /countries: block JP KP\n.*no address in JP\nCountry database +\/run\/countries.csv; [\d,]+ days old/,
  );
  await agent.applyGeo([...CLUSTER, geo({ countries: { allow: ['DE'] } })]);
  await dropsOnly(t, KOREAN, STATELESS, STATELESS6);
  await lab.check(t, [['pass', WEB[0], KOREAN, 'tcp/443']]);
});

await t.test(
  'a country peer goes by the inner address, and a CIDR peer by the outer',
  async (t) => {
    const denying = (peer) =>
      accessPolicy('deny', {
        subject: workload('web'),
        ingress: { defaultAction: 'Allow', rules: [{ action: 'Deny', peers: [peer] }] },
      });
    const agent = await Agent.start([...CLUSTER, denying({ countries: ['KP', 'JP'] })], DATABASE);
    t.teardown(() => agent.remove());
    await until('the table is loaded', () => agent.json('status').problems.length === 0);
    await dropsOnly(t, KOREAN);
    await agent.apply([...CLUSTER, denying({ cidrs: ['192.0.2.0/24'] })]);
    await lab.check(
      t,
      KOREAN6.map((source) => ['pass', source, WEB[1], 'tcp/80']),
    );
  },
);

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

  await t.test(
    'stays in the kernel when only the agent restarts, with a damaged cache',
    async (t) => {
      await agent.process.stop();
      damageCache(agent);
      await agent.launch();
      await dropsOnly(t, KOREAN);
    },
  );

  await t.test('is replaced by all public addresses when no copy is available', async (t) => {
    await reboot();
    await dropsOnly(t, KOREAN, STATELESS, GERMAN6, STATELESS6);
    await lab.check(t, [['pass', WEB[0], STATELESS, 'tcp/443']]);
    t.match(agent.json('status'), {
      geoblocking: { standing: 'closed' },
      problems: [{ message: /ECONNREFUSED/ }, { message: /index is damaged/ }],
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

await t.test('a first start with a bad feed blocks nothing, and says so', async (t) => {
  const server = await ListServer.start(t);
  const feeds = [{ name: 'drop', url: `${server.origin}/drop`, refreshInSeconds: 1 }];
  const objects = [...CLUSTER, isolating('web', { ingress: [{ ports: [tcp(80)] }] })];
  const agent = await Agent.start([...objects, geo({ feeds })]);
  t.teardown(() => agent.remove());
  const signals = async () => [
    agent.json('status').problems.some(({ message }) => /is not enforced until/.test(message)),
    (await admin('/readyz')).status,
    (await admin('/readyz?exclude=geoblocking')).status,
    /^bitfence_geo_unprotected (.)$/m.exec(await (await admin('/metrics')).text())[1],
  ];
  await dropsOnly(t);
  await lab.check(t, [['drop', GERMAN, WEB[0], 'tcp/81']]);
  t.same(await signals(), [true, 503, 200, '1']);
  await agent.expecting(/list in force/, () => server.publish('/drop', '192.0.2.0/24'));
  await dropsOnly(t, KOREAN);
  await until('the list is cached', () => agent.json('status').problems.length === 0);
  t.same(await signals(), [false, 200, 200, '0']);

  await t.test('a fail-closed list in the pins is no record, and is lifted', async (t) => {
    await agent.remove();
    server.stop();
    damageCache(agent);
    await agent.launch();
    t.match(agent.json('status'), { geoblocking: { standing: 'closed' } });
    await agent.process.stop();
    rmSync(agent.cacheDir, { recursive: true });
    await agent.launch();
    await dropsOnly(t);
    t.same(await signals(), [true, 503, 200, '1']);
  });
});
