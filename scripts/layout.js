// Writes src/dataplane/layout.ts from the BPF object's BTF. With --check, only compares.
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

import { format, resolveConfig } from 'prettier';

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
const OUTPUT = inProject('src/dataplane/layout.ts');
const KIND = { int: 1, array: 3, struct: 4, enum: 6, typedef: 8, const: 10, variable: 14 };

const addon = createRequire(import.meta.url)(inProject('build/Release/bitfence.node'));
const types = addon.readBtf(inProject('build/bitfence.bpf.o'));
const declarations = new Map();

const camel = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());

function declare(type, source) {
  if (!declarations.has(type.name)) declarations.set(type.name, source);
  return camel(type.name);
}

/** An enum whose members all start with its name is a type; any other is a group of constants. */
function enumCodec(type) {
  const prefix = `${type.name.toUpperCase()}_`;
  if (!type.members.every(({ name }) => name.startsWith(prefix))) {
    const constants = type.members.map(({ name, value }) => `export const ${name} = ${value};`);
    return declare(type, constants.join('\n'));
  }
  const members = type.members.map(
    ({ name, value }) => `${name.slice(prefix.length).toLowerCase()}: ${value}`,
  );
  return declare(
    type,
    `export const ${camel(type.name)} = c.enumeration(${type.size}, {${members}});`,
  );
}

function structCodec(type) {
  if (type.name === 'address') return 'c.address';
  if (type.name === 'domain_name') return `c.domainName(${type.size})`;
  if (type.name === 'bitmap') return `c.bitmap(${type.size})`;
  const fields = type.members
    .filter(({ name }) => !['padding', 'reserved', 'lock'].includes(name))
    .map(({ name, type, offset }) => `${camel(name)}: [${offset}, ${codec(types[type])}]`);
  return declare(type, `export const ${camel(type.name)} = c.struct(${type.size}, {\n${fields}});`);
}

function codec(type) {
  const inner = types[type.type];
  switch (type.kind) {
    case KIND.int:
      return type.name === '_Bool' ? 'c.bool' : `c.u${8 * type.size}`;
    case KIND.typedef:
      return type.name.startsWith('__be') ? `c.${type.name.slice(2)}` : codec(inner);
    case KIND.array:
      if (inner.size > 1) return `c.array(${codec(inner)}, ${type.length})`;
      return `c.${inner.name === 'char' ? 'chars' : 'octets'}(${type.length})`;
    case KIND.enum:
      return enumCodec(type);
    case KIND.struct:
      return structCodec(type);
    default:
      throw new Error(`no codec for ${type.name}, of BTF kind ${type.kind}`);
  }
}

/** In BTF a map is a struct of pointers: to key, value, or an array whose length is a number. */
function mapLayout(variable) {
  const pointee = (field) => {
    const member = types[variable.type].members.find(({ name }) => name === field);
    return member && types[types[member.type].type];
  };
  if (!pointee('max_entries')) return [];
  // The values of a map of maps are written as file descriptors.
  const value = pointee('value') ? codec(pointee('value')) : 'c.u32';
  const fields = `key: ${codec(pointee('key'))}, value: ${value}, rows: ${pointee('max_entries').length}`;
  return `${camel(variable.name)}: { name: '${variable.name}', ${fields} }`;
}

const variables = types.filter(({ kind }) => kind === KIND.variable);
const maps = variables.sort((a, b) => (a.name < b.name ? -1 : 1)).flatMap(mapLayout);
let shared = variables.find(({ name }) => name === 'shared_types');
while (shared.kind !== KIND.struct) shared = types[shared.type];
for (const member of shared.members) codec(types[member.type]);

const source = await format(
  `// Generated from the BTF of bpf/ by "make layout". The headers there describe each field.
  import * as c from './bpf/codec.js';

  ${[...declarations.values()].join('\n\n')}

  export const MAPS = {${maps}};`,
  { ...(await resolveConfig(OUTPUT)), filepath: OUTPUT },
);

if (!process.argv.includes('--check')) {
  writeFileSync(OUTPUT, source);
} else if (readFileSync(OUTPUT, 'utf8') !== source) {
  console.error('src/dataplane/layout.ts does not match bpf/: run "make layout"');
  process.exitCode = 1;
}
