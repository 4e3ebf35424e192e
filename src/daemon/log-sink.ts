/**
 * Writes to stdout and stderr without ever waiting for them or throwing. It uses no thread: a
 * thread that is blocked in `write` would be lost to the pool, and would hold up the exit.
 */
import { closeSync, fstatSync, openSync, readSync, writeSync } from 'node:fs';

import { codeOf } from '../errors/problem.js';

/** In characters. When more is waiting, the oldest lines are lost. */
const MAX_BACKLOG = 2 ** 21;
const RETRY_MS = 20;
/** How long an exiting process waits for its backlog to be read. */
const EXIT_WAIT_MS = 2000;
const NOTHING = Buffer.alloc(0);

type StdStream = typeof process.stdout | typeof process.stderr;

export class LogSink {
  lostLines = 0;
  readonly #stream: StdStream;
  readonly #backlog: string[] = [];
  #backlogLength = 0;
  /** The end of a partly written line. It is never dropped, or the next line would join it. */
  #rest: Buffer;
  #willRetry = false;

  constructor(stream: StdStream) {
    this.#stream = stream;
    this.#rest = endsInMidLine(stream.fd) ? Buffer.from('\n') : NOTHING;
    process.on('exit', () => {
      const [deadline, never] = [performance.now() + EXIT_WAIT_MS, new SharedArrayBuffer(4)];
      while (this.#flush() === 'stalled' && performance.now() < deadline)
        Atomics.wait(new Int32Array(never), 0, 0, 1);
    });
  }

  /** `lines` must end in a newline. */
  write(lines: string): void {
    this.#backlog.push(lines);
    this.#backlogLength += lines.length;
    this.#flushSoon();
    while (this.#backlogLength > MAX_BACKLOG) this.#dropOldest();
  }

  #flushSoon(): void {
    if (this.#flush() === 'done' || this.#willRetry) return;
    this.#willRetry = true;
    setTimeout(() => {
      this.#willRetry = false;
      this.#flushSoon();
    }, RETRY_MS).unref();
  }

  #flush(): 'done' | 'stalled' | 'failed' {
    // Node makes a terminal blocking, and any process that shares a pipe can make that blocking.
    const { _handle } = this.#stream as { _handle?: { setBlocking?: (is: boolean) => void } };
    _handle?.setBlocking?.(false);
    try {
      // One write for each line, which a pipe does not split or mix with another writer's.
      while (this.#rest.length + this.#backlog.length > 0) {
        const bytes = this.#rest.length > 0 ? this.#rest : Buffer.from(this.#backlog[0] ?? '');
        const written = writeSync(this.#stream.fd, bytes);
        if (bytes !== this.#rest) this.#takeOldest();
        this.#rest = bytes.subarray(written);
      }
      return 'done';
    } catch (error) {
      if (codeOf(error) === 'EAGAIN') return 'stalled';
      while (this.#backlog.length > 0) this.#dropOldest();
      return 'failed';
    }
  }

  #takeOldest(): string {
    const lines = this.#backlog.shift() ?? '';
    this.#backlogLength -= lines.length;
    return lines;
  }

  #dropOldest(): void {
    this.lostLines += this.#takeOldest().split('\n').length - 1;
  }
}

/** Whether an earlier process, whose disk was full, has left half a line in the file. */
function endsInMidLine(fd: number): boolean {
  const stats = fstatSync(fd);
  if (!stats.isFile() || stats.size === 0) return false;
  let reader: number | undefined;
  try {
    const last = Buffer.alloc(1);
    reader = openSync(`/proc/self/fd/${fd}`, 'r');
    return readSync(reader, last, 0, 1, stats.size - 1) === 1 && last.toString() !== '\n';
  } catch {
    return false;
  } finally {
    if (reader !== undefined) closeSync(reader);
  }
}

let sinks: readonly [LogSink, LogSink] | undefined;

/** The sink for stdout. From the first call on, all that goes to stderr goes through a sink too. */
export function stdoutSink(): LogSink {
  if (sinks) return sinks[0];
  const [out, err] = [fstatSync(1), fstatSync(2)];
  const stdout = new LogSink(process.stdout);
  const stderr = out.dev === err.dev && out.ino === err.ino ? stdout : new LogSink(process.stderr);
  sinks = [stdout, stderr];
  // Node's own warnings, a worker's output and the last error all end up in this method.
  process.stderr.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
    stderr.write(Buffer.from(chunk).toString());
    const done = rest.at(-1);
    if (typeof done === 'function') process.nextTick(done);
    return true;
  };
  return stdout;
}

export function lostLogLines(): number {
  return [...new Set(sinks)].reduce((sum, { lostLines }) => sum + lostLines, 0);
}
