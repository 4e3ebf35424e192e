// The reflector, against a server that misbehaves.
import { ip } from '../../dist/demo/network.js';
import { backoffs } from '../../dist/source/backoff.js';
import { ApiClient } from '../../dist/source/kube/client.js';
import { Reflector } from '../../dist/source/kube/reflector.js';
import { CLUSTER_POLICIES, NETWORK_POLICIES } from '../../dist/source/kube/resources.js';
import { until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { ScriptedApi } from './support/scripted-api.js';

ip(undefined, 'link set lo up');
t.jobs = 16;

const object = (name, resourceVersion) => ({
  metadata: { namespace: 'default', name, resourceVersion },
});

/** `seen` has a line for each delivery, such as "a@1 b@2" or "a gone". */
async function follow(t, { resource = NETWORK_POLICIES, idleTimeoutMs = 60_000 } = {}) {
  const api = await ScriptedApi.start(t);
  const [seen, health] = [[], []];
  const watch = new Reflector(await ApiClient.create(api, idleTimeoutMs), resource, {
    read: ({ version }) => version,
    onChanges: (changes) =>
      seen.push(
        [...changes]
          .map(([key, version]) => `${key.split('/')[1]}${version ? `@${version}` : ' gone'}`)
          .join(' '),
      ),
    onHealth: (failure) => health.push(failure),
  });
  const stop = new AbortController();
  const ended = watch.run(stop.signal);
  t.teardown(() => (stop.abort(), ended));
  return { api, seen, health, watch };
}

/** The same setup, once the reflector has listed a and b and is watching. */
async function watching(t, options) {
  const followed = await follow(t, options);
  (await followed.api.next()).list([object('a', '1'), object('b', '2')], '5');
  return { ...followed, stream: await followed.api.next() };
}

t.test('a list is delivered whole, after its last page', async (t) => {
  const { api, seen } = await follow(t);
  const first = await api.next();
  t.same(first.query, { limit: '500' }, 'and is never one from a cache');
  first.list([object('a', '1')], '5', 'more');
  const second = await api.next();
  t.same([second.query.continue, seen], ['more', []]);
  second.list([object('b', '2')], '5');
  t.match((await api.next()).query, {
    watch: 'true',
    resourceVersion: '5',
    allowWatchBookmarks: 'true',
  });
  t.same(seen, ['a@1 b@2']);
});

t.test('a list whose next page has expired starts again', async (t) => {
  const { api, seen } = await follow(t);
  (await api.next()).list([object('a', '1')], '5', 'more');
  (await api.next()).refuse(410);
  const again = await api.next();
  t.equal(again.query.continue, undefined);
  again.list([object('b', '2')], '6');
  await api.next();
  t.same(seen, ['b@2']);
});

t.test('events may be split anywhere, and a watch resumes from its last bookmark', async (t) => {
  const { api, seen, stream } = await watching(t);
  const bytes = Buffer.from(`${JSON.stringify({ type: 'ADDED', object: object('é', '6') })}\n`);
  for (const byte of bytes)
    await new Promise((resolve) => stream.response.write(Buffer.of(byte), resolve));
  stream.send('DELETED', object('a', '7'));
  stream.send('BOOKMARK', { metadata: { resourceVersion: '90' } });
  stream.response.end('{"type":"DELETED","object":{"meta');
  t.match((await api.next()).query, { watch: 'true', resourceVersion: '90' });
  t.same(seen, ['a@1 b@2', 'é@6', 'a gone']);
});

for (const [name, expire] of [
  ['as a status', (stream) => stream.refuse(410)],
  ['as an event', (stream) => stream.send('ERROR', { kind: 'Status', code: 410 })],
]) {
  t.test(`after 410 ${name}, a new list gives just what has changed`, async (t) => {
    const { api, seen, health, stream } = await watching(t);
    expire(stream);
    (await api.next()).list([object('b', '2'), object('c', '8')], '9');
    t.equal((await api.next()).query.resourceVersion, '9');
    t.same([seen, health], [['a@1 b@2', 'c@8 a gone'], []]);
  });
}

for (const [name, answer] of [
  ['a web page', ({ response }) => response.end('<html>Please sign in</html>')],
  ['an empty object', ({ response }) => response.end('{}')],
  [
    'half a list',
    ({ response }) =>
      response.write('{"metadata":{"resourceVersion":"9"},"items":[', () => response.destroy()),
  ],
  ['404', (request) => request.refuse(404)],
  ['403', (request) => request.refuse(403)],
]) {
  t.test(`${name} in place of a list removes nothing, and is reported until it ends`, async (t) => {
    const { api, seen, health, stream } = await watching(t);
    stream.refuse(410);
    answer(await api.next());
    const retry = await api.next();
    t.same([seen.length, health.map((failure) => typeof failure)], [1, ['string']]);
    retry.list([object('a', '1'), object('b', '2')], '9');
    await api.next();
    t.same([seen[1], health.at(-1)], ['', undefined]);
  });
}

t.test('a quiet server that ends its watches on time is neither reported nor listed', async (t) => {
  const { api, health, watch, stream } = await watching(t, { idleTimeoutMs: 90_000 });
  for (let request = stream, round = 0; round < 3; round++, request = await api.next()) {
    const { timeoutSeconds, ...query } = request.query;
    t.match(query, { watch: 'true', resourceVersion: '5' });
    t.ok(timeoutSeconds >= 54 && timeoutSeconds <= 72, 'the watch ends before the idle timeout');
    request.response.end();
  }
  t.same([health, watch.lists], [[], 1]);
});

t.test('a hung watch is reported, opened again, and then replaced by a list', async (t) => {
  const { api, health, stream } = await watching(t, { idleTimeoutMs: 10_000 });
  stream.response.flushHeaders();
  const second = await api.next();
  t.same([second.query.resourceVersion, health], ['5', ['no answer for 10 s']]);
  second.response.flushHeaders();
  t.same((await api.next()).query, { limit: '500' });
  t.notOk(health.includes(undefined), 'headers alone do not end the report');
});

t.test('after a dead connection, a bookmark ends the report without a list', async (t) => {
  const { api, health } = await watching(t, { idleTimeoutMs: 10_000 });
  const second = await api.next();
  second.send('BOOKMARK', { metadata: { resourceVersion: '6' } });
  second.response.end();
  t.match((await api.next()).query, { watch: 'true', resourceVersion: '6' });
  t.same(health, ['no answer for 10 s', undefined]);
});

t.test(
  'a server that is quiet after an outage may have been restored, and is listed',
  async (t) => {
    const { api, stream } = await watching(t);
    stream.refuse(503);
    (await api.next()).response.end();
    t.same((await api.next()).query, { limit: '500' });
  },
);

t.test('a version that starts being served while the others are tried is found', async (t) => {
  const group = 'policy.networking.k8s.io';
  const resource = CLUSTER_POLICIES.find(({ kind }) => kind === 'ClusterNetworkPolicy');
  const { api, health, watch } = await follow(t, { resource });
  const expect = async (path) => {
    const request = await api.next();
    t.equal(request.path, `/apis/${group}${path}`);
    return request;
  };
  (await expect('/v1beta1/clusternetworkpolicies')).refuse(404);
  (await expect('/v1alpha2/clusternetworkpolicies')).refuse(404);
  const versions = ['v1alpha1', 'v1beta1'].map((name) => ({ groupVersion: `${group}/${name}` }));
  (await expect('')).response.end(JSON.stringify({ versions }));
  (await expect('/v1alpha1/clusternetworkpolicies')).refuse(404);
  (await expect('/v1beta1/clusternetworkpolicies')).list([object('a', '1')], '5');
  await expect('/v1beta1/clusternetworkpolicies');
  t.same([watch.versions.size, watch.served.readAs, health], [1, undefined, []]);
});

t.test('a custom kind is empty until it is installed, and is not emptied by a 404', async (t) => {
  const { api, seen, health } = await follow(t, {
    resource: { ...NETWORK_POLICIES, isCustom: true },
  });
  (await api.next()).refuse(404);
  (await api.next()).list([object('a', '1')], '5');
  (await api.next()).refuse(404);
  (await api.next()).refuse(404);
  await until('it is reported', () => /no longer/.test(health.at(-1)));
  t.same(seen, ['', 'a@1']);
});

t.test('the backoff doubles up to a limit, with jitter between agents', async (t) => {
  const [one, other] = [1, 2]
    .map(() => backoffs({ first: 500, most: 15_000 }))
    .map((pauses) => Array.from({ length: 8 }, () => pauses.next().value));
  const limits = [500, 1000, 2000, 4000, 8000, 15_000, 15_000, 15_000];
  t.ok(one.every((pause, index) => pause >= limits[index] / 2 && pause <= limits[index]));
  t.notSame(one, other);
});
