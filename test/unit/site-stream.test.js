// What a site sends, and how another site reads it.
import fc from 'fast-check';
import t from 'tap';

import { formatAddress } from '../../dist/net/address.js';
import { ReceivedState } from '../../dist/sites/peers/received-state.js';
import { batchBetween, Catalog } from '../../dist/sites/publish/catalog.js';
import { applyQuota } from '../../dist/sites/publish/quota.js';
import { encode, LIMITS, linesOf } from '../../dist/sites/wire.js';
import {
  addressesOf,
  clusterOf,
  exporting,
  pod,
  remote,
  service,
  shared,
  slicesOf,
} from '../support/objects.js';

const COMMIT = { type: 'commit' };
const line = (message) => (typeof message === 'string' ? message : `${JSON.stringify(message)}\n`);
const told = (name, more) => ({ type: 'workload', workload: remote(name, addressesOf(2), more) });
const keysOf = (received) => [...received.entries()].map(([key]) => key).sort();
const catalogVersionOf = (objects) => new Catalog(clusterOf([shared('shop'), ...objects])).build();

async function hear(received, chunks) {
  let commits = 0;
  for (const stream = received.follow(linesOf(chunks)); !(await stream.next()).done;) commits++;
  return commits;
}

t.test('a batch applies at its commit, and a new stream replaces everything', async (t) => {
  const received = new ReceivedState();
  await hear(
    received,
    [told('a'), told('b'), COMMIT, { type: 'gone', key: 'workload default/a' }].map(line),
  );
  t.same(keysOf(received), ['workload default/a', 'workload default/b']);
  await hear(received, [told('c')].map(line));
  t.equal(keysOf(received).length, 2, 'one that is cut before its commit does not');
  t.equal(await hear(received, [told('c'), COMMIT, COMMIT, COMMIT].map(line)), 3);
  t.same(keysOf(received), ['workload default/c']);
  t.equal(received.revision, 2, 'a heartbeat is not a change');
});

t.test('a malformed or oversized message ends the stream, and changes nothing', async (t) => {
  const labels = Object.fromEntries(
    Array.from({ length: 200 }, (_, n) => [`l${n}`, 'v'.repeat(60)]),
  );
  const exported = (n, ports) => ({
    type: 'export',
    export: { namespace: 'a', name: `s${n}`, ports },
  });
  const many = (count, make) => Array.from({ length: count }, (_, n) => make(n));
  for (const [messages, message] of [
    [['<html>\n'], /"<html>" is not JSON/],
    [['null\n'], /^message: /],
    [[`${'['.repeat(100_000)}${']'.repeat(100_000)}\n`], /^message: /],
    [[{ type: 'site' }], /^type: /],
    [[told('a', { addresses: ['10.0.0.256'] })], /^workload.addresses\[0\]: "10.0.0.256" is not/],
    [[told('a', { addresses: [] })], /^workload.addresses: /],
    [[told('a', { namespace: 'ohio:shop' })], /^workload.namespace: /],
    [[told('\u001b[2J')], /^workload.name: /],
    [[told('a', { labels: { 'site:name': 'paris' } })], /^workload.labels/],
    [[told('a', { owner: '<>' })], /^workload.owner: /],
    [[exported(0, Array(LIMITS.lineValues).fill(0))], /more than 50000 values/],
    [[told('a', { labels })], /larger than 8192 bytes/],
    [[exported(0, [{ port: 0 }])], /^export.ports\[0\].port: /],
    [many(LIMITS.export + 1, exported), /more than 1000 exports/],
    [many(LIMITS.workload, (n) => told(`p${n}`)), /more than 50000 workloads/],
    [many(70, (n) => ({ ...told(`p${n}`), pad: 'x'.repeat(1e6) })), /more than 67108864 bytes/],
    [many(140, () => ({ type: 'gone', key: 'x'.repeat(1e6) })), /a batch is larger/],
    [[{ type: 'gone', key: 'x'.repeat(LIMITS.lineBytes) }], /a line is longer/],
  ]) {
    const received = new ReceivedState();
    const stream = [told('good'), COMMIT, told('too'), ...messages, COMMIT].map(line);
    await t.rejects(hear(received, stream), { message }, String(message));
    t.same(keysOf(received), ['workload default/good']);
  }
});

t.test('a line without an end is refused at the limit', async (t) => {
  let sent = 0;
  function* chunks() {
    for (; sent < 4 * LIMITS.lineBytes; sent += 2 ** 16) yield 'x'.repeat(2 ** 16);
  }
  await t.rejects(hear(new ReceivedState(), chunks()), /a line is longer/);
  t.equal(sent, LIMITS.lineBytes);
});

t.test('a damaged stream is accepted or refused, and what is accepted can be sent on', async () => {
  const web = service('shop/web', ['10.96.0.9'], [[80, 8080]], { selector: { app: 'web' } });
  const { lines } = catalogVersionOf([
    pod('shop/web', addressesOf(2)),
    web,
    ...slicesOf(web, addressesOf(2)),
    exporting('shop/web'),
  ]);
  const text = batchBetween(new Map(), lines);
  const damage = fc.tuple(fc.nat(text.length), fc.nat(8), fc.oneof(fc.string(), fc.json()));
  await fc.assert(
    fc.asyncProperty(damage, async ([at, length, insert]) => {
      const received = new ReceivedState();
      const damaged = text.slice(0, at) + insert + text.slice(at + length);
      const error = await hear(received, [damaged]).then(
        () => undefined,
        (error) => error,
      );
      if (error && error.constructor !== Error) throw error;
      const again = [...received.entries()].map(([, entry]) => encode(entry));
      return (await hear(new ReceivedState(), [...again, line(COMMIT)])) === 1;
    }),
    { seed: 3, numRuns: 2000 },
  );
});

