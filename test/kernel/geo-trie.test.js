import assert from 'node:assert/strict';

import fc from 'fast-check';

import { IPV4_BASE, isIPv4 } from '../../dist/net/address.js';
import { loadGeoLookups, SOURCES } from '../support/geo-lookups.js';
import t from '../support/isolated-tap.js';
import { seeded } from '../support/random.js';
import { embeddingsOf, locatedAs, setOfRanges } from '../support/ranges.js';

const TOP = 2n ** 128n - 1n;
const clamp = (address) => (address < 0n ? 0n : address > TOP ? TOP : address);
const lookups = await loadGeoLookups();

// Ranges cluster around a few addresses, at every scale, so that they share trie nodes and cross
// node boundaries.
const place = fc.constantFrom(
  0n,
  IPV4_BASE,
  IPV4_BASE + 0xc0000200n,
  IPV4_BASE + 2n ** 32n,
  2n ** 64n,
  0x20010db8n << 96n,
  0x2002n << 112n,
  0x64ff9bn << 96n,
  TOP,
);
const step = fc
  .tuple(fc.bigInt(-70n, 70n), fc.oneof(fc.nat(30), fc.nat(122)))
  .map(([count, shift]) => count << BigInt(shift));
const anyRange = fc.tuple(place, step, step, step).map(([base, coarse, fine, size]) => {
  const first = clamp(base + coarse + fine);
  return { first, last: clamp(first + (size > 0n ? size - 1n : 0n)) };
});

t.test('the kernel agrees with a linear scan at and around every edge', async (t) => {
  const property = fc.asyncProperty(
    fc.array(anyRange, { maxLength: 25, size: 'max' }),
    fc.array(step, { minLength: 8 }),
    async (ranges, steps) => {
      await lookups.setBlocked(setOfRanges(ranges));
      const edges = [
        0n,
        TOP,
        IPV4_BASE,
        IPV4_BASE + 2n ** 32n,
        ...ranges.flatMap(({ first, last }) => [first, last]),
      ];
      const addresses = [...edges, ...edges.filter(isIPv4).flatMap(embeddingsOf)].flatMap((edge) =>
        [-1n, 0n, 1n, ...steps].map((offset) => clamp(edge + offset)),
      );
      assert.deepEqual(
        await lookups.ask(addresses),
        addresses
          .map(locatedAs)
          .map((address) =>
            ranges.some(
              ({ first, last }) =>
                first <= address &&
                address <= last &&
                isIPv4(address) === (isIPv4(first) && isIPv4(last)),
            ),
          ),
      );
    },
  );
  await t.resolves(fc.assert(property, { seed: 1, numRuns: 120 }));
});

t.test('the deepest path that the builder can make is walked to its end', async (t) => {
  const base = 0x30010db8n << 96n;
  const hosts = Array.from({ length: 113 }, (_, bit) => base + (3n << BigInt(bit)));
  await lookups.setBlocked(setOfRanges(hosts.map((host) => ({ first: host, last: host }))));
  t.same(await lookups.ask([...hosts, base, base + 1n, base + 4n]), [
    ...hosts.map(() => true),
    false,
    false,
    false,
  ]);
});

t.test('a million ranges fit, half in each family', async (t) => {
  const random = seeded(1);
  const hosts = Array.from({ length: 1_000_000 }, (_, index) =>
    index % 2
      ? IPV4_BASE + BigInt(4000 * index + random.below(4000))
      : (1n << 126n) + random.bits(124),
  );
  await lookups.setBlocked(setOfRanges(hosts.map((host) => ({ first: host, last: host }))));
  const sample = Array.from({ length: SOURCES / 4 }, () => random.pick(hosts));
  const answers = await lookups.ask(sample.flatMap((host) => [host - 1n, host, host + 1n]));
  t.equal(answers.filter((blocked, index) => blocked !== (index % 3 === 1)).length, 0);
});
