import { type ChildProcess, spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export interface Call {
  readonly id: number;
  readonly module: string;
  readonly name: string;
  readonly args: unknown[];
}

export interface Answer {
  readonly id: number;
  readonly value?: unknown;
  readonly error?: string;
}

/** A Node.js process in a network namespace, which calls a module's functions on request. */
export class Host {
  readonly #child: ChildProcess;
  readonly #pending = new Map<number, (answer: Answer) => void>();
  #lastId = 0;

  /** Without `namespace`, the process runs in the node's network namespace. */
  constructor(namespace?: string) {
    const netns = namespace === undefined ? '/proc/self/ns/net' : `/run/netns/${namespace}`;
    const script = fileURLToPath(new URL('host-process.js', import.meta.url));
    this.#child = spawn('nsenter', [`--net=${netns}`, process.execPath, script], {
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    this.#child.on('message', (answer: Answer) => this.#pending.get(answer.id)?.(answer));
    this.#child.on('exit', () => {
      for (const [id, settle] of this.#pending) settle({ id, error: 'the host has ended' });
    });
  }

  async call<Result>(module: URL, name: string, ...args: unknown[]): Promise<Result> {
    const id = ++this.#lastId;
    const answered = new Promise<Answer>((resolve) => this.#pending.set(id, resolve));
    this.#child.send({ id, module: module.href, name, args } satisfies Call);
    const { value, error } = await answered;
    this.#pending.delete(id);
    if (error !== undefined) throw new Error(`${name}: ${error}`);
    return value as Result;
  }

  stop(): void {
    this.#child.kill('SIGKILL');
  }
}
