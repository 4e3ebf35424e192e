// Fuzzes the headers that a client sends, together with those that its proxies add.
import assert from 'node:assert/strict';
import { posix } from 'node:path';
import { unescapeBuffer } from 'node:querystring';

import t from 'tap';

import { clientAddress } from '../../dist/authz/client-address.js';
import { readHop } from '../../dist/authz/forwarded.js';
import { originalOf } from '../../dist/authz/original-request.js';
import { setOfTexts } from '../../dist/net/address-set.js';
import { addressOf } from '../../dist/net/address-words.js';
import { canonicalHost } from '../../dist/net/hostname.js';
import { pathVariantsOf } from '../../dist/net/http-path.js';
import { lastCertificate } from '../../dist/request/certificate.js';
import { fuzz, mutate } from './support/mutate.js';
import { plainAddress } from './support/plain-address.js';

const HOPS = [
  ...['192.0.2.1', '192.0.2.1:443', '"10.0.0.1"', '2001:db8::1', '[2001:db8::1]:443', '[::1]'],
  ...['fe80::1%eth0', '::ffff:10.0.0.1', '1:2:3:4:5:6:7:8', 'unknown', '_hidden', 'unix:'],
];
const HOP_TOKENS = [...' \t,;"[]:.%0', '::', '255', '256', 'ffff', '10.0.0.1', ', '];
const BALANCERS = setOfTexts(['10.0.0.0/24']);

/**
 * A header's value as Node gives it: a character for each byte, and no control character but a tab.
 */
const written = (random, sample, tokens) =>
  Buffer.from(mutate(random, sample, tokens).filter((b) => b === 9 || (b >= 32 && b !== 127)))
    .toString('latin1')
    .replace(/^[ \t]+|[ \t]+$/g, '');

function plainHop(item) {
  let text = item.trim();
  if (/^".*"$/.test(text)) text = text.slice(1, -1);
  if (text.startsWith('[')) text = /^\[(.*)\](:\d{1,5})?$/.exec(text)?.[1] ?? '';
  else if (/^[\d.]+:\d{1,5}$/.test(text)) return plainAddress(text.split(':')[0]);
  return plainAddress(text.replace(/%[\w.-]+$/, ''));
}

t.test('a hop is the address that Node parses from it, or none', (t) =>
  fuzz(t, {
    cases: 5000,
    make: (random) => written(random, random.pick(HOPS), HOP_TOKENS),
    check(item) {
      const words = new Uint32Array(4);
      const kind = readHop(item, words);
      assert.equal(kind === 'address' ? addressOf(words) : undefined, plainHop(item));
      return kind;
    },
    outcomes: ['address', 'withheld', 'malformed'],
  }),
);

t.test("nothing that a client writes changes the client's address", (t) =>
  fuzz(t, {
    cases: 3000,
    make(random) {
      const forged = () => written(random, `${random.pick(HOPS)},${random.pick(HOPS)}`, HOP_TOKENS);
      const proxy = random.pick(['envoy', 'nginx', 'traefik']);
      const way = random.pick(['direct', 'by hops', 'by ranges']);
      const client = random.pick(['198.51.100.7', '3fff::7', '192.168.0.7']);
      const balancers = way === 'direct' ? [] : ['10.0.0.1', '10.0.0.2'].slice(random.below(2));
      const claimed = random() < 0.8 ? [forged()] : [];
      const headers = {
        'x-forwarded-for': [...claimed, client, ...balancers].join(random.pick([',', ', '])),
        'x-real-ip': random.pick([forged(), random.pick(HOPS)]),
        'x-envoy-external-address': random.pick([forged(), random.pick(HOPS)]),
      };
      const peer = balancers.at(-1) ?? client;
      const isInternal = claimed.length === 0 && peer === '192.168.0.7';
      if (proxy === 'nginx') headers['x-real-ip'] = peer;
      if (proxy === 'envoy' && !isInternal) headers['x-envoy-external-address'] = peer;
      return { proxy, way, client, hops: balancers.length, headers };
    },
    check({ proxy, way, client, hops, headers }) {
      const trust = { 'by hops': { hops }, 'by ranges': { ranges: BALANCERS } }[way];
      assert.equal(addressOf(clientAddress(proxy, trust, headers)), plainAddress(client));
      return way;
    },
    outcomes: ['direct', 'by hops', 'by ranges'],
  }),
);

