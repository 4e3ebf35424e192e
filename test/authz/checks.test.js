// `bitfence authz`, called directly with no proxy in front.
import { Agent as HttpAgent } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';

import { ip } from '../../dist/demo/network.js';
import { bitfence, until } from '../support/agent.js';
import { Authz } from '../support/authz.js';
import t from '../support/isolated-tap.js';
import { geo, geoBlocking, node, pod } from '../support/objects.js';

ip(undefined, 'link set lo up');

const XFF = 'x-forwarded-for: ';
const XEA = 'x-envoy-external-address: ';
const [BAD, GOOD] = ['192.0.2.9', '203.0.113.5'];

function objects(
  more = {},
  block = ['192.0.2.0/24', '198.51.100.0/24', '2001:db8::/127', '10.0.0.0/8'],
) {
  const [{ spec }, configMap] = geoBlocking({ block, allow: ['192.0.2.10'] });
  const policy = geo({ ...spec, trustedProxies: ['198.51.100.128/25'], ...more });
  return [policy, configMap, node(1), pod('far', ['10.7.7.7'], { node: 'node-2' })];
}

async function expect(t, authz, rows) {
  for (const [reason, ...headers] of rows) {
    const { status, headers: answer } = await authz.ask(headers);
    t.same(
      [status, answer['x-bitfence-reason']],
      [reason ? 403 : 200, reason],
      JSON.stringify(headers).slice(0, 99),
    );
  }
}

await t.test('behind Envoy', async (t) => {
  const authz = await Authz.start(t, objects());
  const [pass, blocked] = [undefined, 'geo_blocked'];

  await t.test('any blocked hop denies, and an allowlist entry exempts only its own hop', (t) =>
    expect(t, authz, [
      [blocked, XEA + BAD],
      [pass, XEA + GOOD],
      [pass, `${XEA}192.0.2.10`],
      [blocked, XEA + GOOD, `${XFF}${BAD},${GOOD}`],
      [blocked, XEA + BAD, XFF + GOOD],
      [blocked, `${XFF}192.0.2.10, ${BAD}`],
      [blocked, XFF + GOOD, XFF + BAD],
      [blocked, XFF + BAD, XFF + GOOD],
      [blocked, XFF + BAD, ...Array(2100).fill('x: y'), XFF + GOOD],
      [blocked, XFF + GOOD, ...Array(2100).fill('x: y'), XFF + BAD],
    ]),
  );

  await t.test("trusted proxies and the cluster's own addresses are exempt", (t) =>
    expect(t, authz, [
      [blocked, `${XFF}${GOOD}, 198.51.100.9`],
      [pass, `${XFF}${GOOD}, 198.51.100.200`],
      [pass, `${XEA}198.51.100.200`],
      [blocked, `${XFF}${BAD}, 198.51.100.200`],
      [pass, `${XFF}${GOOD}, 10.0.0.1, 10.244.1.9, 10.7.7.7`],
      [blocked, `${XFF}${GOOD}, 10.0.0.9`],
    ]),
  );

  await t.test('6to4 and NAT64 are blocked by the address inside, and exempt as written', (t) =>
    expect(t, authz, [
      [blocked, `${XEA}64:ff9b::${BAD}`],
      [blocked, `${XFF}2002:c000:209:1::1, ${GOOD}`],
      [pass, `${XEA}64:ff9b::${GOOD}`],
      [pass, `${XEA}2002:c000:20a::1`],
      [pass, `${XEA}64:ff9b:1::${BAD}`],
      [blocked, `${XEA}64:ff9b::198.51.100.200`],
      [blocked, `${XEA}64:ff9b::10.0.0.1`],
    ]),
  );

  await t.test('a blocked address is denied in any spelling', (t) =>
    expect(t, authz, [
      ...[
        `${BAD}:49153`,
        `::ffff:${BAD}`,
        '::FFFF:c000:209',
        `[::ffff:${BAD}]:1`,
        `"${BAD}"`,
        `${BAD}\t ,${GOOD}`,
      ]
        .concat('2001:db8::1', '[2001:db8::1]', '[2001:DB8:0::1]:443', '2001:db8::1%eth0')
        .map((spelling) => [blocked, XFF + spelling]),
      [pass, `${XFF}2001:db8::1:443`],
      [pass, `${XFF},unknown, _hidden,, ${GOOD}:1`],
      ...['0300.0.2.9', '3221225993', `${BAD}/32`, `${BAD} ${GOOD}`, 'é'].map((odd) => [
        'bad_address',
        `${XFF}${odd}, ${GOOD}`,
      ]),
    ]),
  );

  await t.test('a check without the address header that the proxy sets is denied', (t) =>
    expect(t, authz, [
      ['no_address'],
      ['no_address', XFF],
      ['no_address', `${XFF}${GOOD}, unknown`],
      ['no_address', `x-real-ip: ${GOOD}`],
      ['bad_address', `${XEA}nonsense`, XFF + GOOD],
    ]),
  );

  await t.test('every path and method is a check, and the denial names the hop', async (t) => {
    for (const options of [{ path: '/readyz' }, { path: '/metrics' }, { method: 'DELETE' }])
      t.match(await authz.ask([XEA + BAD], options), {
        status: 403,
        headers: { 'x-bitfence-address': BAD },
      });
    await until('it is logged', () =>
      authz.process.log.some((line) => line.includes(`"address":"${BAD}"`)),
    );
  });

  await t.test('a request that is not plain HTTP also gets 200 or 403', async (t) => {
    const raw = (head) =>
      text(connect(authz.port, '127.0.0.1').end(`${head}\r\nconnection: close\r\n\r\n`));
    for (const [head, status] of [
      ['nonsense', 403],
      [`GET / HTTP/1.1\r\n${XFF}${GOOD}\r\nbig: ${'x'.repeat(140_000)}`, 403],
      [`GET / HTTP/1.1\r\n${XFF}${GOOD}\r\nbig: ${'x'.repeat(90_000)}`, 200],
      // With `connection: close`, these have 2,500 and 2,501 lines.
      [`GET / HTTP/1.1\r\n${XFF}${GOOD}${'\r\na:b'.repeat(2498)}`, 200],
      [`GET / HTTP/1.1\r\n${XFF}${GOOD}${'\r\na:b'.repeat(2499)}`, 403],
      [`GET / HTTP/1.1\r\n${XFF}${GOOD}${'\r\na:b'.repeat(9000)}\r\n${XFF}${BAD}`, 403],
      // The separators count: these have 130,000 and 132,000 bytes.
      [`GET / HTTP/1.1\r\n${XFF}${GOOD}${`\r\na: ${'b'.repeat(60)}`.repeat(2000)}`, 200],
      [`GET / HTTP/1.1\r\n${XFF}${GOOD}${`\r\na: ${'b'.repeat(61)}`.repeat(2000)}`, 403],
      [`CONNECT example.com:443 HTTP/1.1\r\n${XFF}${BAD}`, 403],
      [`CONNECT example.com:443 HTTP/1.1\r\n${XFF}${GOOD}`, 200],
      [`PUT / HTTP/1.1\r\nexpect: 100-continue\r\n${XFF}${BAD}`, 403],
      [`PUT / HTTP/1.1\r\nexpect: magic\r\n${XFF}${GOOD}`, 200],
    ]) {
      t.match(await raw(head), new RegExp(`^HTTP/1.1 ${status} `), head.slice(0, 12));
    }
  });
});

