// Feeds, the list service and its events, against a server that can be slow, down or wrong.
import { readdirSync, readFileSync, rmSync, truncateSync } from 'node:fs';
import { Agent as HttpAgent } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';

import { ip } from '../../dist/demo/network.js';
import { request } from '../../dist/geo/download/http.js';
import { bitfence, until } from '../support/agent.js';
import { Authz } from '../support/authz.js';
import t from '../support/isolated-tap.js';
import { CLIENT, filler, kymaList, ListServer, secret } from '../support/list-server.js';
import { geo, geoBlocking, node } from '../support/objects.js';

ip(undefined, 'link set lo up');

const [LIST, TOKEN] = ['/lists/some-list', '/oauth2/token'];
const [BAD, GOOD] = ['192.0.2.9', '203.0.113.5'];

async function served(t, refreshInSeconds, prepare = () => {}) {
  const server = await ListServer.start(t);
  server.publish(LIST, kymaList('192.0.2.0/24', ...filler(20)), 'first');
  prepare(server);
  const objects = [geo({ gbService: server.service(refreshInSeconds) }), secret(), node(1)];
  return { server, objects, authz: await Authz.start(t, objects, ['--drain-seconds=0']) };
}

/** The folder may also hold the temporary file of a write in progress, or of a killed one. */
function cacheFile({ cacheDir }) {
  const name = readdirSync(cacheDir).find((each) => each.startsWith('lists-'));
  return join(cacheDir, name);
}

await t.test(
  'the list is followed with one token and an ETag, and each check is reported',
  async (t) => {
    const { server, authz } = await served(t, 1);
    t.same(await authz.statuses(BAD, GOOD), [403, 200]);
    await until('it is unchanged twice', () => server.statuses(LIST).length > 2);
    t.same(server.statuses(LIST).slice(0, 2), [200, 304]);
    await authz.expecting(/in force/, () =>
      server.publish(LIST, kymaList('203.0.113.0/24', ...filler(20)), 'second'),
    );
    t.same(await authz.statuses(BAD, GOOD), [200, 403]);
    t.same(server.statuses(TOKEN), [200]);

    await authz.expecting(/HTTP 500/, () =>
      server.faults.set(LIST, (response) => response.writeHead(500).end()),
    );
    t.equal(await authz.stop('SIGTERM'), 0);
    t.match(server.batches[0], {
      format: 1,
      lobId: 'kyma',
      productId: 'some-product',
      systemId: 'some-system',
      source: { component: 'authz' },
    });
    const told = (type, words) =>
      new Set(server.events.filter((event) => event.type === type).map(words));
    for (const check of ['success first', 'unchanged first', 'success second', 'failure second'])
      t.ok(told('list', ({ result, listVersion }) => `${result} ${listVersion}`).has(check), check);
    t.same(
      [
        ...told(
          'access',
          ({ decision, address, listVersion }) => `${decision} ${address} ${listVersion}`,
        ),
      ].sort(),
      [`allow ${BAD} second`, `allow ${GOOD} first`, `deny ${BAD} first`, `deny ${GOOD} second`],
    );
  },
);

await t.test('a token is renewed when it is refused, and before it runs out', async (t) => {
  const { server } = await served(t, 1, (server) => (server.credentialsIn = 'body'));
  t.same(server.statuses(TOKEN), [401, 200], 'with the credentials where the server wants them');
  server.tokenSeconds = 1;
  server.tokens.clear();
  await until('it has had three more', () => server.statuses(TOKEN).length >= 8);
  t.ok(server.statuses(LIST).filter((status) => status === 401).length <= 1);
  t.notOk(server.events.some(({ result }) => result === 'failure'));
});

