import { type DestinationStream, type Logger, pino, stdTimeFunctions } from 'pino';

import { formatProblem, type Problem } from '../errors/problem.js';
import type { BlocklistSummary } from '../geo/cache/entry.js';
import { stdoutSink } from './log-sink.js';

/** Logs to stdout, unless a `destination` is given. */
export function createLog(
  level: string,
  base: Record<string, string>,
  destination: DestinationStream = stdoutSink(),
): Logger {
  const formatters = { level: (name: string) => ({ level: name }) };
  return pino({ level, base, timestamp: stdTimeFunctions.isoTime, formatters }, destination);
}

/** Logs a lasting state once when it begins and once when it ends. */
export class ChangeLogger {
  readonly #log: Logger;
  readonly #logged = { error: new Set<string>(), warn: new Set<string>() };
  #geoblocking: BlocklistSummary | null = null;

  constructor(log: Logger) {
    this.#log = log;
  }

  problems(level: 'error' | 'warn', problems: readonly Problem[]): void {
    const current = new Map(problems.map((problem) => [formatProblem(problem), problem]));
    for (const [text, { file, line, object, field }] of current) {
      if (!this.#logged[level].has(text)) this.#log[level]({ file, line, object, field }, text);
    }
    for (const text of this.#logged[level]) {
      if (!current.has(text)) this.#log.info({ problem: text }, 'resolved');
    }
    this.#logged[level] = new Set(current.keys());
  }

  geoblocking(summary: BlocklistSummary | null): void {
    if (summary === this.#geoblocking) return;
    this.#geoblocking = summary;
    if (!summary) this.#log.info('geoblocking is off');
    else if (summary.standing !== 'closed') this.#log.info(summary, 'geoblocking list in force');
    else this.#log.error(summary, 'geoblocking has no list, so it applies to every public address');
  }
}