await t.test("behind nginx or Traefik, Envoy's header is not trusted", async (t) => {
  await expect(t, await Authz.start(t, objects(), ['--proxy=nginx']), [
    ['no_address', XEA + GOOD],
    [undefined, `x-real-ip: ${GOOD}`, XEA + BAD],
    ['geo_blocked', `x-real-ip: ${BAD}`, XFF + GOOD],
    ['geo_blocked', `x-real-ip: ${GOOD}`, XFF + BAD],
  ]);
  await expect(t, await Authz.start(t, objects(), ['--proxy=traefik']), [
    ['no_address', XEA + GOOD, `x-real-ip: ${GOOD}`],
    ['geo_blocked', `${XFF}${BAD}, ${GOOD}`],
    [undefined, XFF + GOOD],
  ]);
});

await t.test('edits take effect under load, and a bad one does not', async (t) => {
  const authz = await Authz.start(t, objects());
  const seen = new Set();
  let isDone = false;
  const load = (async () => {
    for (let n = 0; n < 100_000 && !isDone; n++) seen.add((await authz.statuses(BAD, GOOD)).join());
  })();
  for (const extra of ['203.0.113.6', '203.0.113.7']) {
    await authz.applyGeo(objects({}, [BAD, extra]));
    t.same(await authz.statuses(extra, '192.0.2.8'), [403, 200]);
  }
  await authz.expecting(/list line 2: .*nonsense/, () =>
    authz.write(objects({}, [GOOD, 'nonsense'])),
  );
  await authz.expecting(/did you mean GB/, () =>
    authz.write(objects({ countries: { block: ['UK'] } })),
  );
  isDone = true;
  await load;
  t.same([...seen], ['403,200']);
  t.equal((await authz.admin('/readyz')).status, 200);
  await authz.expecting(/geoblocking is off/, () => authz.write([node(1)]));
  t.same(await authz.statuses(BAD), [200]);
});

await t.test('Audit mode counts and logs, and denies nothing', async (t) => {
  const authz = await Authz.start(t, objects({ mode: 'Audit' }));
  await authz.expecting(/would have denied a request: 192.0.2.9 is blocked/, async () =>
    t.same(await authz.statuses(BAD, GOOD, 'nonsense'), [200, 200, 200]),
  );
  t.equal(
    await authz.metric('bitfence_authz_requests_total{verdict="audit",reason="geo_blocked"}'),
    1,
  );
  t.equal(
    await authz.metric('bitfence_authz_requests_total{verdict="allow",reason="not_blocked"}'),
    1,
  );
});

await t.test(
  'at SIGTERM it turns unready, keeps answering, and closes its connections',
  async (t) => {
    const authz = await Authz.start(t, objects(), ['--drain-seconds=5']);
    const agent = new HttpAgent({ keepAlive: true });
    t.match(await authz.ask([XFF + GOOD], { agent }), { headers: { connection: 'keep-alive' } });
    await authz.expecting(/draining/, () => authz.process.child.kill('SIGTERM'));
    t.equal((await authz.admin('/readyz')).status, 503);
    t.match(await authz.ask([XFF + GOOD], { agent }), {
      status: 200,
      headers: { connection: 'close' },
    });
    t.same(await authz.process.closed, [0, null]);
  },
);

await t.test('bad input at start exits with 2', async (t) => {
  const authz = new Authz();
  const run = (...flags) => bitfence(['authz', '-f', authz.folder, ...flags]);
  t.match(run(), { status: 2, stderr: /has no manifests/ });
  authz.write(objects({}, ['nonsense']));
  t.match(run(), { status: 2, stderr: /objects.json:1: data.block: list line 1: / });
  t.match(run('--proxy=apache'), { status: 2, stderr: /envoy, nginx, traefik/ });
});