await t.test('a bad response keeps the last good list, and the error says why', async (t) => {
  const { server, authz, objects } = await served(t, 1);
  const answer = (body, headers) => (response) => response.writeHead(200, headers).end(body);
  for (const [pattern, fault] of [
    [/is an HTML or XML page/, answer('<html>Sign in</html>')],
    [/list line 2: .*oops/, answer(`${GOOD}\noops`)],
    [/the list has 0 entries, and had 21/, answer('; EOF')],
    [/the answer is larger than 64 MiB/, answer('', { 'content-length': 2 ** 30 })],
    [/the list is larger than 64 MiB unpacked/, answer(gzipSync(Buffer.alloc(2 ** 26 + 1)))],
    [
      /the answer is larger than 64 MiB/,
      answer(gzipSync(Buffer.alloc(2 ** 26 + 1)), { 'content-encoding': 'gzip' }),
    ],
    [
      /other side closed/,
      (response) => response.write(filler(99).join('\n'), () => response.destroy()),
    ],
    [/HTTP 204/, (response) => response.writeHead(204).end()],
    [
      /redirects more than 5 times/,
      (response) => response.writeHead(302, { location: LIST }).end(),
    ],
    [
      /redirects to a URL that is not https/,
      (response) => response.writeHead(302, { location: 'file:///etc/hosts' }).end(),
    ],
    [/IPv4 addresses, and had 276/, answer([...filler(20), '203.0.113.0/2'].join('\n'))],
    [/the list has 1 entries, and had 21/, (response) => response.end(`# ${Date.now()}\n${GOOD}`)],
  ]) {
    await authz.expecting(new RegExp(`"level":"error".*${pattern.source}`), () =>
      server.faults.set(LIST, fault),
    );
    t.same(await authz.statuses(BAD, GOOD), [403, 200], pattern.source);
  }

  const [, name, hash] = /(bitfence.dev\/accept-list)=(\w+)/.exec(
    authz.process.log.findLast((line) => /has 1 entries/.test(line)),
  );
  objects[0].metadata.annotations = { [name]: hash };
  await authz.applyGeo(objects);
  t.same(await authz.statuses(BAD, GOOD), [200, 403], 'until the operator accepts it');
});

await t.test('a download from a server that trickles data times out', async (t) => {
  const server = await ListServer.start(t);
  server.faults.set('/slow', (response) => response.write('192.0.2.1\n'));
  const what = {
    url: `${server.origin}/slow?key=k`,
    maxBytes: 99,
    timeoutMs: 200,
    signal: new AbortController().signal,
  };
  await t.rejects(request(what), { message: `${server.origin}/slow: no whole answer in 0.2 s` });
});

await t.test('credentials reach no log, cache, event or other origin', async (t) => {
  const elsewhere = await ListServer.start(t, '127.0.0.2');
  const location = elsewhere.publish('/moved', filler(30).join('\n'));
  const { server, authz, objects } = await served(t, 1);
  const redirect = (response) => response.writeHead(307, { location }).end();
  await authz.expecting(/in force/, () => server.faults.set(LIST, redirect));
  await authz.expecting(/repeats the credentials/, () =>
    server.faults.set(LIST, (response, { headers }) => response.end(headers.authorization)),
  );
  server.faults.clear();
  await authz.expecting(/no token: HTTP 307/, () => {
    server.faults.set(TOKEN, redirect);
    server.tokens.clear();
  });
  server.faults.clear();
  await authz.expecting(/no token: HTTP 401 invalid_client/, () => {
    server.tokenSeconds = 1;
    authz.write([
      objects[0],
      secret('default', { client_id: 'x', 'client-secret': 'a-wrong-password' }),
    ]);
  });
  await authz.expecting(/invalid YAML in a Secret/, () =>
    authz.write('kind: Secret\nstringData: {a: [b] a-wrong-password}', 'b.yaml'),
  );
  rmSync(join(authz.folder, 'b.yaml'));
  const feeds = [
    {
      name: 'keyed',
      url: `${server.origin.replace('//', '//me:url-password@')}/url-folder/none?key=url-key`,
    },
  ];
  await authz.expecting(/none: HTTP 404/, () => authz.write([geo({ feeds })]));
  t.equal(
    server.requests.find(({ path }) => path.endsWith('/none')).headers.authorization,
    `Basic ${btoa('me:url-password')}`,
  );

  const everything = [
    authz.process.log,
    readFileSync(cacheFile(authz)),
    JSON.stringify([server.batches, elsewhere.requests]),
  ].join();
  t.notMatch(
    everything,
    /access-token|very|a-wrong-password|url-password|url-key|url-folder|Basic/,
  );
  t.ok(elsewhere.requests.length > 0);
});

