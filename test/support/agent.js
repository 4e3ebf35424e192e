// The real command, run against a folder of manifests that a test can edit.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { AgentProcess, BITFENCE } from '../../dist/demo/agent-process.js';
import { PRIVATE_BPFFS } from '../../dist/demo/isolate.js';
import { NODE } from './objects.js';

export const PIN_DIR = `${PRIVATE_BPFFS}/bitfence`;

export function bitfence(args, options = {}) {
  return spawnSync(process.execPath, [BITFENCE, ...args], {
    encoding: 'utf8',
    timeout: 600_000,
    maxBuffer: 2 ** 28,
    ...options,
  });
}

/** Waits for a condition, without saying how soon it must hold. */
export async function until(what, condition) {
  for (let attempt = 0; attempt < 7200; attempt++) {
    if (await condition()) return;
    await sleep(25);
  }
  throw new Error(`gave up waiting until ${what}`);
}

/** A daemon on a folder of manifests. Its `process` has a `log`. */
export class ManifestRun {
  /** The folder is on the private /run, which is removed with the test. */
  folder = mkdtempSync('/run/manifests-');
  cacheDir = `${this.folder}-cache`;

  /** Objects, or the file's text. */
  write(content, name = 'objects.json') {
    writeFileSync(
      join(this.folder, '.new'),
      typeof content === 'string' ? content : JSON.stringify(content),
    );
    renameSync(join(this.folder, '.new'), join(this.folder, name));
  }

  /** Does something, and waits for the agent to log `pattern`. */
  async expecting(pattern, action) {
    const { log } = this.process;
    const from = log.length;
    await action();
    await until(`the agent logs ${pattern}`, () =>
      log.slice(from).some((line) => pattern.test(line)),
    );
  }

  /** Returns once the change is in the kernel. */
  apply(objects, name) {
    return this.expecting(/applied changes/, () => this.write(objects, name));
  }

  /** Returns once the change to the geoblocking lists is in the kernel. */
  applyGeo(objects) {
    return this.expecting(/"msg":"geoblocking/, () => this.write(objects));
  }
}

export class Agent extends ManifestRun {
  static async start(objects, flags = []) {
    const agent = new Agent();
    agent.write(objects);
    await agent.launch(flags);
    return agent;
  }

  async launch(flags = this.flags) {
    this.flags = flags;
    this.process = new AgentProcess([
      '-f',
      this.folder,
      '--node',
      NODE,
      '--pin-dir',
      PIN_DIR,
      `--cache-dir=${this.cacheDir}`,
      ...flags,
    ]);
    await this.process.enforcing;
  }

  text(...args) {
    const { stdout, stderr, status } = bitfence([...args, '--pin-dir', PIN_DIR]);
    if (status !== 0) throw new Error(`bitfence ${args.join(' ')} ended with ${status}: ${stderr}`);
    return stdout;
  }

  json(...args) {
    return JSON.parse(this.text(...args, '-o', 'json'));
  }

  /** Packets so far, at one hook or at all. */
  count(reason, hook) {
    return this.json('status')
      .counters.filter(
        (counter) => counter.reason === reason && counter.hook === (hook ?? counter.hook),
      )
      .reduce((sum, { packets }) => sum + packets, 0);
  }

  async remove() {
    await this.process.stop();
    this.text('detach');
  }
}

/**
 * A request to a daemon's admin port. It keeps no connection: the daemon may close an idle one while
 * a synchronous command blocks this process, and the next request would then fail on it.
 */
export const admin = (path, port = 9641) =>
  fetch(`http://127.0.0.1:${port}${path}`, { headers: { connection: 'close' } });
