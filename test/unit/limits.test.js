import { execFileSync } from 'node:child_process';
import { symlinkSync, truncateSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';

import t from 'tap';

import { parseDocuments } from '../../dist/source/manifests/documents.js';
import {
  MAX_DEPTH,
  MAX_FILE_BYTES,
  MAX_PATHS,
  MAX_YAML_LINE,
} from '../../dist/source/manifests/limits.js';
import { ManifestReader } from '../../dist/source/manifests/reader.js';
import { opening, watched, yaml } from '../support/folder.js';

const errorOf = (text, name = 'a.yaml') => parseDocuments(name, text).problems[0]?.message;
const lines = (count, line) => Array.from({ length: count }, (_, n) => line(n)).join('\n');

t.test('nesting is read up to its limit, and no further', async (t) => {
  for (const [name, nested] of [
    ['a.json', (depth) => `${'{"a":'.repeat(depth)}1${'}'.repeat(depth)}`],
    ['flow.yaml', (depth) => `a: ${'['.repeat(depth - 1)}1${']'.repeat(depth - 1)}`],
    ['lists.yaml', (depth) => `a:\n${'- '.repeat(depth - 1)}1`],
    ['maps.yaml', (depth) => lines(depth, (n) => `${' '.repeat(n)}a:`)],
    ['aliases.yaml', (depth) => lines(depth, (n) => `a${n}: &a${n} ${n ? `[*a${n - 1}]` : 1}`)],
  ]) {
    t.equal(errorOf(nested(MAX_DEPTH), name), undefined, name);
    for (const depth of [MAX_DEPTH + 1, 1000])
      t.equal(errorOf(nested(depth), name), 'is nested more than 100 deep', name);
  }
  t.match(errorOf('[[[[[[[[[[]]]]]]]]]]'), /nested more than 8 deep/);
});

t.test('aliases are measured by their expanded size', async (t) => {
  const many = (count, item) => `[${Array(count).fill(item)}]`;
  for (const text of [
    lines(12, (n) => `a${n}: &a${n} ${many(9, n ? `*a${n - 1}` : 'x')}`),
    lines(30, (n) => `a${n}: &a${n} ${n ? `{<<: ${many(2, `*a${n - 1}`)}}` : '{}'}`),
    `a: &a ${many(1000, 'x')}\nb: ${many(1000, '*a')}`,
    `a: &a ${'x'.repeat(100_000)}\nb: ${many(1000, '*a')}`,
    `---\na: &a ${many(100, 'x')}\nb: ${many(100, '*a')}\n`.repeat(30),
  ]) {
    t.equal(errorOf(text), 'has aliases that stand for over 200000 values');
  }
  t.equal(errorOf(`a: &a {b: c}\nb: ${many(20_000, '*a')}`), undefined);
  t.equal(errorOf('&self [*self]'), 'has an alias inside its own anchor');
});

t.test('too much YAML is refused', async (t) => {
  t.match(errorOf('- 1\n'.repeat(1_000_000)), /over 3000000 YAML tokens/);
  t.match(errorOf(`a: ${'x'.repeat(MAX_YAML_LINE)}`), /a line of over 16 MiB/);
});

t.test('a huge file, a pipe and a loop of links in a folder are each named', async (t) => {
  const { folder, reread, problems } = watched(t, { 'huge.yaml': '' });
  truncateSync(join(folder, 'huge.yaml'), MAX_FILE_BYTES + 1);
  symlinkSync('loop.yaml', join(folder, 'loop.yaml'));
  execFileSync('mkfifo', [join(folder, 'pipe.yaml')]);
  await reread();
  t.match(problems(), [
    /^huge.*larger than 128 MiB/,
    /^loop.*form a loop/,
    /^pipe.yaml: is a pipe/,
  ]);
});

t.test('a pipe that is given by name is read, if it has a writer', async (t) => {
  const pipe = join(t.testdir(), 'pipe');
  execFileSync('mkfifo', [pipe]);
  t.match(await new ManifestReader([pipe]).read(), [
    { problems: [{ message: /no writer for 1 s/ }] },
  ]);
  // Opened for reading too, so that the open does not block. The text is larger than a pipe's
  // buffer, so the pipe stays open.
  const writer = await open(pipe, 'r+');
  const text = `${'# Padding.\n'.repeat(20_000)}${yaml(opening('a', 1))}`;
  const writing = writer.writeFile(text).finally(() => writer.close());
  t.match(await new ManifestReader([pipe]).read(), [{ objects: [{ value: opening('a', 1) }] }]);
  await writing;
});

t.test('too many files are refused, and remove nothing', async (t) => {
  const { write, reread, problems } = watched(t, { 'a.yaml': yaml(opening('a', 1)) });
  await reread();
  for (let n = 0; n < MAX_PATHS; n++) write(`${n}.json`, '');
  t.same(await reread(), [{ a: 1 }, 1]);
  t.match(problems(), [/over 20000 manifests and folders/]);
});