await t.test(
  'a restart uses the cached list, and downloads only when a refresh is due',
  async (t) => {
    const { server, authz, objects } = await served(t, 3600);
    await authz.stop();
    await authz.launch();
    t.same([await authz.statuses(BAD, GOOD), server.statuses(LIST)], [[403, 200], [200]]);
    t.match(
      bitfence([
        'explain',
        '-f',
        authz.folder,
        '--cache-dir',
        authz.cacheDir,
        '--from',
        BAD,
        '--to',
        'node-1',
        '--port',
        '80',
      ]),
      {
        status: 1,
        stdout: /blocked by list service 192.0.2.0\/24 \(list line 1;/,
      },
    );

    await authz.stop();
    server.stop();
    objects[0].spec.gbService.ipRange.refreshInSeconds = 1;
    authz.write(objects);
    await authz.launch();
    await until('it has failed', () =>
      authz.process.log.some((line) => line.includes('ECONNREFUSED')),
    );
    t.same(
      [await authz.statuses(BAD, GOOD), (await authz.admin('/readyz')).status],
      [[403, 200], 200],
      'with the service down',
    );

    await authz.stop();
    objects[0].spec.gbService.ipRange.url += '-typo';
    authz.write(objects);
    await authz.launch();
    t.same(await authz.statuses(BAD, GOOD), [403, 200], 'and after an edit that cannot be loaded');
  },
);

await t.test('a restart also uses the cached list when the typo is in a first feed', async (t) => {
  const [{ spec }, ranges] = geoBlocking({ block: [BAD] });
  const authz = await Authz.start(t, [geo(spec), ranges]);
  await authz.stop();
  authz.write([geo({ ...spec, feeds: [{ name: 'a', url: 'http://127.0.0.1:81/' }] }), ranges]);
  await authz.launch();
  t.same(await authz.statuses(BAD, GOOD), [403, 200]);
});

await t.test('with no list and no good cache it denies, and is not ready', async (t) => {
  const { server, authz } = await served(t, 1);
  await authz.stop();
  server.stop();
  truncateSync(cacheFile(authz), readFileSync(cacheFile(authz)).length - 1);
  await authz.launch();
  t.match(await authz.ask([`x-forwarded-for: ${GOOD}`]), {
    status: 403,
    headers: { 'x-bitfence-reason': 'no_list' },
  });
  t.equal((await authz.admin('/readyz')).status, 503);
  t.match(authz.process.log.join(), /cache of lists cannot be read: .*checksum is wrong/);
  await authz.expecting(/in force/, () => server.resume());
  t.same(
    [await authz.statuses(BAD, GOOD), (await authz.admin('/readyz')).status],
    [[403, 200], 200],
  );
});

await t.test('without a record of enforcement, a bad feed denies nothing', async (t) => {
  const withFeed = (spec) => geo({ ...spec, feeds: [{ name: 'a', url: 'http://127.0.0.1:81/' }] });
  const withUid = (policy, uid) => ({ ...policy, metadata: { ...policy.metadata, uid } });
  const [{ spec }, ranges] = geoBlocking({ block: [BAD] });
  const authz = await Authz.start(t, [withFeed(spec), ranges]);
  const restart = async (policy, before = () => {}) => {
    await authz.stop();
    before();
    authz.write([policy, ranges]);
    await authz.launch();
  };
  const state = async () => [
    ...(await authz.statuses(BAD, GOOD)),
    (await authz.admin('/readyz?include=geoblocking')).status,
    (await authz.admin('/readyz')).status,
    await authz.metric('bitfence_geo_unprotected'),
  ];
  const UNPROTECTED = [200, 200, 503, 200, 1];
  t.same(await state(), UNPROTECTED, 'at a first start');
  t.match(authz.process.log.join(), /is not enforced until all its sources have loaded/);

  await restart(withFeed({ ...spec, mode: 'Audit' }));
  t.same(await state(), [200, 200, 200, 200, 0], 'in Audit mode, no protection is missing');

  await restart(withUid(geo(spec), 'first'));
  t.same(await state(), [403, 200, 200, 200, 0]);
  await restart(withUid(withFeed(spec), 'second'));
  t.same(await state(), UNPROTECTED, 'the record is of another GeoBlocking of the same name');

  await restart(geo({ ...spec, mode: 'Audit' }));
  await restart(withFeed(spec), () =>
    truncateSync(cacheFile(authz), readFileSync(cacheFile(authz)).length - 1),
  );
  t.same(await state(), UNPROTECTED, 'the record is of Audit mode');
});

await t.test('sources combine, and a new GeoBlocking waits for all of them', async (t) => {
  const server = await ListServer.start(t);
  const database = server.publish(
    '/countries.csv.gz',
    gzipSync('198.51.100.0,198.51.100.255,KP\n::2,::3,DE\n'),
  );
  const feeds = [
    { name: 'drop', url: server.publish('/drop.txt', '10.0.0.0/8\n192.0.2.0/24\n') },
    { name: 'partners', url: `${server.origin}/partners`, action: 'Allow', refreshInSeconds: 1 },
  ];
  const authz = await Authz.start(t, [node(1)], ['--country-db', database, '--drain-seconds=0']);
  const clients = [BAD, '192.0.2.10', '198.51.100.1', `${GOOD}, 10.9.9.9`];
  await authz.expecting(/spec.feeds\[1\].url: .*HTTP 404/, () =>
    authz.write([geo({ feeds, countries: { block: ['kp'] } })]),
  );
  t.same(await authz.statuses(...clients), [200, 200, 200, 200]);
  await authz.expecting(/in force/, () => server.publish('/partners', '192.0.2.10'));
  t.same(await authz.statuses(...clients), [403, 200, 403, 200]);
  t.match(
    authz.process.log.join(),
    /feed drop names private or reserved ranges, which are skipped/,
  );

  await authz.stop('SIGTERM');
  server.stop();
  await authz.launch();
  t.same(
    await authz.statuses(...clients),
    [403, 200, 403, 200],
    'the cache stands in for the database too',
  );
});

await t.test('a hung event sink delays no verdict, and dropped events are counted', async (t) => {
  const { authz } = await served(t, 3600, (server) => server.faults.set('/events', () => {}));
  const agent = new HttpAgent({ keepAlive: true, maxSockets: 8 });
  t.teardown(() => agent.destroy());
  const answers = await Promise.all(
    Array.from({ length: 12_000 }, () => authz.ask([`x-forwarded-for: ${GOOD}`], { agent })),
  );
  t.ok(answers.every(({ status }) => status === 200));
  t.ok((await authz.metric('bitfence_geo_events_total{fate="overflow"}')) >= 1000);
  t.match(authz.process.log.join(), /dropped events: \d+ \(overflow\)/);
});

await t.test("a Secret may also hold Kyma's config.yaml", async (t) => {
  const server = await ListServer.start(t);
  server.publish(LIST, kymaList('192.0.2.0/24'));
  const data = {
    'config.yaml': btoa(`clientId: ${CLIENT.clientId}\nclientSecret: "${CLIENT.clientSecret}"\n`),
  };
  const authz = await Authz.start(t, [
    geo({ gbService: server.service() }),
    { ...secret('default', {}), data },
  ]);
  t.same(await authz.statuses(BAD, GOOD), [403, 200]);
});
