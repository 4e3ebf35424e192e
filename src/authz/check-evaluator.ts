/** The order of the checks on a request. The authorizer and `explain --url` both call it. */
import type { IncomingMessage } from 'node:http';

import { codeOf } from '../errors/problem.js';
import type { Blocklist } from '../geo/cache/entry.js';
import type { Cluster } from '../model/store/cluster.js';
import { canonicalHost, findByHost } from '../net/hostname.js';
import type { Gate, Observer } from '../request/evaluator.js';
import { type Decision, refusal, type Request } from '../request/request.js';
import { clientAddress, type Trust } from './client-address.js';
import type { Proxy } from './forwarded.js';
import { type Finding, Judge, objects } from './geo-evaluator.js';
import type { Original } from './original-request.js';

export const UNREADABLE = 'the check is malformed, or its headers are too large';

interface Context<Check> {
  readonly cluster: Cluster;
  readonly proxy: Proxy;
  readonly trust: Trust;
  /** Reads the method, host and path of the request that a check is about. */
  readonly originalOf: (proxy: Proxy, check: Check) => Original | Decision;
}

/** A request, and the policy of its host. */
export interface Arrival {
  readonly gate: Gate;
  readonly host: string;
  readonly request: Request;
}

export interface Steps {
  readonly finding: Finding;
  /** With `deny`, no later step has run. */
  readonly geoVerdict: 'allow' | 'deny' | 'audit';
  readonly arrival?: Arrival;
  /** Missing if geoblocking denied the request, or if no policy names its host. */
  readonly decision?: Decision | Promise<Decision>;
}

export class Evaluator<Check extends Pick<IncomingMessage, 'headers' | 'rawHeaders'>> {
  /** Null if there is no GeoBlocking. Undefined until its list is loaded. */
  blocklist: Blocklist | null | undefined;
  readonly #context: Context<Check>;
  #judge: Judge | undefined;
  #isAuditing = false;

  constructor(context: Context<Check>) {
    this.#context = context;
  }

  setBlocklist(compiled: Blocklist | null | undefined, mode = compiled?.mode): void {
    const { proxy, cluster } = this.#context;
    const next = compiled?.standing === 'closed' ? undefined : compiled;
    if (next !== this.blocklist) this.#judge = next ? new Judge(proxy, next, cluster) : undefined;
    this.blocklist = next;
    this.#isAuditing = mode === 'Audit';
  }

  /** `gates` is by host or wildcard. `check` is missing if it could not be parsed. */
  run(gates: ReadonlyMap<string, Gate>, check: Check | undefined, observer?: Observer): Steps {
    const { proxy, trust, originalOf } = this.#context;
    const unjudged = !check ? 'bad_request' : this.blocklist === null ? 'no_policy' : 'no_list';
    const finding = (check && this.#judge?.judge(check.headers)) ?? { reason: unjudged };
    const geoVerdict = !objects(finding) ? 'allow' : this.#isAuditing ? 'audit' : 'deny';
    if (geoVerdict === 'deny' || gates.size === 0) return { finding, geoVerdict };
    if (!check) return { finding, geoVerdict, decision: refusal('bad_request', UNREADABLE) };

    const original = originalOf(proxy, check);
    if ('reason' in original) return { finding, geoVerdict, decision: original };
    const { method, authority, target } = original;
    const host = gates.has(authority) ? authority : canonicalHost(authority);
    if (host === undefined)
      return { finding, geoVerdict, decision: refusal('bad_host', 'the host is not a host name') };
    const gate = findByHost(gates, host);
    if (!gate) return { finding, geoVerdict };

    const client = clientAddress(proxy, trust, check.headers);
    const request = { method, authority, target, client, rawHeaders: check.rawHeaders };
    const decided = gate.decide(request, observer);
    const decision = decided instanceof Promise ? decided.catch(refuseOnError) : decided;
    return { finding, geoVerdict, arrival: { gate, host, request }, decision };
  }
}

function refuseOnError(error: unknown): Decision {
  return refusal('bad_request', `it cannot be judged: ${codeOf(error) ?? 'an error'}`);
}
