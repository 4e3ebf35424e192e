// Links between the pages of the manual, and the code's references to those pages.
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

import t from 'tap';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const CODE = ['bench', 'bpf', 'cni', 'deploy', 'examples', 'native', 'scripts', 'src', 'test'];

const filesIn = (folder, recursive = true) =>
  readdirSync(join(PROJECT, folder), { recursive })
    .map((name) => join(PROJECT, folder, name))
    .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile());

const proseOf = (page) => readFileSync(page, 'utf8').replace(/^```.*?^```/gms, '');

/** Anchors as GitHub makes them: the second heading with the same text gets "-1". */
function anchorsOf(page) {
  const names = [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  );
  return names.map((name, index) => {
    const earlier = names.slice(0, index).filter((other) => other === name).length;
    return earlier ? `${name}-${earlier}` : name;
  });
}

/**
 * Those of `links` that lead to no file or no heading. Each is [file, target, the folder it starts
 * from].
 */
function broken(links) {
  return links
    .filter(([file, target, base]) => {
      const [path, anchor] = target.split('#');
      const page = path ? join(base, path) : file;
      return !existsSync(page) || (anchor && !anchorsOf(page).includes(anchor));
    })
    .map(([file, target]) => `${relative(PROJECT, file)}: ${target}`);
}

t.test('every relative link in the manual leads to a file and a heading', async (t) => {
  const links = [...filesIn('.', false), ...filesIn('docs')]
    .filter((path) => path.endsWith('.md'))
    .flatMap((page) =>
      [...proseOf(page).matchAll(/\]\((?!\w+:)([^)\s]+)\)/g)].map(([, target]) => [
        page,
        target,
        dirname(page),
      ]),
    );
  t.ok(links.length > 0);
  t.same(broken(links), []);
});

t.test('every page that the code cites exists', async (t) => {
  const citations = CODE.flatMap((folder) => filesIn(folder)).flatMap((file) =>
    [
      ...readFileSync(file, 'utf8').matchAll(/(?<![\w/])docs\/[\w/-]+\.(?:md|png)(?:#[\w-]+)?/g),
    ].map(([target]) => [file, target, PROJECT]),
  );
  t.ok(citations.length > 0);
  t.same(broken(citations), []);
});

t.test('each name that CONTRIBUTING.md places in a file is there', async (t) => {
  const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
  const cited = [...read('CONTRIBUTING.md').matchAll(/`([\w ]+)`\s+in\s+\[[^\]]+]\(([^)]+)\)/g)];
  t.ok(cited.length > 20);
  t.same(
    cited
      .filter(([, name, path]) => !new RegExp(`\\b${name}\\b`).test(read(path)))
      .map(([, name]) => name),
    [],
  );
});
