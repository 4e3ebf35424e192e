/** Logs the flows that matched a Log rule, and those that an audited policy would drop. */
import type { Logger } from 'pino';

import type { Maps } from '../dataplane/bpf/map.js';
import { decodeReports } from '../dataplane/inspect/reports.js';
import { messageOf } from '../errors/problem.js';
import { pause } from '../source/backoff.js';

const PERIOD_MS = 1000;
/** A rate limit, because anyone who can send a packet can cause a log line. */
const MAX_LINES_PER_PERIOD = 100;
const MESSAGES = { logged: 'flow logged', audited: 'flow would be dropped' };

export async function logFlows(maps: Maps, log: Logger, signal: AbortSignal): Promise<void> {
  while (!signal.aborted) {
    try {
      const rows = await maps.reports.entries();
      await maps.reports.delete(rows.map(([key]) => key));
      const { length: flows } = rows.splice(MAX_LINES_PER_PERIOD);
      for (const { kind, ...report } of decodeReports(maps, rows)) log.info(report, MESSAGES[kind]);
      if (flows > 0) log.warn({ flows }, 'more flows were reported than can be logged');
    } catch (error) {
      log.warn(`cannot read the reported flows: ${messageOf(error)}`);
    }
    await pause(PERIOD_MS, signal);
  }
}
