import { mkdirSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setImmediate as pause } from 'node:timers/promises';

import t from 'tap';

import { opening, watched, yaml } from '../support/folder.js';

t.test('a folder is read to any depth, without hidden files, backups or loops', async (t) => {
  const { folder, reread } = watched(t, {
    'a.yaml': yaml(opening('a', 1), opening('b', 2)),
    deep: { 'c.YML': yaml(opening('c', 3)), 'd.json': JSON.stringify(opening('d', 4)) },
    '.a.yaml': '[',
    'a.yaml~': '[',
    'README.md': '[',
    'empty.yaml': '',
  });
  symlinkSync(folder, join(folder, 'deep', 'loop'));
  t.same(await reread(), [{ a: 1, b: 2, c: 3, d: 4 }, 0]);
});

t.test('an error in a file never removes a policy', async (t) => {
  const { folder, write, reread } = watched(t, {
    'a.yaml': yaml(opening('a', 1), opening('b', 2)),
  });
  await reread();
  for (const [what, text, ports] of [
    ['bad syntax', 'a: [', { a: 1, b: 2 }],
    ['an emptied file', '\n', { a: 1, b: 2 }],
    ['only a heading', '# generated\n---\n', { a: 1, b: 2 }],
    ["a failed export's message", 'error: Unauthorized', { a: 1, b: 2 }],
    ["an API server's refusal", 'kind: Status\ncode: 403', { a: 1, b: 2 }],
    [
      'one invalid object, beside a good edit',
      yaml(opening('a', 0), opening('b', 3)),
      { a: 1, b: 3 },
    ],
    [
      'an object renamed and spoilt at once',
      yaml(opening('renamed', 0), opening('b', 3)),
      { a: 1, b: 3 },
    ],
  ]) {
    write('a.yaml', text);
    t.same(await reread(), [ports, 1], what);
  }

  rmSync(join(folder, 'a.yaml'));
  write('moved.yaml', 'b: [');
  t.same(await reread(), [{ a: 1, b: 3 }, 1], 'a file moved and spoilt at once');
  renameSync(folder, `${folder}-away`);
  t.same(await reread(), [{ a: 1, b: 3 }, 2], 'a folder that has gone');
  renameSync(`${folder}-away`, folder);
  write('moved.yaml', yaml(opening('b', 4)));
  t.same(await reread(), [{ b: 4 }, 0], 'once mended, the file is the truth again');
  write('next.yaml', `${yaml(opening('b', 5))}[`);
  await reread();
  rmSync(join(folder, 'moved.yaml'));
  t.same(await reread(), [{ b: 4 }, 1], 'an object moved to a broken file, in two steps');
  write('next.yaml', yaml(opening('b', 5)));
  await reread();
  rmSync(join(folder, 'next.yaml'));
  t.same(await reread(), [{ b: 5 }, 1], 'every file going at once');
  write('other.yaml', 'kind: List\nitems: []');
  t.same(await reread(), [{}, 0], 'deleting a file removes its objects');
});

t.test('two files may repeat an object, but not disagree on it', async (t) => {
  const { folder, write, reread } = watched(t, {
    'a.yaml': yaml(opening('p', 1)),
    'b.yaml': yaml(opening('p', 1)),
  });
  t.same(await reread(), [{ p: 1 }, 0]);
  write('b.yaml', yaml(opening('p', 22)));
  t.same(await reread(), [{ p: 1 }, 1]);
  rmSync(join(folder, 'a.yaml'));
  t.same(await reread(), [{ p: 22 }, 0]);
});

t.test('an edit that changes no object is no change', async (t) => {
  const { manifests, store, write, reread } = watched(t, { 'a.yaml': yaml(opening('a', 1)) });
  await reread();
  write('a.yaml', `# A comment.\n${yaml(opening('a', 1))}`);
  t.same(store.apply(await manifests.read()), []);
});

/** The kubelet's steps, in its order. */
function* publish(folder, version, files) {
  const at = (...names) => join(folder, ...names);
  const before = readdirSync(folder);
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(at(`..${version}`, name)), { recursive: true });
    writeFileSync(at(`..${version}`, name), text);
  }
  symlinkSync(`..${version}`, at('..data_tmp'));
  renameSync(at('..data_tmp'), at('..data'));
  yield;
  const names = readdirSync(at('..data'));
  for (const name of names) if (!before.includes(name)) symlinkSync(`..data/${name}`, at(name));
  yield;
  for (const name of before)
    if (name !== '..data' && !names.includes(name)) rmSync(at(name), { recursive: true });
  yield;
}

/** Each version has a file that the one before lacks. */
const namesIn = (version) => ['a', 'b', 'c', `v${version}`];
const filesOf = (version) =>
  Object.fromEntries(
    namesIn(version).map((name) => [
      `${name === 'b' ? 'sub/deep/' : ''}${name}.yaml`,
      yaml(opening(name, version)),
    ]),
  );
const portsOf = (version) => Object.fromEntries(namesIn(version).map((name) => [name, version]));

t.test('a mounted ConfigMap is one version at each step of a swap', async (t) => {
  const { folder, ports, reread, until } = watched(t, {});
  for (const version of [1, 2]) {
    const steps = publish(folder, version, filesOf(version));
    while (!steps.next().done) t.same(await reread(), [portsOf(version), 0]);
  }
  setTimeout(() => [...publish(folder, 3, filesOf(3))], 50);
  await until(() => true);
  t.same(ports(), portsOf(3));
});

