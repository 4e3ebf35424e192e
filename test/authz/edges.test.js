// Compares the kernel and the authorizer with a simple lookup in the real country database, at the
// edges of all its ranges.
import { readFileSync } from 'node:fs';

import { GeoEvaluator, isDenial } from '../../dist/authz/geo-evaluator.js';
import { compile } from '../../dist/geo/compile.js';
import { CountryDb } from '../../dist/geo/country-db.js';
import { Cluster } from '../../dist/model/store/cluster.js';
import { formatAddress, isIPv4 } from '../../dist/net/address.js';
import { loadGeoLookups, SOURCES } from '../support/geo-lookups.js';
import t from '../support/isolated-tap.js';
import { embeddingsOf, locatedAs } from '../support/ranges.js';
import { realRanges } from '../support/real-ranges.js';

/** As [first address, bits], from the documentation. */
const NOT_PUBLIC = [
  ...[
    [0, 0, 8],
    [10, 0, 8],
    [100, 64, 10],
    [127, 0, 8],
    [169, 254, 16],
    [172, 16, 12],
    [192, 168, 16],
    [224, 0, 3],
  ].map(([a, b, bits]) => [0xffff00000000n + BigInt(a * 2 ** 24 + b * 2 ** 16), 96 + bits]),
  [0xffffa83f8110n, 128],
  [0n, 127],
  [0xfcn << 120n, 6],
].map(([first, bits]) => [first, first + 2n ** BigInt(128 - bits)]);

const rows = [...realRanges('geoip'), ...realRanges('geoip6')];
/** Each range's first and last address, and the adjacent addresses that are in no range. */
const edges = rows.flatMap(({ first, last, country }, n) => [
  ...(rows[n - 1]?.last === first - 1n ? [] : [[first - 1n, '??']]),
  [first, country],
  [last, country],
  ...(rows[n + 1]?.first === last + 1n || last === 2n ** 128n - 1n ? [] : [[last + 1n, '??']]),
]);
/** The database's own rows for 6to4 do not count. */
const probes = [
  ...edges.filter(([address]) => locatedAs(address) === address),
  ...edges
    .filter(([address], index) => isIPv4(address) && index % 7 === 0)
    .flatMap(([address, country]) => embeddingsOf(address).map((each) => [each, country])),
];
const texts = probes.map(([address]) => formatAddress(address));
const isPublic = probes
  .map(([address]) => locatedAs(address))
  .map((address) => !NOT_PUBLIC.some(([first, end]) => first <= address && address < end));
const countries = [...new Set(rows.map(({ country }) => country))]
  .filter((code) => !['??', 'ZZ', 'UK', 'GB'].includes(code))
  .sort();

const database = new CountryDb([]);
await database.start();
const { ranges } = database.current;
database.stop();
const lookups = await loadGeoLookups();

t.ok(rows.length > 500_000, `${rows.length} ranges, ${probes.length} addresses`);
t.match(
  readFileSync(new URL('../../build/countries/NOTICE', import.meta.url), 'utf8'),
  /IPFire.*CC BY-SA 4.0/s,
);

for (const [action, bit] of [
  ['block', 1],
  ['allow', 2],
]) {
  await t.test(`countries.${action}, with half of the world's countries`, async (t) => {
    const codes = new Set(countries.filter((_, index) => index & bit));
    const { blocked } = compile({ lists: [], countries: { action, codes: [...codes], ranges } });
    const evaluator = new GeoEvaluator('envoy', { blocked, trustedProxies: [] }, new Cluster());
    await lookups.setBlocked(blocked);

    const wrong = [];
    for (let from = 0; from < probes.length; from += SOURCES) {
      const batch = probes.slice(from, from + SOURCES);
      const kernel = await lookups.ask(batch.map(([address]) => address));
      batch.forEach(([, country], index) => {
        const expected = isPublic[from + index] && codes.has(country) === (action === 'block');
        const authorizer = isDenial(evaluator.evaluate({ 'x-forwarded-for': texts[from + index] }));
        if (kernel[index] !== expected || authorizer !== expected) wrong.push(texts[from + index]);
      });
    }
    t.same(wrong.slice(0, 5), []);
  });
}