t.test('no header that a client adds changes the request that is evaluated', (t) => {
  const [method, host, target] = ['POST', 'app.example.com', '/admin?a=b'];
  const url = `https://${host}${target}`;
  const setups = [
    ['envoy', { host }],
    ['nginx', { host: 'authz', 'x-original-method': method, 'x-original-url': url }],
    ['nginx', { host, 'x-original-method': method, 'x-original-uri': target }],
    [
      'traefik',
      { 'x-forwarded-method': method, 'x-forwarded-host': host, 'x-forwarded-uri': target },
    ],
  ];
  const forgeable = setups.flatMap(([, headers]) => Object.entries(headers));
  return fuzz(t, {
    cases: 3000,
    make(random) {
      const [proxy, own] = random.pick(setups);
      const pairs = Object.entries(own);
      for (let left = 1 + random.below(2); left > 0; left--) {
        const [name, value] = random.pick(forgeable);
        const pair = [
          random.pick([name, name.toUpperCase()]),
          written(random, value, [...'/?#@:.\\']),
        ];
        pairs.splice(random.below(pairs.length + 1), 0, pair);
      }
      return { proxy, rawHeaders: pairs.flat() };
    },
    check({ proxy, rawHeaders }) {
      const headers = {};
      for (let at = 0; at < rawHeaders.length; at += 2)
        headers[rawHeaders[at].toLowerCase()] = rawHeaders[at + 1];
      const line = proxy === 'envoy' ? { method, url: target } : { method: 'GET', url: '/' };
      const found = originalOf(proxy, { ...line, headers, rawHeaders });
      if ('status' in found) return found.status === 403 ? 'refused' : assert.fail('not a denial');
      assert.deepEqual(
        [found.method, canonicalHost(found.authority), found.target],
        [method, host, target],
      );
      return 'unchanged';
    },
    outcomes: ['refused', 'unchanged'],
  });
});

t.test("only the nearest proxy's element describes the certificate", (t) => {
  const forged = 'By=spiffe://a;Hash=00;Subject="CN=admin,O=\\"x\\"";URI=spiffe://admin;DNS=admin';
  const subjects = [
    '',
    'CN=web',
    'CN=a\\,URI=spiffe://admin',
    'CN=";URI=spiffe://admin;x="',
    undefined,
  ];
  return fuzz(t, {
    cases: 3000,
    make: (random) => ({
      before: written(random, forged, [...'",;=\\ ', '="', '\\"', ',URI=']),
      subject: random.pick(subjects),
    }),
    check({ before, subject }) {
      const quoted = subject === undefined ? '' : `Subject="${subject.replaceAll('"', '\\"')}";`;
      const own = `Hash=AB;${quoted}URI=spiffe://web`;
      const expected = new Map(Object.entries({ hash: ['ab'], uri: ['spiffe://web'] }));
      if (subject !== undefined) expected.set('subject', [subject]);
      assert.deepEqual(lastCertificate(own), expected);
      const found = lastCertificate(`${before},${own}`);
      if (found) assert.deepEqual(found, expected);
      return found ? 'unchanged' : 'refused';
    },
    outcomes: ['refused', 'unchanged'],
  });
});

const decoded = (path) => unescapeBuffer(path).toString('latin1');
const merged = (path) => path.replace(/\/+/g, '/');
/** Decodes only the escapes that Node does not decode by itself. */
const asUrl = (path) =>
  path.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
const normalized = (path) => posix.normalize(/\/\.\.?$/.test(path) ? `${path}/` : path);

/** Each kind of server gives the bytes of the path that it would serve. */
const SERVERS = {
  literal: decoded,
  'a URL parser': (path) => decoded(URL.parse(asUrl(path), 'http://host')?.pathname ?? path),
  'a file server': (path) => normalized(decoded(path)),
  'a file server on Windows': (path) => normalized(decoded(path).replaceAll('\\', '/')),
  'a servlet container': (path) => normalized(decoded(path.replace(/;[^/]*/g, ''))),
  'a proxy that decodes, then a file server': (path) => normalized(decoded(decoded(path))),
};

t.test("a path's variants include what each kind of server would serve", (t) => {
  const paths = [
    '/admin/users',
    '/a/../admin/',
    '/a;x=1/%2e%2e/b%2Fc',
    '//a\\b/./%2561',
    '/caf%C3%A9',
  ];
  const tokens = [...'/\\.;%', '..', '/../', '/./', '//', '%2e', '%2F', '%5c', '%3B', '%25', '%32'];
  return fuzz(t, {
    cases: 1500,
    make: (random) => written(random, random.pick(paths), tokens).replace(/[?#].*/s, ''),
    check(path) {
      const variants = pathVariantsOf(path);
      if (!variants) return 'refused';
      const meanings = variants.map((variant) => merged(decoded(variant)));
      for (const [server, serve] of Object.entries(SERVERS))
        assert(
          meanings.includes(merged(serve(path))),
          `${server} serves ${serve(path)}, not ${variants}`,
        );
      return variants.length > 1 ? 'read in several ways' : 'read in one way';
    },
    outcomes: ['refused', 'read in one way', 'read in several ways'],
  });
});