t.test('a swap in the middle of a read shows no mix of versions', async (t) => {
  const { folder, reread } = watched(t, {});
  const swap = (version) => [...publish(folder, version, filesOf(version))];
  for (let turns = 0, version = 1; turns < 150; turns += 3, version += 2) {
    swap(version);
    const reading = reread();
    for (let turn = 0; turn < turns; turn++) await pause();
    swap(version + 1);
    const [ports, problems] = await reading;
    t.same([ports, problems], [portsOf(Math.max(ports.a, version)), 0]);
  }
});

t.test("editors' leftovers are not read", async (t) => {
  const names = ['a.yaml~', '.a.yaml.swp', '#a.yaml#', '4913', 'a.yaml___jb_tmp___'];
  names.push(...['bak', 'orig', 'tmp', 'rej'].map((suffix) => `a.yaml.${suffix}`));
  const { folder, reread, warnings } = watched(t, {
    'a.yaml': yaml(opening('a', 1)),
    ...Object.fromEntries(names.map((name) => [name, yaml(opening('a', 2))])),
  });
  symlinkSync('user@host.1234', join(folder, '.#a.yaml'));
  t.same([await reread(), warnings()], [[{ a: 1 }, 0], []]);
});

t.test('a copy is read, and is named as one', async (t) => {
  for (const name of [
    'a (copy).yaml',
    'a - Copy.yaml',
    'a copy 2.yaml',
    'a (1).yaml',
    'a.old.yaml',
  ]) {
    await t.test(name, async (t) => {
      const text = yaml(opening('a', 1));
      const { write, reread, warnings, problems } = watched(t, { 'a.yaml': text, [name]: text });
      t.same(await reread(), [{ a: 1 }, 0]);
      t.same(warnings(), [`${name}: looks like a copy of a.yaml, and is read too`]);
      write('a.yaml', yaml(opening('a', 2)));
      await reread();
      t.match(problems(), [`${name} looks like a leftover copy`]);
    });
  }
});

t.test('a file that an editor has moved aside is not gone', async (t) => {
  const { folder, write, reread } = watched(t, {
    'a.yaml': yaml(opening('a', 1)),
    'b.yaml': yaml(opening('b', 1)),
  });
  await reread();
  renameSync(join(folder, 'a.yaml'), join(folder, 'a.yaml~'));
  t.same(await reread(), [{ a: 1, b: 1 }, 1]);
  write('a.yaml', yaml(opening('a', 2)));
  t.same(await reread(), [{ a: 2, b: 1 }, 0]);
  rmSync(join(folder, 'a.yaml'));
  t.same(await reread(), [{ b: 1 }, 0], 'a backup that was left behind keeps nothing');
});

t.test("a repository's non-manifest files cause no error", async (t) => {
  const { folder, reread, warnings } = watched(t, {
    'a.yaml': `---\n# Source: chart/templates/off.yaml\n---\n${yaml(opening('a', 1))}`,
    'package.json': '{"name": "app"}',
    'tsconfig.json': '{\n// Strict.\n"compilerOptions": {},\n}',
    'settings.json': '{"a": 1, /* why */}',
    'words.json': '["a", "b"]',
    'kustomization.yaml': 'namespace: shop\nresources: [a.yaml]',
    node_modules: { 'x.json': '[' },
    chart: {
      'Chart.yaml': 'apiVersion: v2\nname: app',
      'values.yaml': 'networkPolicy: {podSelector: {}}',
      templates: { 'service.yaml': 'kind: Service\nmetadata:\n  name: {{ .Release.Name }}' },
    },
  });
  symlinkSync('absent', join(folder, 'notes.txt'));
  t.same(await reread(), [{ a: 1 }, 0]);
  t.match(warnings().sort(), [
    /^chart.templates.service.yaml: is skipped: .*helm template/,
    /^kustomization.yaml: is not applied.*kubectl kustomize/,
    /^node_modules: is skipped/,
    /^notes.txt: is a symbolic link that leads nowhere/,
    /^settings.json: holds no Kubernetes objects/,
    /^words.json: holds no Kubernetes objects/,
  ]);
});

t.test('a file that may be a policy is never skipped', async (t) => {
  const { reread, problems } = watched(t, {
    'export.yaml': 'Unable to connect to the server',
    'package.json': `// A comment.\n${JSON.stringify(opening('a', 1))}`,
    templates: { 'p.yaml': `{{- if .Values.enabled }}\n${yaml(opening('b', 1))}{{- end }}` },
    'values.yaml': yaml({ ...opening('c', 1), kind: undefined }),
  });
  await reread();
  t.match(problems(), [
    /^export.yaml:1: expected a Kubernetes object/,
    /^package.json:1: invalid JSON/,
    /^templates.p.yaml:1: is a template.*helm template CHART \| bitfence COMMAND -f -/,
    /^values.yaml:1: kind: is required/,
  ]);
});

t.test('a link to a folder that has gone removes nothing', async (t) => {
  const { folder, reread } = watched(t, {
    '.real': { 'a.yaml': yaml(opening('a', 1)) },
    'b.yaml': yaml(opening('b', 2)),
  });
  symlinkSync('.real', join(folder, 'linked'));
  await reread();
  rmSync(join(folder, '.real'), { recursive: true });
  t.same(await reread(), [{ a: 1, b: 2 }, 1]);
});
