// bench/bench.bpf.c, which runs the shipped geo lookup over many addresses at once.
import { fileURLToPath } from 'node:url';

import { addon } from '../../dist/dataplane/bpf/addon.js';
import * as c from '../../dist/dataplane/bpf/codec.js';
import { BpfMap } from '../../dist/dataplane/bpf/map.js';
import { MAPS } from '../../dist/dataplane/layout.js';
import { swapGeoTrie } from '../../dist/dataplane/maps/geo-maps.js';
import { buildGeoTrie } from '../../dist/dataplane/maps/geo-trie.js';

export const SOURCES = 65536;

export async function loadGeoLookups() {
  const path = fileURLToPath(new URL('../../build/bench.bpf.o', import.meta.url));
  const { maps, programs } = await addon().loadObject(path, {}, {});
  const value = c.struct(24, { address: [0, c.address], blocked: [16, c.bool] });
  const sources = new BpfMap(maps.sources, { name: 'sources', key: c.u32, value });
  return {
    maps,
    programs,
    async setBlocked(set) {
      const nodes = buildGeoTrie(set);
      await swapGeoTrie(new BpfMap(maps.geo, MAPS.geo), nodes, 'Enforce');
      return nodes.length;
    },
    setSources: (addresses) =>
      sources.set(addresses.map((address, index) => [index, { address, blocked: false }])),
    /** Nanoseconds for each lookup. */
    async run(program) {
      const { nanoseconds } = await addon().testRun(
        programs[program],
        [Buffer.alloc(64)],
        Buffer.alloc(0),
      );
      return nanoseconds / SOURCES;
    },
    answers: (count) => Array.from({ length: count }, (_, index) => sources.get(index).blocked),
    /** Whether the kernel blocks each of up to SOURCES addresses. */
    async ask(addresses) {
      await this.setSources(addresses);
      await this.run('look_in_geo');
      return this.answers(addresses.length);
    },
  };
}
