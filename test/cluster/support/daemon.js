import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export const inProject = (path) => fileURLToPath(new URL(`../../../${path}`, import.meta.url));
export const tool = (name) => inProject(`build/tools/${name}`);

let daemons = 0;

/** A process whose output goes to a file on the private /run. */
export class Daemon {
  file = `/run/daemon-${++daemons}.log`;

  constructor([command, ...args]) {
    const output = openSync(this.file, 'w');
    this.child = spawn(command, args, { stdio: ['ignore', output, output] });
    this.ended = once(this.child, 'exit').then(([status]) => status);
    this.child.unref();
  }

  get output() {
    return readFileSync(this.file, 'utf8');
  }

  assertRunning() {
    if (this.child.exitCode !== null) throw new Error(`it has ended:\n${this.output.slice(-3000)}`);
  }

  async stop(signal = 'SIGKILL') {
    this.child.kill(signal);
    return this.finish();
  }

  /** Its exit status, once it has ended. */
  finish() {
    this.child.ref();
    return this.ended;
  }
}
