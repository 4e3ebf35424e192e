// Which DNS answers grant what, with BPF_PROG_TEST_RUN.
import { parseAddress } from '../../dist/net/address.js';
import { allowingNames, answer, framed, query, record, TYPE } from '../support/dns.js';
import { counted, datagram, DnsPod, freshPort, RESOLVER } from '../support/dns-rig.js';
import { frame, PROTOCOL, segment, tcp, TCP } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { addressesOf, node, pod, service } from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const NAME = 'api.example.com';
const LONGEST = [63, 63, 63, 61].map((length) => 'x'.repeat(length)).join('.');
const GIVEN = '2001:db8:53::1';

addSilentVeths(3);
const rig = await Rig.create({
  dns: { resolvers: [parseAddress(GIVEN), { namespace: 'dns', name: 'own' }] },
});
const [client, neighbour] = [1, 2].map((n) => new DnsPod(rig, n));
const BASE = [
  node(1),
  pod('client', addressesOf(1)),
  pod('neighbour', addressesOf(2)),
  pod('other/plain', addressesOf(3)),
  allowingNames([[NAME, '*.Example.ORG.', LONGEST], 443], [['*.eu.example.org'], 22]),
];
t.beforeEach(() => rig.apply(BASE));

let addresses = 0;
const fresh = () => `198.18.${++addresses >> 8}.${addresses & 0xff}`;
const many = (length) => Array.from({ length }, fresh);

t.test('a name matches exactly, or by whole labels under a wildcard', async (t) => {
  for (const [name, ports] of [
    [NAME, [443]],
    ['API.Example.COM', [443]],
    ['x.api.example.com', []],
    ['xapi.example.com', []],
    ['pi.example.com', []],
    ['apiexample.com', []],
    ['ap.iexample.com', []],
    ['example.org', []],
    ['notexample.org', []],
    ['a.example.org', [443]],
    ['eu.example.org', [443]],
    ['a.b.eu.example.org', [443, 22]],
    ['a.example.org.attacker.test', []],
    [['api.example', 'com'], []],
    [['a.example', 'org'], []],
    [['ap\xe9', 'example', 'com'], []],
    [['api\0', 'example', 'com'], []],
    [['\0.*\xff', 'example', 'org'], [443]],
    [LONGEST, [443]],
    [`y${LONGEST.slice(1)}`, []],
    [`${'a.'.repeat(121)}example.org`, [443]],
  ]) {
    const address = fresh();
    await client.lookUp(name, [address]);
    const open = [];
    for (const port of [443, 22]) if (await client.reaches(address, port)) open.push(port);
    t.same(open, ports, JSON.stringify(name).slice(0, 40));
    t.equal(await neighbour.reaches(address), 0);
  }
});

t.test('only the A and AAAA records of the answer section count', async (t) => {
  const [end, extra, text, mapped] = many(4);
  await client.lookUp(
    NAME,
    [
      'edge.cdn.test',
      record(end, { owner: 'edge.cdn.test' }),
      record(text, { type: TYPE.TXT }),
      '2001:db8::1',
      record('::', { data: [...Array(10).fill(0), 255, 255, ...mapped.split('.').map(Number)] }),
    ],
    { additional: [extra] },
  );
  t.equal(await client.reaches([end, '2001:db8::1']), 2);
  t.equal(await client.reaches([extra, text, mapped]), 0);
});

t.test('an answer grants nothing unless it is the first to a query of the pod', async (t) => {
  const port = freshPort();
  const asked = query(NAME, 7);
  await client.send(RESOLVER, datagram(port, 53, asked));
  const delivers = async (to, toPort, message) => {
    const address = fresh();
    const moved = await counted(rig, () =>
      to.receive(RESOLVER, datagram(53, toPort, answer(message, [address]))),
    );
    return [Object.keys(moved).join(), await to.reaches(address)];
  };
  const refused = ['unsolicited', 0];
  t.same(await delivers(client, port, query(NAME, 8)), refused, 'another id');
  t.same(await delivers(client, port, query('a.example.org', 7)), refused, 'another name');
  t.same(await delivers(client, port, asked.with(-3, TYPE.TXT)), refused, 'another type');
  t.same(await delivers(client, port + 1, asked), refused, 'another port');
  t.same(await delivers(neighbour, port, asked), refused, 'another pod');
  t.same(await delivers(client, port, asked), ['granted', 1]);
  t.same(await delivers(client, port, asked), refused, 'a second answer');

  await client.send(RESOLVER, datagram(port, 53, asked), datagram(port, 53, asked));
  for (const copy of [1, 2])
    t.same(await delivers(client, port, asked), ['granted', 1], `copy ${copy} of a query`);
});

