import type { Logger } from 'pino';

import { ChangeLogger } from '../daemon/log.js';
import type { Maps } from '../dataplane/bpf/map.js';
import type { AgentStatus } from '../dataplane/maps/agent-status.js';
import { STATUS_NOTE, writeNotes } from '../dataplane/maps/notes.js';
import { encodeStatus } from '../dataplane/pins/note-format.js';
import type { Problem } from '../errors/problem.js';

/** Logs changes of the status, and stores the status in the notes map for commands to read. */
export class StatusReporter {
  readonly #changeLogger: ChangeLogger;
  readonly #maps: Maps;
  #written = '';

  constructor(log: Logger, maps: Maps) {
    this.#changeLogger = new ChangeLogger(log);
    this.#maps = maps;
  }

  async report(status: AgentStatus, warnings: readonly Problem[]): Promise<void> {
    const text = encodeStatus(status);
    if (text !== this.#written) await writeNotes(this.#maps, [[STATUS_NOTE, text]]);
    this.#written = text;
    this.#changeLogger.problems('error', status.problems);
    this.#changeLogger.problems('warn', warnings);
    this.#changeLogger.geoblocking(status.geoblocking);
  }
}
