// The hardest install from Git: global, by a user who is not root, and with no compiler.
import { existsSync, lstatSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { checkOffline } from './support/installed.js';
import { repositoryIn, run, scratch, succeed } from './support/scratch.js';

const NOBODY = 65534;
// Under sudo, Node may be installed where only the invoking user can read it.
const [uid, gid] = [process.env.SUDO_UID, process.env.SUDO_GID].map((id) => Number(id) || NOBODY);

const home = scratch(t);
const source = repositoryIn(home);
mkdirSync(join(home, 'spies'));
writeFileSync(join(home, 'spies/sudo'), '#!/bin/sh\ntouch "$HOME/asked"\nexit 1\n', {
  mode: 0o755,
});
succeed(['chown', '-R', `${uid}:${gid}`, home]);

const env = { HOME: home, PATH: `${home}/spies:${process.env.PATH}`, CLANG: 'clang-absent' };
const user = { uid, gid, env, cwd: home };
const prefix = join(home, 'prefix');
const { stderr } = succeed(
  ['npm', 'install', '-g', '--prefix', prefix, '--foreground-scripts', `git+file://${source}`],
  user,
);
const bitfence = join(prefix, 'bin/bitfence');
const root = join(prefix, 'lib/node_modules/bitfence');

await t.test('it never runs sudo, and says what is missing', async (t) => {
  t.notOk(existsSync(join(home, 'asked')));
  t.match(stderr, 'sudo apt-get install clang-absent');
  t.match(stderr, 'only the offline commands will work');
});

await t.test(
  'the package is complete, and is not a link to the clone that npm has deleted',
  async (t) => {
    t.ok(lstatSync(root).isDirectory());
    t.notMatch(stderr, 'TAR_ENTRY_ERROR');
    succeed(['npm', 'ls', '-g', '--all', '--prefix', prefix], user);
  },
);

await t.test('the offline commands work', async (t) => checkOffline(t, [bitfence], root, user));

await t.test('a command that needs the addon says how to get it', async (t) => {
  t.match(run([bitfence, 'demo'], { cwd: home }), {
    status: 2,
    stderr:
      /^bitfence: this command needs the addon, which was not built: install bitfence from Git/,
  });
});