t.test('500 queries can be open at once, during a flood from another pod', async (t) => {
  const [port, all] = [freshPort(), many(500)];
  const queries = (length) => Array.from({ length }, (_, id) => query(`n${id}.example.org`, id));
  const sent = (length) => queries(length).map((each) => datagram(port, 53, each));
  await client.send(RESOLVER, ...sent(500));
  await neighbour.send(RESOLVER, ...sent(10_000));
  const answers = queries(500).map((each, id) => datagram(53, port, answer(each, [all[id]])));
  await client.receive(RESOLVER, ...answers);
  t.equal(await client.reaches(all), 500);
});

t.test("the cluster's DNS and the given resolvers are trusted, as they change", async (t) => {
  const trusts = async (resolver) => {
    const address = fresh();
    await new DnsPod(rig, 1, resolver).lookUp(NAME, [address]);
    return (await client.reaches(address)) === 1;
  };
  const selector = { app: 'dns' };
  const objects = [
    ...BASE,
    service('kube-system/kube-dns', ['10.96.0.10', 'fd00:96::10'], [[53, 53]], { selector }),
    service('dns/own', ['10.96.0.11'], [[53, 53]], { selector }),
    service('default/kube-dns', ['10.96.0.12'], [[53, 53]], { selector }),
    pod('kube-system/dns', ['10.244.2.1'], { node: 'node-2' }),
    pod('dns/dns', ['10.244.2.2'], { node: 'node-2' }),
    pod('default/dns', ['10.244.2.3'], { node: 'node-2' }),
    pod('kube-system/else', ['10.244.2.4'], { node: 'node-2' }),
  ];
  t.match(rig.enforcer.problems, [{ message: /there is no Service "dns\/own"/ }]);
  await rig.apply(objects);
  t.same(rig.enforcer.problems, []);
  for (const resolver of [
    GIVEN,
    '10.96.0.10',
    'fd00:96::10',
    '10.96.0.11',
    '10.244.2.1',
    '10.244.2.2',
  ])
    t.ok(await trusts(resolver), resolver);
  for (const resolver of ['10.96.0.12', '10.244.2.3', '10.244.2.4', '192.0.2.53'])
    t.notOk(await trusts(resolver), resolver);
  t.same(await counted(rig, () => trusts('192.0.2.53')), { untrusted: 1 });

  const creationTimestamp = '2030-01-01T00:00:00Z';
  await rig.apply([...objects, pod('next', ['10.244.2.1'], { node: 'node-2', creationTimestamp })]);
  t.notOk(await trusts('10.244.2.1'), "a backend's address that a newer pod has");
  await rig.apply(BASE);
  t.notOk(await trusts('10.96.0.10'), 'a Service that is gone');
});

t.test('an answer that cannot be read passes, grants nothing and is counted', async (t) => {
  const asked = query(NAME);
  const good = (address) => answer(asked, [address]);
  for (const [what, result, build] of [
    ['NXDOMAIN', 'empty', (a) => answer(asked, [a], { flags: 0x8183 })],
    ['no record', 'empty', () => answer(asked, [])],
    ['not a response', 'malformed', (a) => answer(asked, [a], { flags: 0x0180 })],
    ['an update', 'malformed', (a) => answer(asked, [a], { flags: 0xa980 })],
    ['two questions', 'malformed', (a) => good(a).with(5, 2)],
    ['a missing record', 'malformed', (a) => good(a).with(7, 2)],
    ['a cut record', 'malformed', (a) => answer(asked, [a, fresh()]).slice(0, -1)],
    ['a short address', 'malformed', (a) => answer(asked, [a, record(a, { data: [1, 2, 3] })])],
    ['a pointer to itself', 'malformed', (a) => good(a).with(asked.length + 1, asked.length)],
    ['only a header', 'malformed', (a) => good(a).slice(0, 12)],
    ['no bytes', 'malformed', () => []],
  ]) {
    const [port, address] = [freshPort(), fresh()];
    await client.send(RESOLVER, datagram(port, 53, asked));
    const moved = await counted(rig, async () =>
      t.same(await client.receive(RESOLVER, datagram(53, port, build(address))), [true]),
    );
    t.same([moved, await client.reaches(address)], [{ [result]: 1 }, 0], what);
  }
});

t.test('datagrams that an offload has joined are each read', async (t) => {
  const [port, all] = [freshPort(), many(3)];
  const queries = [1, 2].map((id) => query(NAME, id));
  const answers = [answer(queries[0], all.slice(1)), answer(queries[1], all.slice(0, 1))];
  await client.send(RESOLVER, ...queries.map((each) => datagram(port, 53, each)));
  const joined = frame(RESOLVER, addressesOf(1)[0], datagram(53, port, answers.flat()));
  await rig.run('pod_ingress_tc', 'pod1', [joined], { gsoSize: answers[0].length });
  t.equal(await client.reaches(all), 3);
});

const piecesOf = (bytes, size) =>
  Array.from({ length: Math.ceil(bytes.length / size) }, (_, n) => ({
    at: n * size,
    data: bytes.slice(n * size, (n + 1) * size),
  }));

