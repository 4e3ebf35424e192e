/** Reports periods without the CNI plugin in the chain, when pods could start unprotected. */
import type { Logger } from 'pino';
import { Counter, type Registry } from 'prom-client';

import type { EventRecorder } from '../../daemon/event-recorder.js';
import { formatProblem, type Problem } from '../../errors/problem.js';
import type { Gap } from './install.js';

/** How long a gap stays in the status: an alert on `bitfence_problems` needs time to fire. */
const SHOWN_MS = 10 * 60_000;

export interface GapDeps {
  readonly node: string;
  readonly log: Logger;
  readonly registry: Registry;
  readonly events: EventRecorder | undefined;
}

export class GapReporter {
  problem: Problem | undefined;
  readonly #deps: GapDeps;
  readonly #gaps: Counter;

  constructor(deps: GapDeps) {
    this.#deps = deps;
    this.#gaps = new Counter({
      name: 'bitfence_cni_gaps_total',
      help: 'How often the CNI plugin was found to have left the chain, and was put back.',
      registers: [deps.registry],
    });
  }

  readonly report = ({ file, since, wasUnattended }: Gap): void => {
    const { node, log, events } = this.#deps;
    const period = `from ${since.toISOString()} to ${new Date().toISOString()}`;
    const message = `the CNI plugin was out of the chain ${period}: pods that started then may have started open`;
    const note = formatProblem({ file, message });
    this.#gaps.inc();
    log.warn({ file }, note);
    if (!wasUnattended) return;

    this.problem = { file, message };
    setTimeout(() => (this.problem = undefined), SHOWN_MS).unref();
    void events?.record({
      name: `bitfence-${crypto.randomUUID()}`,
      type: 'Warning',
      reason: 'PluginWasMissing',
      note,
      // The uid is the name, as in the kubelet's Events, so "kubectl describe node" finds it.
      regarding: { apiVersion: 'v1', kind: 'Node', name: node, uid: node },
    });
  };
}
