import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

import t from 'tap';

import { BITFENCE } from '../../dist/demo/agent-process.js';
import { EXAMPLES } from '../../dist/demo/scenario.js';
import { bitfence } from '../support/agent.js';
import { saved } from '../support/command.js';
import { deployment, isolating, policy } from '../support/objects.js';

const ESC = '\x1b';
const folder = t.testdir();
const open = saved(folder, 'open.yaml', [deployment('web')]);
const shut = saved(folder, 'shut.yaml', [deployment('web'), isolating('web', { egress: [] })]);
const query = ['--from', 'default/web', '--to', '10.9.9.9', '--port', '80'];

function onTerminal(args, env = {}) {
  const line = [process.execPath, BITFENCE, ...args].map((word) => `'${word}'`).join(' ');
  return spawnSync('script', ['-qec', line, '/dev/null'], {
    encoding: 'utf8',
    env: { ...process.env, TERM: 'xterm', NO_COLOR: '', ...env },
  }).stdout;
}

t.test('colour is for terminals, unless NO_COLOR says otherwise', (t) => {
  const isColoured = (text) => text.includes(`${ESC}[0m`);
  for (const args of [
    ['diff', open, shut],
    ['check', '-f', shut],
    ['explain', '-f', shut, ...query],
  ]) {
    t.ok(isColoured(onTerminal(args)), args[0]);
    t.notOk(isColoured(onTerminal(args, { NO_COLOR: '1' })));
    const { stdout, stderr } = bitfence(args);
    t.notMatch(stdout + stderr, ESC);
  }
  t.notMatch(onTerminal(['diff', open, shut], { TERM: 'dumb' }), ESC);
  t.notOk(isColoured(onTerminal(['diff', open, shut, '-o', 'json'])));
  t.end();
});

t.test('long work shows progress on a terminal, and erases it', (t) => {
  const large = `${folder}/large.json`;
  writeFileSync(large, JSON.stringify([deployment('web')]) + ' '.repeat(2 ** 21));
  const drawn = onTerminal(['check', '-f', large]).split(`\r${ESC}[K`);
  t.match(drawn[1], /^Reading /);
  t.match(drawn.at(-1), /^0 errors/);
  t.equal(bitfence(['check', '-f', large]).stderr, '');
  t.end();
});

t.test('a closed pipe ends a command quietly, with the exit status of its result', async (t) => {
  const crowd = Array.from({ length: 60 }, (_, n) => deployment(`w${n}`));
  const [old, current] = [
    saved(folder, 'a.yaml', crowd),
    saved(folder, 'b.yaml', [...crowd, policy('all', { podSelector: {} })]),
  ];
  for (const [args, expected] of [
    [['matrix', '-f', old], 0],
    [['diff', old, current], 1],
    [['explain', '-f', shut, ...query], 1],
    [['--help'], 0],
  ]) {
    const child = spawn(process.execPath, [BITFENCE, ...args]);
    child.stdout.destroy();
    const [errors, [status]] = await Promise.all([child.stderr.toArray(), once(child, 'close')]);
    t.same({ errors: errors.join(''), status }, { errors: '', status: expected }, args[0]);
  }
});

t.test('a mistyped command, flag or format gets a suggestion', (t) => {
  t.match(bitfence(['matirx']), { status: 2, stderr: /Did you mean matrix\?/ });
  t.match(bitfence(['matrix', '--namespce', 'a']), {
    status: 2,
    stderr: /Did you mean --namespace\?/,
  });
  t.match(bitfence(['matrix', '-o', 'mermiad']), { status: 2, stderr: /choices are .*mermaid/ });
  t.end();
});

t.test('help and offline commands load neither the Kubernetes client nor the addon', (t) => {
  const probe = fileURLToPath(new URL('../support/loaded.js', import.meta.url));
  const loadedBy = (...args) => {
    // tap adds its own loaders to the environment of every child.
    const command = ['-u', 'NODE_OPTIONS', process.execPath, '--import', probe, BITFENCE, ...args];
    const { stderr } = spawnSync('env', command, { encoding: 'utf8' });
    return JSON.parse(stderr.trimEnd().split('\n').at(-1));
  };
  for (const args of [['--help'], ['agent', '--help'], ['complete-words', '--', 'ma']])
    t.same(loadedBy(...args), { packages: ['commander'], addons: [] }, args.join(' '));
  for (const args of [
    ['explain', '-f', shut, ...query],
    ['check', '-f', EXAMPLES],
    ['matrix', '-f', open, '-o', 'html'],
    ['diff', open, shut],
    ['render', 'istio', '-f', EXAMPLES],
  ]) {
    const { packages, addons } = loadedBy(...args);
    t.same(
      [packages.includes('zod'), packages.includes('@kubernetes/client-node'), addons],
      [true, false, []],
      args[0],
    );
  }
  const empty = saved(folder, 'kubeconfig', []);
  t.ok(loadedBy('check', '--kubeconfig', empty).packages.includes('@kubernetes/client-node'));
  t.end();
});
