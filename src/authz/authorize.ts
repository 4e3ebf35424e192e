/** The order of the checks on a request. The authorizer and `explain --url` both call it. */
import type { IncomingMessage } from 'node:http';

import type { Blocklist } from '../geo/snapshot.js';
import type { Cluster } from '../model/cluster.js';
import { canonicalHost, findByHost } from '../net/host.js';
import type { Gate, Observer } from '../request/gate.js';
import { type Decision, refusal, type Request } from '../request/question.js';
import { codeOf } from '../source/problem.js';
import { clientAddress, type Trust } from './client-address.js';
import type { Proxy } from './forwarded.js';
import { type Finding, Judge, objects } from './judge.js';
import type { Original } from './original.js';

export const UNREADABLE = 'the check is malformed, or its headers are too large';

export interface GeoState {
  /** Null if there is no GeoBlocking. Undefined until its list is loaded. */
  readonly blocklist?: Blocklist | null;
  readonly judge?: Judge;
  readonly isAuditing: boolean;
}

export function geoStateOf(
  { proxy, cluster }: { proxy: Proxy; cluster: Cluster },
  compiled: Blocklist | null | undefined,
  mode: Blocklist['mode'] | undefined,
  previous?: GeoState,
): GeoState {
  const blocklist = compiled?.standing === 'closed' ? undefined : compiled;
  const kept = blocklist === previous?.blocklist ? previous?.judge : undefined;
  const judge = blocklist ? (kept ?? new Judge(proxy, blocklist, cluster)) : undefined;
  return { blocklist, judge, isAuditing: mode === 'Audit' };
}

export interface AuthorizeContext<Check> {
  readonly proxy: Proxy;
  readonly trust: Trust;
  /** Reads the method, host and path of the request that a check is about. */
  readonly originalOf: (proxy: Proxy, check: Check) => Original | Decision;
  readonly observer?: Observer;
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

/** `gates` is by host or wildcard. `check` is missing if the proxy's request could not be parsed. */
export function authorize<Check extends Pick<IncomingMessage, 'headers' | 'rawHeaders'>>(
  { proxy, trust, originalOf, observer }: AuthorizeContext<Check>,
  { blocklist, judge, isAuditing }: GeoState,
  gates: ReadonlyMap<string, Gate>,
  check: Check | undefined,
): Steps {
  const finding: Finding = check
    ? (judge?.judge(check.headers) ?? { reason: blocklist === null ? 'no_policy' : 'no_list' })
    : { reason: 'bad_request' };
  const geoVerdict = !objects(finding) ? 'allow' : isAuditing ? 'audit' : 'deny';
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

function refuseOnError(error: unknown): Decision {
  return refusal('bad_request', `it cannot be judged: ${codeOf(error) ?? 'an error'}`);
}
