/** Answers a proxy's check, and counts, logs and reports the verdict. */
import type { IncomingMessage } from 'node:http';

import type { Logger } from 'pino';
import type { Registry } from 'prom-client';

import { versionOf } from '../geo/cache/entry.js';
import type { ListService } from '../geo/download/list-service.js';
import type { GeoReconciler } from '../geo/reconciler.js';
import type { Cluster } from '../model/store/cluster.js';
import { formatWords } from '../net/address.js';
import { REMOVAL_HEADER, requestRuleName } from '../request/evaluator.js';
import type { Decision } from '../request/request.js';
import { keyOf } from '../source/object.js';
import {
  CheckEvaluator,
  type CheckSteps,
  type MatchedRequest,
  UNREADABLE,
} from './check-evaluator.js';
import type { Trust } from './client-address.js';
import { type Proxy, PROXY_HEADERS } from './forwarded.js';
import type { GeoResult } from './geo-evaluator.js';
import { AuthzMetrics } from './metrics.js';
import { originalOf } from './original-request.js';
import type { RequestPolicies } from './request-policies.js';
import type { CheckResponse } from './server.js';

const MAX_LINES_PER_SECOND = 20;
const MAX_LOGGED_PATH = 200;

export interface AuthorizerDeps {
  readonly proxy: Proxy;
  readonly trust: Trust;
  readonly cluster: Cluster;
  readonly geoReconciler: GeoReconciler;
  readonly policies: RequestPolicies;
  readonly service: ListService | undefined;
  readonly log: Logger;
  readonly registry: Registry;
}

export class Authorizer {
  readonly #deps: AuthorizerDeps;
  readonly #metrics: AuthzMetrics;
  readonly #logsAllowed: boolean;
  readonly #evaluator: CheckEvaluator<IncomingMessage>;
  /** Denials have their own rate limit, so that a flood of them hides no Log rule's lines. */
  readonly #logged = { denials: { second: 0, lines: 0 }, rules: { second: 0, lines: 0 } };

  constructor(deps: AuthorizerDeps) {
    this.#deps = deps;
    this.#evaluator = new CheckEvaluator({ ...deps, originalOf });
    this.#metrics = new AuthzMetrics(deps.registry, () => deps.policies.all);
    this.#logsAllowed = deps.log.isLevelEnabled('debug');
  }

  get isClosed(): boolean {
    return this.#evaluator.isClosed;
  }

  /** Call this after the blocklist has changed. */
  update(): void {
    const { blocklist, activePolicy } = this.#deps.geoReconciler;
    this.#evaluator.setBlocklist(blocklist, (blocklist ?? activePolicy.active?.spec)?.mode);
  }

  readonly check = (
    check: IncomingMessage | undefined,
  ): CheckResponse | undefined | Promise<CheckResponse | undefined> => {
    const steps = this.#evaluator.run(this.#deps.policies.byHost, check);
    const { geoResult, geoVerdict, matched, decision } = steps;
    const geoDenial = this.#reportGeo(steps);
    if (decision instanceof Promise)
      return decision.then((decided) => this.#reportDecision(decided, matched));
    if (decision) return this.#reportDecision(decision, matched);
    if (geoVerdict === 'allow') this.#metrics.countCheck('allow', geoResult.reason);
    return geoDenial;
  };

  /** Reports geoblocking's verdict. Returns the response if it denied the request. */
  #reportGeo({ geoResult, geoVerdict: verdict }: CheckSteps): CheckResponse | undefined {
    const { reason } = geoResult;
    const { service } = this.#deps;
    if (verdict === 'allow' && !service?.wantsEvents) return undefined;

    const address = geoResult.address ? formatWords(geoResult.address) : null;
    const decision = verdict === 'deny' ? 'deny' : 'allow';
    const { blocklist } = this.#evaluator;
    service?.post({ type: 'access', decision, reason, address, listVersion: versionOf(blocklist) });
    if (verdict === 'allow') return undefined;
    this.#metrics.countCheck(verdict, reason);
    if (this.#mayLog('denials')) {
      const text = this.#describe(reason, address);
      const outcome = verdict === 'deny' ? 'denied' : 'would have denied';
      this.#deps.log.info({ verdict, reason, address }, `${outcome} a request: ${text}`);
    }
    return verdict === 'deny' ? { status: 403, reason, address } : undefined;
  }

  #reportDecision(decision: Decision, matched?: MatchedRequest): CheckResponse | undefined {
    const { status, reason, rule, logged, path, detail, headers, body } = decision;
    const { log, proxy } = this.#deps;
    const verdict = status === 200 ? 'allow' : 'deny';
    this.#metrics.countCheck(verdict, reason);
    if (matched && path !== undefined) {
      this.#metrics.countRule(matched.evaluator, rule);
      for (const index of logged ?? []) {
        this.#metrics.countRule(matched.evaluator, index);
        if (!this.#mayLog('rules')) continue;
        const name = requestRuleName(matched.evaluator.policy, index);
        log.info({ ...fieldsOf(matched), verdict, rule: name }, 'request logged');
      }
    }
    if (verdict === 'deny' ? this.#mayLog('denials') : this.#logsAllowed) {
      const by =
        matched && path !== undefined ? requestRuleName(matched.evaluator.policy, rule) : undefined;
      const fields = { verdict, reason, status, rule: by, ...(matched && fieldsOf(matched)) };
      if (verdict === 'deny')
        log.info(fields, `denied a request: ${detail ?? `by ${by ?? reason}`}`);
      else log.debug(fields, 'allowed a request');
    }

    if (proxy !== 'envoy') headers?.delete(REMOVAL_HEADER);
    if (verdict === 'allow') return headers && { status, headers };
    if (proxy !== 'nginx') return { status, reason, headers, body };
    // nginx treats a denial other than 401 or 403 as a server error, and ignores the body.
    const isChallenge = status === 401 || (status < 400 && headers?.has('location'));
    return { status: isChallenge ? 401 : 403, reason, headers };
  }

  #describe(reason: GeoResult['reason'], address: string | null): string {
    if (address) return `${address} is blocked`;
    const headers = PROXY_HEADERS[this.#deps.proxy].join(' or ');
    if (reason === 'no_address') return `the proxy sent no address in ${headers}`;
    if (reason === 'bad_address') return `an item of ${headers} is not an address`;
    if (reason === 'bad_request') return UNREADABLE;
    return 'the geoblocking list is not loaded';
  }

  #mayLog(kind: 'denials' | 'rules'): boolean {
    const second = Math.floor(Date.now() / 1000);
    if (second !== this.#logged[kind].second) this.#logged[kind] = { second, lines: 0 };
    return ++this.#logged[kind].lines <= MAX_LINES_PER_SECOND;
  }
}

/** The log fields. The query and path parameters are left out, since they may hold tokens. */
function fieldsOf({ evaluator, host, request }: MatchedRequest): object {
  const { method, target, client } = request;
  const path = target.slice(0, MAX_LOGGED_PATH).replace(/[?#;].*/s, '');
  const address = client ? formatWords(client) : null;
  return { policy: keyOf(evaluator.policy), address, method, host, path };
}
