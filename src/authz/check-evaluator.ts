/** The order of the checks on a request. The authorizer and `explain --url` both call it. */
import type { IncomingMessage } from 'node:http';

import { codeOf } from '../errors/problem.js';
import type { Blocklist } from '../geo/cache/entry.js';
import type { Cluster } from '../model/store/cluster.js';
import { canonicalHost, findByHost } from '../net/hostname.js';
import type { Observer, RequestEvaluator } from '../request/evaluator.js';
import { type Decision, denial, type Request } from '../request/request.js';
import { clientAddress, type Trust } from './client-address.js';
import type { Proxy } from './forwarded.js';
import { GeoEvaluator, type GeoResult, isDenial } from './geo-evaluator.js';
import type { OriginalRequest } from './original-request.js';
import { WaitingChecks } from './waiting-checks.js';

export const UNREADABLE = 'the check is malformed, or its headers are too large';

interface Context<Check> {
  readonly cluster: Cluster;
  readonly proxy: Proxy;
  readonly trust: Trust;
  /** Reads the method, host and path of the request that a check is about. */
  readonly originalOf: (proxy: Proxy, check: Check) => OriginalRequest | Decision;
}

/** A request, and the policy of its host. */
export interface MatchedRequest {
  readonly evaluator: RequestEvaluator;
  readonly host: string;
  readonly request: Request;
}

export interface CheckSteps {
  readonly geoResult: GeoResult;
  /** With `deny`, no later step has run. */
  readonly geoVerdict: 'allow' | 'deny' | 'audit';
  readonly matched?: MatchedRequest;
  /** Missing if geoblocking denied the request, or if no policy names its host. */
  readonly decision?: Decision | Promise<Decision>;
}

export class CheckEvaluator<Check extends Pick<IncomingMessage, 'headers' | 'rawHeaders'>> {
  /** Null if nothing is blocked. Undefined while starting or failing closed. */
  blocklist: Blocklist | null | undefined;
  readonly #context: Context<Check>;
  readonly #waiting = new WaitingChecks();
  #geoEvaluator: GeoEvaluator | undefined;
  #isAuditing = false;

  constructor(context: Context<Check>) {
    this.#context = context;
  }

  /** Every request is denied for want of a list. */
  get isClosed(): boolean {
    return this.blocklist === undefined && !this.#isAuditing;
  }

  setBlocklist(compiled: Blocklist | null | undefined, mode = compiled?.mode): void {
    const { proxy, cluster } = this.#context;
    const next = compiled?.standing === 'closed' ? undefined : compiled;
    if (next !== this.blocklist)
      this.#geoEvaluator = next ? new GeoEvaluator(proxy, next, cluster) : undefined;
    this.blocklist = next;
    this.#isAuditing = mode === 'Audit';
  }

  /** `evaluators` is keyed by host or wildcard. `check` is undefined if it could not be parsed. */
  run(
    evaluators: ReadonlyMap<string, RequestEvaluator>,
    check: Check | undefined,
    observer?: Observer,
  ): CheckSteps {
    const { proxy, trust, originalOf } = this.#context;
    const withoutList = !check ? 'bad_request' : this.blocklist === null ? 'no_policy' : 'no_list';
    const geoResult = (check && this.#geoEvaluator?.evaluate(check.headers)) ?? {
      reason: withoutList,
    };
    const geoVerdict = !isDenial(geoResult) ? 'allow' : this.#isAuditing ? 'audit' : 'deny';
    if (geoVerdict === 'deny' || evaluators.size === 0) return { geoResult, geoVerdict };
    if (!check) return { geoResult, geoVerdict, decision: denial('bad_request', UNREADABLE) };

    const original = originalOf(proxy, check);
    if ('reason' in original) return { geoResult, geoVerdict, decision: original };
    const { method, authority, target } = original;
    const host = evaluators.has(authority) ? authority : canonicalHost(authority);
    if (host === undefined)
      return { geoResult, geoVerdict, decision: denial('bad_host', 'the host is not a host name') };
    const evaluator = findByHost(evaluators, host);
    if (!evaluator) return { geoResult, geoVerdict };

    const client = clientAddress(proxy, trust, check.headers);
    const request = { method, authority, target, client, rawHeaders: check.rawHeaders };
    const decided = this.#waiting.decide(evaluator, request, observer);
    const decision = decided instanceof Promise ? decided.catch(refuseOnError) : decided;
    return { geoResult, geoVerdict, matched: { evaluator, host, request }, decision };
  }
}

function refuseOnError(error: unknown): Decision {
  return denial('bad_request', `it cannot be evaluated: ${codeOf(error) ?? 'an error'}`);
}
