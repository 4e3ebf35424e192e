// Tab completion in real shells.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { symlinkSync } from 'node:fs';

import t from 'tap';

import { BITFENCE } from '../../dist/demo/agent-process.js';
import { until } from '../support/agent.js';

const home = t.testdir({ bin: {}, 'policies.yaml': '' });
symlinkSync(BITFENCE, `${home}/bin/bitfence`);

const SHELLS = {
  'bash --norc': 'source <(bitfence completion bash)',
  'zsh -f': 'autoload compinit; compinit -u; source <(bitfence completion zsh)',
  'fish --no-config': 'set fish_autosuggestion_enabled 0; bitfence completion fish | source',
};
const LINES = {
  'matr\t': 'matrix',
  'render is\t': 'render istio',
  'matrix --rul\t': 'matrix --ruled',
  'matrix -n diff -o mer\t': 'matrix -n diff -o mermaid',
  'diff --output=mark\t': 'diff --output=markdown',
  'check -f pol\t': 'check -f policies.yaml',
  'completion z\t': 'completion zsh',
};

for (const [shell, setUp] of Object.entries(SHELLS)) {
  t.test(shell, async (t) => {
    const env = { HOME: home, TERM: 'dumb', PATH: `${home}/bin:${process.env.PATH}` };
    const child = spawn('script', ['-qec', shell, '/dev/null'], { cwd: home, env });
    const closed = once(child, 'close');
    t.teardown(() => child.kill('SIGKILL'));
    let screen = '';
    child.stdout.on('data', (data) => (screen += data));
    /** Turns the completed line into arguments of printf, which prints them between markers. */
    const type = async (keys) => {
      screen = '';
      child.stdin.write(`${keys}\x01printf '{%s}' \x05 .\n`);
      await until('the shell answers', () => screen.includes('{.}'));
      return [...screen.matchAll(/\{([^%}]+)\}/g)]
        .map(([, word]) => word)
        .slice(1, -1)
        .join(' ');
    };

    child.stdin.write(`${setUp}; printf 'rea%s' dy\n`);
    await until('the shell is ready', () => screen.includes('ready'));
    for (const [keys, line] of Object.entries(LINES)) t.equal(await type(`bitfence ${keys}`), line);
    child.stdin.write('exit\n');
    await closed;
  });
}
