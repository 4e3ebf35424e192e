// Describes what a BPF object shares with other releases, from its BTF. To freeze a new pin format:
//   node test/support/pin-layout.js build/bitfence.bpf.o > test/fixtures/pins/vN.json && make format
import { fileURLToPath } from 'node:url';

import { addon } from '../../dist/dataplane/bpf/addon.js';
import { MAPS } from '../../dist/dataplane/layout.js';
import { MAP_NAMES, MAP_ROLES } from '../../dist/dataplane/pins/pin-format.js';

const KIND = { array: 3, struct: 4, enum: 6, typedef: 8, variable: 14 };
const SCRATCH = MAP_NAMES.filter((name) => MAP_ROLES[name] === 'scratch').map((n) => MAPS[n].name);

/**
 * Returns the pinned `maps`; the `shared` types, which inner maps, ring buffers and the trace
 * program use; and the definitions of all their `types`. A struct's field is "offset type".
 */
export function describeLayout(objectPath) {
  const btf = addon().readBtf(objectPath);
  const types = {};

  function nameOf(type) {
    const { kind, name, size, members } = type;
    if (kind === KIND.typedef) return /^__(be|u)\d/.test(name) ? name : nameOf(btf[type.type]);
    if (kind === KIND.array) return `${nameOf(btf[type.type])}[${type.length}]`;
    if (kind === KIND.enum)
      types[name] = { size, values: Object.fromEntries(members.map((m) => [m.name, m.value])) };
    if (kind === KIND.struct) {
      const fields = members.map((m) => [m.name, `${m.offset} ${nameOf(btf[m.type])}`]);
      types[name] = { size, fields: Object.fromEntries(fields) };
    }
    if (!name) throw new Error(`cannot describe an unnamed type of BTF kind ${kind}`);
    return name;
  }

  /**
   * A map's definition is a struct of pointers: to types, or to arrays whose length is the number.
   */
  function mapOf(variable) {
    const members = btf[variable.type].members.filter(({ name }) => name !== 'values');
    if (!members.some(({ name }) => name === 'max_entries')) return [];
    const fields = members.map(({ name, type }) => {
      const pointee = btf[btf[type].type];
      return [name, name === 'key' || name === 'value' ? nameOf(pointee) : pointee.length];
    });
    return [[variable.name, Object.fromEntries(fields)]];
  }

  const variables = btf.filter(({ kind }) => kind === KIND.variable);
  const maps = variables.filter(({ name }) => !SCRATCH.includes(name)).flatMap(mapOf);
  let list = variables.find(({ name }) => name === 'shared_types');
  while (list.kind !== KIND.struct) list = btf[list.type];
  const shared = list.members.map(({ type }) => nameOf(btf[type])).sort();
  const sorted = (entries) => Object.fromEntries(entries.sort(([a], [b]) => (a < b ? -1 : 1)));
  return { maps: sorted(maps), shared, types: sorted(Object.entries(types)) };
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  console.log(JSON.stringify(describeLayout(process.argv[2])));
