// A user's machine: a folder outside the checkout, with a Git repository of the project in it.
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PROJECT = fileURLToPath(new URL('../../..', import.meta.url));

/** tap's default timeout is far shorter when a file is run alone. */
const BUILD_MS = 900_000;

/** A user's shell lacks the variables that tap, make and an outer npm add. */
const SHELL = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(NODE_OPTIONS|MAKE.*|MFLAGS|TAP.*|_TAP.*|npm_(?!config_).*)$/.test(name),
  ),
);

export function run(words, { env, ...options } = {}) {
  // tap adds its loader to every process that a test spawns, and the loader writes in the checkout.
  const result = spawnSync('/usr/bin/env', ['-u', 'NODE_OPTIONS', ...words], {
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
    env: { ...SHELL, npm_config_prefer_offline: 'true', ...env },
    ...options,
  });
  if (result.error) throw result.error;
  return result;
}

export function succeed(words, options) {
  const result = run(words, options);
  if (result.status === 0) return result;
  throw new Error(`${words.join(' ')} failed:\n${result.stdout}${result.stderr}`);
}

export function scratch(t) {
  t.setTimeout(BUILD_MS);
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'bitfence-')));
  chmodSync(folder, 0o755);
  t.teardown(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Like a fresh clone, but with the uncommitted changes. */
export function repositoryIn(folder) {
  const cwd = join(folder, 'source');
  const list = ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'];
  for (const file of succeed(list, { cwd: PROJECT }).stdout.split('\0')) {
    if (file && existsSync(join(PROJECT, file))) cpSync(join(PROJECT, file), join(cwd, file));
  }
  const git = ['git', '-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  succeed([...git, 'init'], { cwd });
  succeed([...git, 'add', '.'], { cwd });
  succeed([...git, 'commit', '--no-gpg-sign', '-m', 'All'], { cwd });
  return cwd;
}

export function emptyProject(path) {
  mkdirSync(path);
  writeFileSync(join(path, 'package.json'), '{ "private": true, "type": "module" }');
  return path;
}
