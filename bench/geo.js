// The geo lookup against a plain LPM_TRIE, on real countries' ranges.
import assert from 'node:assert/strict';

import { addon } from '../dist/dataplane/bpf/addon.js';
import * as c from '../dist/dataplane/bpf/codec.js';
import { loadGeoLookups, SOURCES } from '../test/support/geo-lookups.js';
import { setOfRanges } from '../test/support/ranges.js';
import { interleave, median, ns, ratio } from './measure.js';
import { draws, realPrefixes } from './prefixes.js';

const FAMILIES = [
  { name: 'IPv4', file: 'geoip', map: 'lpm4', bytes: 4, atLeast: 10 },
  { name: 'IPv6', file: 'geoip6', map: 'lpm6', bytes: 16, atLeast: 4 },
];

export async function* geo() {
  const lookups = await loadGeoLookups();
  for (const family of FAMILIES) {
    const { ranges, prefixes } = realPrefixes(family.file);
    const size = await lookups.setBlocked(setOfRanges(ranges));
    const keys = prefixes.map(({ address, length }) =>
      Buffer.concat([
        c.encodeAll(c.u32, [length - 128 + 8 * family.bytes]),
        c.encodeAll(c.address, [address]).subarray(-family.bytes),
      ]),
    );
    await addon().mapUpdate(
      lookups.maps[family.map],
      Buffer.concat(keys),
      Buffer.alloc(keys.length, 1),
      0,
    );

    for (const [manner, draw] of Object.entries(draws(ranges, prefixes))) {
      await lookups.setSources(Array.from({ length: SOURCES }, draw));
      for (const program of ['look_in_geo', 'look_in_lpm']) {
        await lookups.run(program);
        assert.ok(lookups.answers(SOURCES).every(Boolean), `${program} missed a listed address`);
      }
      const { ours, lpm, loop } = await interleave(21, {
        ours: () => lookups.run('look_in_geo'),
        lpm: () => lookups.run('look_in_lpm'),
        loop: () => lookups.run('look_nowhere'),
      });
      const net = (samples) => samples.map((sample) => sample - median(loop));
      yield {
        measure: `${family.name} geo lookup ${manner}: LPM_TRIE / ours`,
        ratio: ratio(net(lpm), net(ours)),
        atLeast: family.atLeast,
        detail: `${ns(net(lpm))} / ${ns(net(ours))}, each less ${ns(loop)} of loop; ${prefixes.length} prefixes in ${(size / 2 ** 20).toFixed(1)} MiB`,
      };
    }
  }
}
