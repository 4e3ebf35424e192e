/** Answers a proxy's check, and counts, logs and reports the verdict. */
import type { IncomingMessage } from 'node:http';

import type { Logger } from 'pino';
import type { Registry } from 'prom-client';

import { versionOf } from '../geo/cache/entry.js';
import type { ListService } from '../geo/download/list-service.js';
import type { GeoKeeper } from '../geo/reconciler.js';
import type { Cluster } from '../model/store/cluster.js';
import { formatWords } from '../net/address.js';
import { REMOVAL_HEADER, requestRuleName } from '../request/evaluator.js';
import type { Decision } from '../request/request.js';
import { keyOf } from '../source/object.js';
import { type Arrival, Evaluator, type Steps, UNREADABLE } from './check-evaluator.js';
import type { Trust } from './client-address.js';
import { type Proxy, PROXY_HEADERS } from './forwarded.js';
import type { Finding } from './geo-evaluator.js';
import { Tally } from './metrics.js';
import { originalOf } from './original-request.js';
import type { Gates } from './request-policies.js';
import type { Answer } from './server.js';

const MAX_LINES_PER_SECOND = 20;
const MAX_LOGGED_PATH = 200;

export interface AuthorizerParts {
  readonly proxy: Proxy;
  readonly trust: Trust;
  readonly cluster: Cluster;
  readonly keeper: GeoKeeper;
  readonly gates: Gates;
  readonly service: ListService | undefined;
  readonly log: Logger;
  readonly registry: Registry;
}

export class Authorizer {
  readonly #parts: AuthorizerParts;
  readonly #tally: Tally;
  readonly #logsAllowed: boolean;
  readonly #evaluator: Evaluator<IncomingMessage>;
  /** Denials have their own allowance, so that a flood of them hides no Log rule's lines. */
  readonly #logged = { denials: { second: 0, lines: 0 }, rules: { second: 0, lines: 0 } };

  constructor(parts: AuthorizerParts) {
    this.#parts = parts;
    this.#evaluator = new Evaluator({ ...parts, originalOf });
    this.#tally = new Tally(parts.registry, () => parts.gates.all);
    this.#logsAllowed = parts.log.isLevelEnabled('debug');
  }

  get hasList(): boolean {
    return this.#evaluator.blocklist !== undefined;
  }

  /** After a change to the blocklist. */
  update(): void {
    const { blocklist, election } = this.#parts.keeper;
    this.#evaluator.setBlocklist(blocklist, (blocklist ?? election.active?.spec)?.mode);
  }

  readonly check = (
    check: IncomingMessage | undefined,
  ): Answer | undefined | Promise<Answer | undefined> => {
    const steps = this.#evaluator.run(this.#parts.gates.byHost, check);
    const { finding, geoVerdict, arrival, decision } = steps;
    const denial = this.#reportGeo(steps);
    if (decision instanceof Promise)
      return decision.then((decided) => this.#conclude(decided, arrival));
    if (decision) return this.#conclude(decision, arrival);
    if (geoVerdict === 'allow') this.#tally.countCheck('allow', finding.reason);
    return denial;
  };

  /** Returns the answer if geoblocking denied the request. */
  #reportGeo({ finding, geoVerdict: verdict }: Steps): Answer | undefined {
    const { reason } = finding;
    const { service } = this.#parts;
    if (verdict === 'allow' && !service?.wantsEvents) return undefined;

    const address = finding.address ? formatWords(finding.address) : null;
    const decision = verdict === 'deny' ? 'deny' : 'allow';
    service?.post({
      type: 'access',
      decision,
      reason,
      address,
      listVersion: versionOf(this.#evaluator.blocklist),
    });
    if (verdict === 'allow') return undefined;
    this.#tally.countCheck(verdict, reason);
    if (this.#mayLog('denials')) {
      const text = this.#describe(reason, address);
      const outcome = verdict === 'deny' ? 'denied' : 'would have denied';
      this.#parts.log.info({ verdict, reason, address }, `${outcome} a request: ${text}`);
    }
    return verdict === 'deny' ? { status: 403, reason, address } : undefined;
  }

  #conclude(decision: Decision, arrival?: Arrival): Answer | undefined {
    const { status, reason, rule, logged, path, detail, headers, body } = decision;
    const { log, proxy } = this.#parts;
    const verdict = status === 200 ? 'allow' : 'deny';
    this.#tally.countCheck(verdict, reason);
    if (arrival && path !== undefined) {
      this.#tally.countRule(arrival.gate, rule);
      for (const index of logged ?? []) {
        this.#tally.countRule(arrival.gate, index);
        if (this.#mayLog('rules'))
          log.info(
            { ...fieldsOf(arrival), verdict, rule: requestRuleName(arrival.gate.policy, index) },
            'request logged',
          );
      }
    }
    if (verdict === 'deny' ? this.#mayLog('denials') : this.#logsAllowed) {
      const by =
        arrival && path !== undefined ? requestRuleName(arrival.gate.policy, rule) : undefined;
      const fields = { verdict, reason, status, rule: by, ...(arrival && fieldsOf(arrival)) };
      if (verdict === 'deny')
        log.info(fields, `denied a request: ${detail ?? `by ${by ?? reason}`}`);
      else log.debug(fields, 'allowed a request');
    }

    if (proxy !== 'envoy') headers?.delete(REMOVAL_HEADER);
    if (verdict === 'allow') return headers && { status, headers };
    if (proxy !== 'nginx') return { status, reason, headers, body };
    // nginx takes any status but these two for an error of ours. It reads no body.
    const isChallenge = status === 401 || (status < 400 && headers?.has('location'));
    return { status: isChallenge ? 401 : 403, reason, headers };
  }

  #describe(reason: Finding['reason'], address: string | null): string {
    if (address) return `${address} is blocked`;
    const headers = PROXY_HEADERS[this.#parts.proxy].join(' or ');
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

/** Without the query and path parameters, where tokens travel. */
function fieldsOf({ gate, host, request: { method, target, client } }: Arrival): object {
  const path = target.slice(0, MAX_LOGGED_PATH).replace(/[?#;].*/s, '');
  return {
    policy: keyOf(gate.policy),
    address: client ? formatWords(client) : null,
    method,
    host,
    path,
  };
}
