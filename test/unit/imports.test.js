// Tests, benchmarks and scripts are plain JavaScript, so no compiler checks what they import.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

import t from 'tap';
import ts from 'typescript';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));

const filesIn = (folder, extension) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(extension))
    .map((name) => join(folder, name));

const trees = new Map();

function treeOf(file) {
  if (!trees.has(file))
    trees.set(file, ts.createSourceFile(file, readFileSync(file, 'utf8'), 'ESNext', true));
  return trees.get(file);
}

function boundNames(name) {
  return ts.isIdentifier(name)
    ? [name.text]
    : name.elements.flatMap((each) => (each.name ? boundNames(each.name) : []));
}

function exportsOf(file) {
  return treeOf(file).statements.flatMap((node) => {
    const has = (kind) => node.modifiers?.some((modifier) => modifier.kind === kind);
    if (ts.isExportAssignment(node) || has(ts.SyntaxKind.DefaultKeyword)) return ['default'];
    if (has(ts.SyntaxKind.ExportKeyword))
      return (node.declarationList?.declarations ?? [node]).flatMap(({ name }) => boundNames(name));
    if (!ts.isExportDeclaration(node)) return [];
    const { exportClause: clause, moduleSpecifier: from } = node;
    if (!clause) return exportsOf(join(dirname(file), from.text));
    return (clause.elements ?? [clause]).map(({ name }) => name.text);
  });
}

const sourceNames = (elements) => elements.map((each) => (each.propertyName ?? each.name).text);

/** The names that are taken from a module object, by destructuring or with a dot. */
function namesTaken(node) {
  const { parent } = node;
  if (ts.isAwaitExpression(parent) || ts.isParenthesizedExpression(parent))
    return namesTaken(parent);
  if (ts.isPropertyAccessExpression(parent) && parent.expression === node)
    return ts.isCallExpression(node) ? [] : [parent.name.text];
  const isPattern = ts.isVariableDeclaration(parent) && ts.isObjectBindingPattern(parent.name);
  return isPattern ? sourceNames(parent.name.elements) : [];
}

/** A literal's text, or for a template the folder that its fixed prefix names. */
function fixedPath(node) {
  if (ts.isStringLiteralLike(node)) return node.text;
  return ts.isTemplateExpression(node) ? node.head.text.replace(/[^/]*$/, '') : undefined;
}

/** What a file refers to: a `specifier` to import or a `path` to open, and the `names` it needs. */
function referencesIn(file, root) {
  const [references, namespaces] = [[], new Map()];
  // In the product's own strings, dist/ is a dependency's folder.
  const isCompiled = file.startsWith(join(root, 'dist'));
  const visit = (node) => {
    const [first, second, third] = node.arguments ?? [];
    const callee = first && node.expression.getText();
    if (node.moduleSpecifier) {
      const specifier = node.moduleSpecifier.text;
      const bindings = node.importClause?.namedBindings ?? node.exportClause;
      const names = sourceNames(bindings?.elements ?? []);
      if (node.importClause?.name) names.push('default');
      if (bindings?.name) namespaces.set(bindings.name.text, specifier);
      references.push({ specifier, names });
      return;
    }
    if (callee === 'import' && ts.isStringLiteralLike(first)) {
      references.push({ specifier: first.text, names: namesTaken(node) });
      return;
    }
    if (callee === 'URL' && second?.getText() === 'import.meta.url' && fixedPath(first)) {
      references.push({ path: join(dirname(file), fixedPath(first)) });
      return;
    }
    if (callee === 'withSmallHeap')
      references.push({ path: join(root, 'dist', second.text), names: [third.text] });
    if (ts.isIdentifier(node) && namespaces.has(node.text))
      references.push({ specifier: namespaces.get(node.text), names: namesTaken(node) });
    if (!isCompiled && (ts.isStringLiteralLike(node) || ts.isTemplateLiteralToken(node)))
      for (const [path] of node.text.matchAll(/\bdist\/[\w/.-]+\.[jt]s\b/g))
        references.push({ path: join(root, path) });
    ts.forEachChild(node, visit);
  };
  visit(treeOf(file));
  return references;
}

function isInstalled(specifier) {
  try {
    return isBuiltin(specifier) || existsSync(new URL(import.meta.resolve(specifier)));
  } catch {
    return false;
  }
}

function brokenReferences(root, folders) {
  const files = folders.flatMap((folder) => filesIn(join(root, folder), '.js'));
  // This file's strings name files that are missing on purpose.
  const others = files.filter((file) => file !== fileURLToPath(import.meta.url));
  return others.flatMap((file) =>
    referencesIn(file, root)
      .flatMap(({ specifier, path, names = [] }) => {
        if (specifier && !specifier.startsWith('.'))
          return isInstalled(specifier) ? [] : `no package ${specifier}`;
        const target = path ?? join(dirname(file), specifier);
        const name = relative(root, target);
        // Some of build/ is made only by the suite that needs it.
        if (name.startsWith('build/') || name === 'build') return [];
        if (!existsSync(target)) return `no file ${name}`;
        const exported = names.length > 0 ? exportsOf(target) : [];
        return names
          .filter((each) => !exported.includes(each))
          .map((each) => `no ${each} in ${name}`);
      })
      .map((problem) => `${relative(root, file)}: ${problem}`),
  );
}

t.test('every import, imported name and relative URL resolves', async (t) => {
  t.strictSame(brokenReferences(PROJECT, ['test', 'bench', 'scripts', 'bin', 'dist']), []);
});

t.test('a broken reference is found in each form, at any depth', async (t) => {
  const root = t.testdir({
    dist: {
      a: { 'b.js': "export const one = 1; export * from './c.js';", 'c.js': 'export class Two {}' },
    },
    test: {
      deep: {
        'x.js': `
          import fallback, { one, Two as two, three } from '../../dist/a/b.js';
          import * as all from '../../dist/a/b.js';
          import '../../dist/b.js';
          import 'tap/no-such-file';
          all.one + all.four;
          const { five } = await import('../../dist/a/b.js');
          (await import('../../dist/a/c.js')).six();
          new URL('../build/tool', import.meta.url);
          run('node dist/a/d.js');`,
      },
    },
  });
  t.strictSame(
    brokenReferences(root, ['test']).map((line) => line.replace('test/deep/x.js: ', '')),
    [
      'no three in dist/a/b.js',
      'no default in dist/a/b.js',
      'no file dist/b.js',
      'no package tap/no-such-file',
      'no four in dist/a/b.js',
      'no five in dist/a/b.js',
      'no six in dist/a/c.js',
      'no file test/build/tool',
      'no file dist/a/d.js',
    ],
  );
});
