import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

import t from 'tap';
import ts from 'typescript';

/** Type-only imports, dynamic imports and re-exports all count. */
function cyclesIn(root) {
  const importsOf = (file) =>
    ts
      .preProcessFile(readFileSync(join(root, file), 'utf8'))
      .importedFiles.filter(({ fileName }) => /^\..*\.js$/.test(fileName))
      .map(({ fileName }) => join(dirname(file), fileName.replace(/js$/, 'ts')));
  const [cycles, visited] = [[], new Set()];
  const visit = (file, trail) => {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file].join(' -> '));
    if (visited.has(file)) return;
    visited.add(file);
    for (const next of new Set(importsOf(file))) visit(next, [...trail, file]);
  };
  for (const file of readdirSync(root, { recursive: true }).sort())
    if (file.endsWith('.ts')) visit(file, []);
  return cycles;
}

t.test('src/ has no import cycle', async (t) => {
  t.strictSame(cyclesIn(fileURLToPath(new URL('../../src', import.meta.url))), []);
});

t.test('a cycle is found across nested folders, through every form of import', async (t) => {
  const root = t.testdir({
    'a.ts': "import type { B } from './deep/er/b.js';",
    deep: { er: { 'b.ts': "export * from '../c.js';" }, 'c.ts': "await import('../a.js');" },
  });
  t.strictSame(cyclesIn(root), ['a.ts -> deep/er/b.ts -> deep/c.ts -> a.ts']);
});
