import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

import { packagePath } from '../package.js';

export const BITFENCE = packagePath('bin/bitfence.js');

/** `bitfence agent` as a child process. */
export class AgentProcess {
  /** The lines of its stdout and stderr so far. */
  readonly log: string[] = [];
  readonly child: ChildProcess;
  /** Resolves once the agent logs "enforcing". Rejects if it exits first. */
  readonly enforcing: Promise<void>;
  readonly #closed: Promise<unknown>;

  constructor(flags: readonly string[]) {
    const child = spawn(process.execPath, [BITFENCE, 'agent', ...flags]);
    this.child = child;
    this.#closed = once(child, 'close');
    this.enforcing = new Promise((resolve, reject) => {
      for (const input of [child.stdout, child.stderr]) {
        createInterface({ input }).on('line', (line) => {
          this.log.push(line);
          if (line.includes('"msg":"enforcing"')) resolve();
        });
      }
      child.on('close', () => {
        reject(new Error(`the agent ended:\n${this.log.join('\n')}`));
      });
    });
  }

  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
    this.child.kill(signal);
    await this.#closed;
  }
}