t.test('a receiver that follows the batches has what the sender has', async () => {
  const pods = fc.uniqueArray(fc.tuple(fc.integer({ min: 2, max: 6 }), fc.constantFrom('a', 'b')), {
    selector: ([n]) => n,
  });
  await fc.assert(
    fc.asyncProperty(
      fc.array(pods, { minLength: 1 }),
      fc.integer({ min: 1, max: 99 }),
      async (states, size) => {
        const versions = states.map(
          (state) =>
            catalogVersionOf(
              state.map(([n, protocol]) =>
                pod(`shop/p${n}`, addressesOf(n), { labels: { protocol } }),
              ),
            ).lines,
        );
        const text = versions
          .map((lines, at) => batchBetween(versions[at - 1] ?? new Map(), lines))
          .join('');
        const received = new ReceivedState();
        await hear(received, text.match(new RegExp(`[^]{1,${size}}`, 'g')));
        const labelsOf = ([, { workload }]) =>
          `${workload.name} ${workload.labels.get('protocol')}`;
        const expected = states.at(-1).map(([n, protocol]) => `p${n} ${protocol}`);
        return `${[...received.entries()].map(labelsOf).sort()}` === `${expected.sort()}`;
      },
    ),
    { seed: 4, numRuns: 100 },
  );
});

t.test('only pods that own an address, in a namespace that opts in, are shared', async (t) => {
  const { lines } = catalogVersionOf([
    pod('shop/web', addressesOf(2), { creationTimestamp: '2026-01-02T00:00:00Z' }),
    pod('shop/earlier', addressesOf(2), { creationTimestamp: '2026-01-01T00:00:00Z' }),
    pod('shop/waiting', []),
    pod('shop/done', addressesOf(3), { phase: 'Succeeded' }),
    pod('shop/host', ['10.0.0.1'], { hostNetwork: true }),
    pod('private/web', addressesOf(4)),
    service('private/web', ['10.96.0.9'], [[80, 80]]),
    exporting('private/web'),
  ]);
  t.same([...lines.keys()], ['workload shop/web']);
});

t.test("an Export has only its own namespace's ready pods", async (t) => {
  const web = service('shop/web', ['10.96.0.9'], [[80, 8080]]);
  const [slice] = slicesOf(
    web,
    [2, 3, 4, 5].map((n) => addressesOf(n)[0]),
  );
  slice.endpoints[1].conditions = { ready: false };
  const pods = [
    pod('shop/a', addressesOf(2)),
    pod('shop/b', addressesOf(3)),
    pod('private/c', addressesOf(4)),
  ];
  const received = new ReceivedState();
  await hear(received, [
    batchBetween(new Map(), catalogVersionOf([...pods, web, slice, exporting('shop/web')]).lines),
  ]);
  const [{ targets }] = received.get('export shop/web').export.ports;
  t.same(
    targets.map(({ port, addresses }) => [port, addresses.map(formatAddress)]),
    [[8080, ['10.244.1.2']]],
  );
});

t.test("no tenant's pod can make a receiver refuse the stream, or drop out of it", async (t) => {
  const { lines, problems } = catalogVersionOf([
    pod('shop/huge', addressesOf(2), { image: 'x'.repeat(10_000) }),
    pod('shop/odd', addressesOf(3), {
      image: 'kept',
      ownerReferences: [{ kind: 'A b', name: 'c', controller: true }],
    }),
  ]);
  const received = new ReceivedState();
  await hear(received, [batchBetween(new Map(), lines)]);
  t.same(keysOf(received), ['workload shop/huge', 'workload shop/odd']);
  t.equal(received.get('workload shop/odd').workload.images, 'kept');
  t.match(problems, [{ object: 'workload shop/huge', message: /with fewer attributes/ }, {}]);
});

t.test("one tenant's Exports crowd out no other's", async (t) => {
  const exported = (key) => [service(key, [], [[80, 80]]), exporting(key)];
  const { lines, problems } = catalogVersionOf([
    shared('greedy'),
    ...Array.from({ length: LIMITS.export }, (_, n) => exported(`greedy/s${n}`)).flat(),
    ...exported('shop/web'),
    pod('greedy/web', addressesOf(2)),
  ]);
  t.ok(lines.has('export shop/web'));
  t.ok(lines.has('workload greedy/web'), 'nor its own pods');
  t.same(problems, [{ message: 'not all is shared: it would be more than 1000 exports' }]);
  const received = new ReceivedState();
  await hear(received, [batchBetween(new Map(), lines)]);
  t.equal(keysOf(received).length, LIMITS.export + 1);
});

t.test("one tenant's pods crowd out no other's, by their number or their size", async (t) => {
  const offers = (namespace, count, text) =>
    Array.from({ length: count }, (_, n) => ({
      type: 'workload',
      namespace,
      key: `${namespace}/${n}`,
      text,
    }));
  const modest = offers('shop', 10_000, 'x'.repeat(500));
  for (const [greedy, excess] of [
    [offers('greedy', LIMITS.workload, 'x'), 'more than 50000 workloads'],
    [offers('greedy', 9000, 'x'.repeat(LIMITS.workloadBytes)), 'more than 67108864 bytes'],
  ]) {
    const given = applyQuota([...greedy, ...modest]);
    t.equal(given.excess, excess);
    t.equal(modest.filter(({ key }) => given.lines.has(key)).length, modest.length);
  }
});
