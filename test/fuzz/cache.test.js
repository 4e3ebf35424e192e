import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { decode } from '../../dist/geo/cache/entry.js';
import { FileCache } from '../../dist/geo/cache/file.js';
import { fuzz, mutate } from './support/mutate.js';

const POLICY = { namespace: 'default', name: 'geo' };
const TOKENS = [...'\n",:[]{}-.019', 'e9', 'e99', 'null'];
const REFUSAL =
  /^\S+: (its index is (damaged|not that of its body)|its checksum is wrong|it has format \S+, from a later release)$/;

const stored = JSON.parse(readFileSync(new URL('../formats/list-cache-1.json', import.meta.url)));
const body = Buffer.from(stored.body, 'base64');
const original = await decode(stored.index, body);
const fileOf = (index) => Buffer.concat([Buffer.from(`${JSON.stringify(index)}\n`), body]);

/**
 * Moves the boundary between parts. Random damage would seldom preserve the sum of their sizes,
 * which is checked first.
 */
function withBoundaryMoved(random) {
  const parts = [...stored.index.parts];
  const by = random.pick([0.5, 1, 4, 8, 16, 32, 2 ** 32]);
  parts[random.below(3)] += by;
  parts[random.below(3)] -= by;
  return fileOf({ ...stored.index, parts });
}

t.test('a damaged cache file is refused by name, or still has its lists whole', async (t) => {
  const folder = t.testdir();
  const cache = new FileCache(folder, []);
  await cache.write(POLICY, original);
  const file = join(folder, readdirSync(folder)[0]);
  await fuzz(t, {
    cases: 300,
    make: (random) =>
      random() < 0.05 ? withBoundaryMoved(random) : mutate(random, fileOf(stored.index), TOKENS),
    async check(bytes) {
      writeFileSync(file, bytes);
      const snapshot = await cache.read(POLICY).catch((error) => {
        assert.match(error.message, REFUSAL);
      });
      if (!snapshot) return 'refused';
      for (const { checkedAt, updatedAt } of snapshot.downloads)
        assert(new Date(checkedAt).toISOString() && new Date(updatedAt).toISOString());
      const { parts } = JSON.parse(bytes.subarray(0, bytes.indexOf('\n')));
      if (`${parts}` === `${stored.index.parts}`) {
        assert.deepEqual(snapshot.blocklist.blocked, original.blocklist.blocked);
        assert.deepEqual(snapshot.downloads[0].bytes, original.downloads[0].bytes);
        return 'read';
      }
      // The checksum covers only the body, so the test can only require that these are valid sets.
      for (const [family, width] of Object.entries({ ipv4: 1, ipv6: 4 })) {
        const words = Buffer.from(snapshot.blocklist.blocked[family].slice().buffer).swap32();
        const edges = words.toString('hex').match(new RegExp(`.{1,${8 * width}}`, 'g')) ?? [];
        assert.equal(words.length % (4 * width), 0);
        assert.deepEqual(edges, [...new Set(edges)].sort());
      }
      return 'read with other borders';
    },
    outcomes: ['read', 'refused'],
  });
});
