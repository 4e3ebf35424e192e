// npm's "prepare" script: builds the package's contents, for "npm pack" or an install from Git.
// It needs only Node, since macOS and Windows run it too.
import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

import { undoGlobalLink } from './undo-global-link.js';

const ROOT = realpathSync(fileURLToPath(new URL('..', import.meta.url)));
const TSC = 'node_modules/typescript/bin/tsc';
/** The outer npm exports its flags, and these would redirect or disable the inner one. */
const OUTER_FLAGS =
  /^npm_config_(global|location|dry_run|json|omit|package_lock(_only)?|workspaces?)$/i;

const { npm_command, npm_config_ignore_scripts, npm_execpath, npm_package_resolved } = process.env;

function run(command, ...args) {
  const inherited = Object.entries(process.env).filter(([name]) => !OUTER_FLAGS.test(name));
  const { status, error } = spawnSync(command, args, {
    cwd: ROOT,
    // Standard output belongs to npm: with --json, it must hold nothing else.
    stdio: ['ignore', 2, 2],
    // npm hides a script's output, so a password prompt would come unexplained.
    env: { ...Object.fromEntries(inherited), NO_SUDO: '1' },
  });
  if (error) console.error(`bitfence: cannot run ${command}: ${error.message}`);
  return status === 0;
}

function fail(message) {
  console.error(`bitfence: ${message}`);
  process.exit(1);
}

function remove(path) {
  rmSync(new URL(`../${path}`, import.meta.url), { recursive: true, force: true });
}

function buildJavaScript() {
  const install = ['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
  if (!existsSync(TSC) && !run(process.execPath, npm_execpath, ...install))
    fail('the npm packages that the build needs could not be installed');
  remove('dist');
  if (!run(process.execPath, TSC)) fail('TypeScript could not be compiled');
}

/** A tarball must be complete. An install may omit what this machine cannot build. */
function buildRest(mustBeWhole) {
  if (process.platform !== 'linux') {
    console.error('bitfence: this is not Linux, so only the offline commands are built');
    return;
  }
  for (const [target, what, loss] of [
    ['native', 'the addon and the programs', 'only the offline commands will work'],
    ['countries', 'the country database', 'rules on countries will need --country-db'],
  ]) {
    if (run('make', target)) continue;
    if (mustBeWhole) fail(`${what} could not be built, for the reason above`);
    console.error(`bitfence: ${what} could not be built, so ${loss}`);
    if (target === 'native') remove('build/Release');
  }
}

// npm also runs this after "npm install" in a checkout, where building is left to make. It names
// this folder as the package's source only when it is about to pack it.
const isPacking =
  existsSync(npm_package_resolved ?? '') && realpathSync(npm_package_resolved) === ROOT;
// npm 10 runs it in spite of --ignore-scripts.
if (isPacking && npm_config_ignore_scripts !== 'true') {
  undoGlobalLink(ROOT);
  buildJavaScript();
  buildRest(npm_command === 'pack' || npm_command === 'publish');
}
