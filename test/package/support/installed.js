// Checks that every installed copy must pass. `bitfence` is the command's argv, and `root` is its
// package's folder.
import { join } from 'node:path';

import { run, succeed } from './scratch.js';

export function checkOffline(t, bitfence, root, options) {
  const examples = ['-f', join(root, 'examples')];
  const ask = (from) =>
    run(
      [...bitfence, 'explain', ...examples, '--from', from, '--to', 'shop/db', '--port', '5432'],
      options,
    );
  t.match(ask('shop/api'), { status: 0, stdout: /^ALLOW/, stderr: /^$/ }, 'explain allows');
  t.match(ask('shop/web'), { status: 1, stdout: /^DENY/, stderr: /^$/ }, 'explain denies');
  const rendered = run([...bitfence, 'render', 'istio', ...examples], options);
  t.match(rendered, { status: 0, stdout: /extensionProviders:/ }, 'render prints');
  const page = run([...bitfence, 'matrix', ...examples, '-o', 'html'], options);
  t.match(page, { status: 0, stdout: /<\/html>\s*$/ }, 'matrix finds the parts of its page');
}

/** Runs the command that the demo suggests, and returns it. */
export function checkDemo(t, bitfence, options) {
  const { stdout } = succeed([...bitfence, 'demo'], options);
  t.match(stdout, /the kernel passed [1-9]\d* and dropped [1-9]/, 'the demo passes and drops');
  const [, hint] = /^Ask about any other: +(.*)$/m.exec(stdout);
  t.match(run(['sh', '-c', hint], options), { status: 1, stdout: /^DENY/ }, 'its hint works');
  return hint;
}
