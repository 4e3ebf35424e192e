/** Bounds the checks that wait for keys or an external authorizer, even after their clients left. */
import type { Observer, RequestEvaluator } from '../request/evaluator.js';
import { type Decision, denial, headSize, type Request } from '../request/request.js';

const MAX_BYTES = 96 * 2 ** 20;
/** What a waiting check holds, in addition to the text of its headers. */
const COST = { check: 16 * 1024, headerText: 100 };
/** A policy may always hold this much, so that another's stalled authorizer does not affect it. */
const RESERVED_BYTES = 2 ** 20;

export class WaitingChecks {
  readonly #bytesOf = new WeakMap<RequestEvaluator, number>();
  #bytes = 0;

  decide(
    evaluator: RequestEvaluator,
    request: Request,
    observer?: Observer,
  ): Decision | Promise<Decision> {
    if (this.#bytes > MAX_BYTES && (this.#bytesOf.get(evaluator) ?? 0) > RESERVED_BYTES)
      return denial('not_ready', 'too many checks are waiting for keys or an external authorizer');
    const decision = evaluator.decide(request, observer);
    if (!(decision instanceof Promise)) return decision;
    const { target, rawHeaders } = request;
    const bytes = COST.check + COST.headerText * rawHeaders.length + headSize(target, rawHeaders);
    this.#add(evaluator, bytes);
    return decision.finally(() => {
      this.#add(evaluator, -bytes);
    });
  }

  #add(evaluator: RequestEvaluator, bytes: number): void {
    this.#bytes += bytes;
    this.#bytesOf.set(evaluator, (this.#bytesOf.get(evaluator) ?? 0) + bytes);
  }
}