t.test('a fragmented answer grants its addresses with its last fragment', async (t) => {
  for (const resolver of [RESOLVER, GIVEN]) {
    for (const isReversed of [false, true]) {
      const [port, all] = [freshPort(), many(250)];
      await client.send(resolver, datagram(port, 53, query(NAME)));
      const { bytes } = datagram(53, port, answer(query(NAME), all));
      const fragments = piecesOf(bytes, 1232).map(({ at, data }) => [
        segment(PROTOCOL.udp, data),
        { fragment: { id: port, offset: at, more: at + data.length < bytes.length } },
      ]);
      if (isReversed) fragments.reverse();
      await client.receive(resolver, ...fragments.slice(0, -1));
      t.equal(await client.reaches(all), 0);
      await client.receive(resolver, fragments.at(-1));
      t.equal(await client.reaches(all), 250, `from ${resolver}, reversed: ${isReversed}`);
    }
  }
  t.equal(await rig.maps.dnsBuffers.count(), 0, 'no buffer is left');
});

/** Opens a connection and sends queries. The result delivers pieces of the resolver's stream. */
async function overTcp(queries, { hasHandshake = true, first = 0xffff_fff0 } = {}) {
  const port = freshPort();
  if (hasHandshake) {
    await client.send(RESOLVER, tcp(port, 53));
    await client.receive(RESOLVER, tcp(53, port, TCP.SYN | TCP.ACK, { seq: first }));
  }
  const segmentsOf = (from, to, start, pieces) =>
    pieces.map(({ at, data }) => tcp(from, to, TCP.ACK, { seq: (start + 1 + at) >>> 0, data }));
  await client.send(RESOLVER, ...segmentsOf(port, 53, 0, piecesOf(queries.flatMap(framed), 7)));
  return (pieces) => client.receive(RESOLVER, ...segmentsOf(53, port, first, pieces));
}

t.test('over TCP, segments may split, join, repeat and reorder answers', async (t) => {
  const queries = [1, 2, 3].map((id) => query(NAME, id));
  for (const [what, size, order] of [
    ['in one segment', 3000, (pieces) => pieces],
    ['byte by byte', 1, (pieces) => pieces],
    ['backwards', 100, (pieces) => pieces.toReversed()],
    ['twice', 100, (pieces) => [...pieces.slice(0, 9), ...pieces, ...pieces]],
  ]) {
    const lists = [many(1), many(150), many(1)];
    const stream = queries.flatMap((each, n) => framed(answer(each, lists[n])));
    const deliver = await overTcp(queries);
    t.same(await counted(rig, () => deliver(order(piecesOf(stream, size)))), { granted: 3 }, what);
    t.equal(await client.reaches(lists.flat()), 152);
  }
  t.equal(await rig.maps.dnsBuffers.count(), 0, 'no buffer is left');
});

t.test("a record's data is never taken for the start of a message", async (t) => {
  const [outer, inner] = [query('evil.test', 1), query(NAME, 2)];
  const forged = fresh();
  const data = framed(answer(inner, [forged]));
  const stream = framed(answer(outer, [record('', { type: TYPE.TXT, data })]));
  const pieces = piecesOf(stream, stream.length - data.length).slice(0, 1);
  pieces.push({ at: stream.length - data.length, data });
  for (const [hasHandshake, expected] of [
    [true, { empty: 1 }],
    [false, { incomplete: 2 }],
  ]) {
    const deliver = await overTcp([outer, inner], { hasHandshake });
    t.same(await counted(rig, () => deliver(pieces.toReversed())), expected);
    t.equal(await client.reaches(forged), 0);
  }
});

t.test('an answer over the size limit is skipped, and the stream goes on', async (t) => {
  const queries = [1, 2, 3].map((id) => query(NAME, id));
  const lists = [many(935), many(3000), many(1)];
  const stream = queries.flatMap((each, n) => framed(answer(each, lists[n])));
  const deliver = await overTcp(queries);
  t.same(await counted(rig, () => deliver(piecesOf(stream, 1448))), { granted: 2, too_long: 1 });
  for (const [n, expected] of [935, 0, 1].entries())
    t.equal(await client.reaches(lists[n]), expected);
});

t.test('an unfinished answer that is given up is counted', async (t) => {
  const start = [{ at: 0, data: framed(answer(query(NAME), [fresh()])).slice(0, 9) }];
  const moved = await counted(rig, async () => {
    for (let n = 0; n < 20; n++) await (await overTcp([]))(start);
  });
  t.same([moved, await rig.maps.dnsBuffers.count()], [{ incomplete: 4 }, 16]);
});

t.test('nothing is recorded for a pod without name rules', async (t) => {
  const before = await rig.maps.grants.count();
  t.same(await counted(rig, () => new DnsPod(rig, 3).lookUp(NAME, [fresh()])), {});
  t.equal(await rig.maps.grants.count(), before);
});
