// The layering rule of eslint.config.js, on imports that the tree does not have.
import { fileURLToPath } from 'node:url';

import { ESLint } from 'eslint';
import t from 'tap';

const eslint = new ESLint({
  cwd: fileURLToPath(new URL('../..', import.meta.url)),
  // The other rules need type information, which takes long and needs the file to exist.
  ruleFilter: ({ ruleId }) => ruleId === 'bitfence/layering',
  overrideConfig: { languageOptions: { parserOptions: { projectService: false } } },
});

async function errorsIn(filePath, code) {
  const [{ messages }] = await eslint.lintText(code, { filePath });
  return messages.map(({ message }) => message);
}

t.test('an import from a later layer fails, at any depth and in any form', async (t) => {
  for (const [file, code] of [
    ['src/model/a.ts', "import { a } from '../policy/rules.js';"],
    ['src/model/kinds/a.ts', "import type { A } from '../../policy/compiler/tables.js';"],
    ['src/model/a/b/c.ts', "export * from '../../../policy/rules.js';"],
    ['src/model/a.ts', "export { a } from '../policy/rules.js';"],
    ['src/model/a.ts', "await import('../policy/rules.js');"],
    ['src/model/a.ts', "type A = import('../policy/rules.js').Rule;"],
  ])
    t.same(await errorsIn(file, code), ['src/model must not import from src/policy'], code);
});

t.test('the library cannot import the CLI', async (t) => {
  t.same(await errorsIn('src/library/a.ts', "import '../cli/output/print.js';"), [
    'src/library must not import from src/cli',
  ]);
});

t.test('an import from the same or an earlier layer passes', async (t) => {
  for (const path of ['../rules.js', '../../model/kinds/pod.js', '../../package.js', 'zod'])
    t.same(await errorsIn('src/policy/compiler/a.ts', `import '${path}';`), [], path);
});

t.test('a new top-level folder must be given its place among the layers', async (t) => {
  t.same(await errorsIn('src/other/a.ts', ''), ['add src/other to LAYERS in eslint.config.js']);
});
