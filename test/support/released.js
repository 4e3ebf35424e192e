// Compares the interface of this build with what has been released. Additions pass.
//
// Each line of a fixture is "subject: property | property". `make record-interface` adds this
// build's properties to the fixtures, and removes none.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

import { parseAllDocuments } from 'yaml';

const fixture = (path) => fileURLToPath(new URL(`../fixtures/released/${path}`, import.meta.url));

/** The input of the commands. It is chosen so that their optional fields appear. */
export const OBJECTS_FILE = fixture('objects.yaml');
export const COUNTRIES_FILE = fixture('countries.csv');

export const documentsIn = (text) => parseAllDocuments(text).map((document) => document.toJS());
export const releasedObjects = () => documentsIn(readFileSync(OBJECTS_FILE, 'utf8'));

function read(path) {
  const lines = readFileSync(path, 'utf8').split('\n').filter(Boolean);
  return lines.flatMap((line) => {
    const [, subject, properties] = /^(.+?): (.*)$/.exec(line);
    return properties.split(' | ').map((property) => `${subject}: ${property}`);
  });
}

function write(path, facts) {
  const subjects = new Map();
  for (const fact of [...new Set(facts)].sort()) {
    const [, subject, property] = /^(.+?): (.*)$/.exec(fact);
    subjects.set(subject, [...(subjects.get(subject) ?? []), property]);
  }
  const lines = [...subjects].map(([subject, all]) => `${subject}: ${all.join(' | ')}\n`);
  writeFileSync(path, lines.sort((a, b) => a.localeCompare(b, 'en')).join(''));
}

/** `facts` are strings such as "subject: property". */
export function assertKeeps(t, name, facts) {
  const path = fixture(`interface/${name}.txt`);
  const current = new Set(facts);
  if (process.env.RECORD_INTERFACE)
    write(path, [...(existsSync(path) ? read(path) : []), ...current]);
  const released = new Set(read(path));
  for (const fact of current) if (!released.has(fact)) t.comment(`not yet released: ${fact}`);
  const lost = [...released].filter((fact) => !current.has(fact));
  t.strictSame(lost, [], `all ${released.size} properties in ${name}.txt hold`);
}

/** Fields whose values are fixed words that programs compare with. */
const ENUMERATED = new Set([
  ...['action', 'agent', 'check', 'code', 'direction', 'family', 'geoblockedIn', 'hook', 'kind'],
  ...['map', 'missed', 'mode', 'onlyIn', 'otherProtocols', 'protocol', 'reason', 'result'],
  ...['severity', 'stage', 'standing', 'state', 'tier', 'type', 'verdict'],
]);

/** The path and type of each value. `varying` matches the paths whose words differ between runs. */
export function jsonFacts(path, value, varying) {
  if (Array.isArray(value))
    return [`${path}: array`, ...value.flatMap((item) => jsonFacts(`${path}[]`, item, varying))];
  if (value === null) return [`${path}: null`];
  if (typeof value === 'object')
    return Object.entries(value).flatMap(([key, item]) =>
      jsonFacts(`${path}.${key}`, item, varying),
    );
  const isWord =
    typeof value === 'string' && ENUMERATED.has(path.split('.').at(-1)) && !varying?.test(path);
  return [`${path}: ${isWord ? JSON.stringify(value) : typeof value}`];
}

/** The types, defaults and choices in a JSON Schema or an OpenAPI schema. */
export function schemaFacts(path, schema, root = schema) {
  if (schema.$ref) return schemaFacts(path, root.definitions[schema.$ref.split('/').at(-1)], root);
  const { type = [], properties = {}, items, additionalProperties: others } = schema;
  const own = [
    ...[type].flat(),
    ...(schema.enum ?? []).map((choice) => JSON.stringify(choice)),
    ...('default' in schema ? [`default ${JSON.stringify(schema.default)}`] : []),
    ...['nullable', 'x-kubernetes-int-or-string', 'x-kubernetes-preserve-unknown-fields'].filter(
      (keyword) => schema[keyword],
    ),
  ];
  const children = [
    ...Object.entries(properties).map(([key, child]) => [`${path}.${key}`, child]),
    ...[...(schema.anyOf ?? []), ...(schema.oneOf ?? [])].map((child) => [path, child]),
    [`${path}[]`, items],
    [`${path}.*`, others],
  ].filter(([, child]) => typeof child === 'object');
  return [
    ...own.map((property) => `${path}: ${property}`),
    ...children.flatMap(([name, child]) => schemaFacts(name, child, root)),
  ];
}

/** The longest list of the form "a, b, c" in a help text or an error message. */
export function namesListedIn(text) {
  const lists = text.match(/([\w-]+, )+[\w-]+/g).map((list) => list.split(', '));
  return lists.sort((a, b) => b.length - a.length)[0];
}
