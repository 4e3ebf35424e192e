import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { formatAddress, IPV4_BASE, parseAddress } from '../../dist/net/address.js';
import { difference, has, setOfPrefixes, union } from '../../dist/net/address-set.js';
import { wordsOf } from '../../dist/net/address-words.js';
import { parseCidr } from '../../dist/net/cidr.js';
import { contains, formatPrefix, parsePrefix } from '../../dist/net/prefix.js';
import { prefixesOf } from '../../dist/net/range.js';
import { SetIndex } from '../../dist/net/set-index.js';
import { holds as isIn, setOfRanges } from '../support/ranges.js';

const holds = (t, ...property) =>
  t.doesNotThrow(() => fc.assert(fc.property(...property), { seed: 1, numRuns: 1000 }));

t.test('the list parser reads every CIDR as ip-cidr does', async (t) => {
  const cidr = fc
    .oneof(fc.tuple(fc.ipV4(), fc.nat(32)), fc.tuple(fc.ipV6(), fc.nat(128)))
    .map((parts) => parts.join('/'));
  holds(t, cidr, (text) => {
    assert.ok(parsePrefix(text));
    assert.deepEqual(parsePrefix(text), parseCidr(text));
    assert.deepEqual(parsePrefix(formatPrefix(parsePrefix(text))), parsePrefix(text));
  });
});

t.test('the list parser accepts no mangled CIDR that ip-cidr refuses', async (t) => {
  const mangled = fc
    .tuple(
      fc.constantFrom('192.0.2.0/24', '2001:db8::1/64', '::/0', '1:2:3:4:5:6:7:8/128'),
      fc.nat(18),
      fc.nat(2),
      fc.constantFrom('', ':', '::', '.', '9', '/', ' ', 'g', '-'),
    )
    .map(([text, at, cut, insert]) => text.slice(0, at) + insert + text.slice(at + cut));
  holds(t, mangled, (text) => {
    if (text.includes('/') && parsePrefix(text))
      assert.deepEqual(parsePrefix(text), parseCidr(text));
  });
});

t.test('IPv6 is written as a URL writes it', async (t) => {
  const groups = fc.array(fc.oneof(fc.constant(0), fc.nat(0xfffe)), { minLength: 8, maxLength: 8 });
  holds(t, groups, (numbers) => {
    const text = numbers.map((number) => number.toString(16)).join(':');
    assert.equal(`[${formatAddress(parseAddress(text))}]`, new URL(`http://[${text}]`).hostname);
  });
});

t.test('what is not an address is refused', async (t) => {
  for (const text of [
    '',
    '1.2.3',
    '1.2.3.256',
    '01.2.3.4',
    '1.2.3.4.',
    ':::',
    '1::2::3',
    '1:2:3:4:5:6:7',
    '1:2:3:4:5:6:7::8',
    'fe80::1%eth0',
    '1.2.3.4::',
    '::1.2.3',
  ]) {
    t.equal(parseAddress(text), undefined, JSON.stringify(text));
  }
});

t.test('sloppy CIDRs in objects are normalised', async (t) => {
  for (const [text, normal] of [
    ['192.0.2.77/24', '192.0.2.0/24'],
    ['010.001.0.0/16', '10.1.0.0/16'],
    ['2001:0DB8:0:0::1/32', '2001:db8::/32'],
    ['::ffff:192.0.2.0/120', '192.0.2.0/24'],
  ]) {
    t.equal(formatPrefix(parseCidr(text)), normal);
  }
  t.equal(formatAddress(parseAddress('2001:db8:0:0:1:0:0:0')), '2001:db8:0:0:1::');
});

t.test('::/0 holds no IPv4 address, nor 0.0.0.0/0 any IPv6', async (t) => {
  const [ipv4, ipv6] = ['192.0.2.1', '::1'].map(parseAddress);
  t.same(
    ['::/0', '0.0.0.0/0'].map(parseCidr).map((all) => [contains(all, ipv4), contains(all, ipv6)]),
    [
      [false, true],
      [true, false],
    ],
  );
  t.same(
    ['192.0.2.1', '::1'].map((text) => isIn(setOfPrefixes([parseCidr('::/0')]), text)),
    [false, true],
  );
});

t.test('sets hold exactly their members, at the ends of each family too', async (t) => {
  const bases = [
    0n,
    IPV4_BASE,
    IPV4_BASE + 2n ** 16n - 30n,
    IPV4_BASE + 2n ** 32n - 60n,
    2n ** 64n - 30n,
    2n ** 128n - 60n,
  ];
  const range = fc
    .tuple(fc.constantFrom(...bases), fc.bigInt(0n, 47n), fc.bigInt(0n, 12n))
    .map(([base, offset, more]) => ({ first: base + offset, last: base + offset + more }));
  const addresses = bases.flatMap((base) => Array.from({ length: 60 }, (_, n) => base + BigInt(n)));
  const words = addresses.map(wordsOf);
  const members = (list) =>
    addresses.map((n) => list.some(({ first, last }) => first <= n && n <= last));
  const ranges = fc.array(range, { maxLength: 30, size: 'max' });
  const property = fc.property(ranges, ranges, (a, b) => {
    const [setA, setB, inA, inB] = [setOfRanges(a), setOfRanges(b), members(a), members(b)];
    const found = (set) => words.map((address) => has(set, address));
    const index = new SetIndex(setA);
    assert.deepEqual([found(setA), words.map((address) => index.has(address))], [inA, inA]);
    assert.deepEqual(
      found(difference(setA, setB)),
      inA.map((member, n) => member && !inB[n]),
    );
    assert.deepEqual(union(setA, setB), setOfRanges([...a, ...b]));
    const pieces = a.flatMap(prefixesOf);
    assert.deepEqual(setOfPrefixes(pieces), setA);
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 300 }));
});
