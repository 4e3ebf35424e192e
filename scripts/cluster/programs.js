// Running other programs, and waiting for their effects.
import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** Resolves to `{ status, stdout, stderr }`, whatever the status. */
export function attempt([program, ...args], input = '') {
  return new Promise((resolve) => {
    const child = execFile(program, args, { maxBuffer: 1 << 28 }, (error, stdout, stderr) =>
      resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
    // A program may exit without reading its input.
    child.stdin.on('error', () => {}).end(input);
  });
}

/** Resolves to the standard output, or throws if the program fails. */
export async function run(argv, input) {
  const { status, stdout, stderr } = await attempt(argv, input);
  if (status !== 0) throw new Error(`${argv.join(' ')} failed (${status}):\n${stdout}${stderr}`);
  return stdout;
}

/** Polls until the result is truthy, and returns it. An error counts as "not yet". */
export async function until(what, ask, { seconds = 240, everyMs = 500 } = {}) {
  const deadline = performance.now() + seconds * 1000;
  for (;;) {
    let reason = '';
    try {
      const answer = await ask();
      if (answer) return answer;
    } catch (error) {
      reason = `: ${error.message}`;
    }
    if (performance.now() > deadline) throw new Error(`waited ${seconds} s until ${what}${reason}`);
    await sleep(everyMs);
  }
}
