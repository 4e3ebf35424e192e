/** Evaluates requests against one compiled RequestPolicy. */
import { formatField } from '../errors/problem.js';
import { type Principal, principalsOf, type RequestPolicy } from '../model/kinds/request-policy.js';
import { matchesHeader } from '../model/schema/authorizer.js';
import { RESERVED_HEADER } from '../model/schema/http-fields.js';
import { addressOf, type AddressWords } from '../net/address-words.js';
import { canonicalHost } from '../net/hostname.js';
import { pathVariantsOf } from '../net/http-path.js';
import type { Scope } from '../policy/pod-sets.js';
import { keyOf } from '../source/object.js';
import { CERTIFICATE_HEADER, lastCertificate } from './certificate.js';
import { type Condition, operationConditions, principalConditions } from './conditions.js';
import type { CallAuthorizer } from './external-authorizer.js';
import type { KeyStore } from './key-store.js';
import { forgeableHeaders } from './needs.js';
import {
  addHeader,
  type Decision,
  denial,
  type Headers,
  headersOf,
  type Request,
  type RequestAttributes,
} from './request.js';
import { RuleIndex } from './rule-index.js';
import { authenticate, claimHeaders, isVerified } from './tokens.js';

const MAX_TARGET_LENGTH = 16_384;
const MAX_PATH_LENGTH = 4096;
const MAX_PATH_VARIANTS = 16;
/** Regular expression instructions times input bytes. Matching blocks all other checks. */
const MAX_MATCHING_STEPS = 500_000;
const CREDENTIALS = ['authorization', 'cookie'];
/** Envoy removes the headers listed in this one from the request. */
export const REMOVAL_HEADER = 'x-envoy-auth-headers-to-remove';

export interface EvaluatorDeps extends Scope {
  readonly keys: KeyStore;
  readonly callAuthorizer: CallAuthorizer;
  readonly trustsCertificates: boolean;
  /** Undefined while there is no country database; null for an address with no country. */
  readonly countryOf: (address: AddressWords) => string | null | undefined;
  /** Whether the cluster's pods and Services are known. */
  readonly hasWorkloads: () => boolean;
}

/** Called for each rule that does not match, with the first of its conditions that fails. */
export type Observer = (rule: number, field: string, path: string) => void;

export function ruleField(index: number | undefined): PropertyKey[] {
  return index === undefined
    ? ['authorization', 'defaultAction']
    : ['authorization', 'rules', index];
}

/** An undefined index stands for the default action. */
export function requestRuleName(policy: RequestPolicy, index: number | undefined): string {
  const name = policy.authorization?.rules[index ?? -1]?.name;
  return `${keyOf(policy)} ${formatField(ruleField(index))}${name === undefined ? '' : ` (${name})`}`;
}

export class RequestEvaluator {
  readonly policy: RequestPolicy;
  readonly #deps: EvaluatorDeps;
  readonly #rules: readonly (readonly Condition[])[];
  readonly #ruleIndex: RuleIndex;
  readonly #operations: readonly (readonly Condition[])[];
  readonly #needs: Readonly<Record<Exclude<keyof Principal, 'jwt'>, boolean>>;
  readonly #identityHeaders: readonly string[];
  /** The index of the first rule that needs an identity, or Infinity. */
  readonly #firstIdentityRule: number;
  readonly #needsIdentity: boolean;
  readonly #largestExpression: number;

  constructor(policy: RequestPolicy, deps: EvaluatorDeps) {
    const { rules = [] } = policy.authorization ?? {};
    const needs = (field: keyof Principal): boolean =>
      principalsOf(policy).some((principal) => principal[field]);
    this.policy = policy;
    this.#deps = deps;
    this.#rules = rules.map(({ principal, operation }) => [
      ...principalConditions(deps, principal),
      ...operationConditions(operation),
    ]);
    this.#ruleIndex = new RuleIndex(rules);
    this.#operations = policy.authorizers.map(({ operation }) => operationConditions(operation));
    this.#needs = {
      clientCIDRs: needs('clientCIDRs'),
      countries: needs('countries'),
      workloads: needs('workloads'),
      clientCertificates: needs('clientCertificates') && deps.trustsCertificates,
      headers: needs('headers'),
    };
    this.#identityHeaders = forgeableHeaders(policy);
    const first = rules.findIndex(
      ({ principal: { jwt, headers = [] } }) =>
        jwt !== undefined || headers.some(({ name }) => matchesHeader(this.#identityHeaders, name)),
    );
    this.#firstIdentityRule = first < 0 ? Infinity : first;
    this.#largestExpression = Math.max(
      0,
      ...[...rules, ...policy.authorizers].map(({ operation }) => operation?.path?.size ?? 0),
    );
    this.#needsIdentity = policy.jwt.providers.length + policy.authorizers.length > 0;
  }

  /** Returns a promise only if a token must be verified or an external authorizer called. */
  decide(request: Request, observer?: Observer): Decision | Promise<Decision> {
    const attributes = this.#attributesOf(request);
    if ('reason' in attributes) return attributes;
    if (!this.#needsIdentity) return this.#evaluate(attributes, Infinity, observer);
    if (this.#evaluate(attributes, this.#firstIdentityRule).status !== 200)
      return this.#evaluate(attributes, this.#firstIdentityRule, observer);
    return this.#identify(request, attributes, observer);
  }

  #attributesOf(request: Request): RequestAttributes | Decision {
    const { method, authority, target, client, rawHeaders } = request;
    const [needs, deps] = [this.#needs, this.#deps];
    const mark = target.indexOf('?');
    const path = mark < 0 ? target : target.slice(0, mark);
    if (target.length > MAX_TARGET_LENGTH || path.length > MAX_PATH_LENGTH)
      return denial('bad_path', 'the path or the query is too long');
    const paths = target.includes('#') ? undefined : pathVariantsOf(path);
    if (!paths || paths.length > MAX_PATH_VARIANTS)
      return denial('bad_path', 'the path is malformed, or can be read in too many ways');
    if (this.#largestExpression * target.length * paths.length > MAX_MATCHING_STEPS)
      return denial('bad_path', "the path and query are too long for the policy's expressions");
    if (!client && (needs.clientCIDRs || needs.countries || needs.workloads))
      return denial('no_address', "the proxy's headers do not show the client's address");

    const country = client && needs.countries ? deps.countryOf(client) : null;
    if (country === undefined) return denial('not_ready', 'there is no country database');
    if (needs.workloads && !deps.hasWorkloads())
      return denial('not_ready', "the cluster's pods are not known yet");
    const headers =
      needs.headers || needs.clientCertificates || this.#needsIdentity
        ? headersOf(rawHeaders).set('host', [canonicalHost(authority) ?? authority])
        : undefined;
    const certificateHeader = needs.clientCertificates
      ? headers?.get(CERTIFICATE_HEADER)?.join()
      : undefined;
    const certificate =
      certificateHeader === undefined ? undefined : lastCertificate(certificateHeader);
    if (certificateHeader !== undefined && !certificate)
      return denial('bad_certificate', `${CERTIFICATE_HEADER} is malformed`);
    return {
      method: method.toUpperCase(),
      rawPath: path,
      paths,
      query: mark < 0 ? '' : target.slice(mark),
      client,
      country: country ?? undefined,
      pod: client && needs.workloads ? deps.cluster.podAt(addressOf(client)) : undefined,
      certificate,
      headers,
      claims: undefined,
    };
  }

  /** It is unknown how the application normalizes the path, so every variant must be allowed. */
  #evaluate(attributes: RequestAttributes, end: number, observer?: Observer): Decision {
    const [first = '/'] = attributes.paths;
    let decision = this.#evaluatePath(attributes, first, end, observer);
    for (let next = 1; next < attributes.paths.length && decision.status === 200; next++) {
      const other = this.#evaluatePath(attributes, attributes.paths[next] ?? first, end, observer);
      const logged = [...new Set([...(decision.logged ?? []), ...(other.logged ?? [])])];
      decision = { ...(other.status === 200 ? decision : other), logged };
    }
    return decision;
  }

  /** Evaluates the rules before `end`. If `end` cuts them short and none decides, it allows. */
  #evaluatePath(
    attributes: RequestAttributes,
    path: string,
    end: number,
    observer?: Observer,
  ): Decision {
    const { rules = [], defaultAction = 'allow' } = this.policy.authorization ?? {};
    let logged: number[] | undefined;
    for (const rule of observer ? this.#ruleIndex.all : this.#ruleIndex.of(attributes.client)) {
      if (rule >= end) break;
      const failed = firstFailing(this.#rules[rule] ?? [], attributes, path);
      if (failed) {
        observer?.(rule, failed.field, path);
        continue;
      }
      const action = rules[rule]?.action;
      if (action === 'allow') return { status: 200, reason: 'allow_rule', rule, logged, path };
      if (action === 'deny') return { status: 403, reason: 'deny_rule', rule, logged, path };
      (logged ??= []).push(rule);
    }
    return defaultAction === 'deny' && end > rules.length
      ? { status: 403, reason: 'default_deny', rule: undefined, logged, path }
      : { status: 200, reason: 'default_allow', rule: undefined, logged, path };
  }

  async #identify(
    request: Request,
    attributes: RequestAttributes,
    observer?: Observer,
  ): Promise<Decision> {
    const { jwt, authorizers } = this.policy;
    const { headers = new Map<string, string[]>(), query } = attributes;
    const claims = await authenticate(jwt, { headers, query }, this.#deps.keys);
    if ('reason' in claims) return claims;
    attributes.claims = claims;

    // Drop identity headers that the client sent. Keep its credentials for the authorizers.
    const forged = this.#forgeable(headers);
    for (const name of forged) if (!CREDENTIALS.includes(name)) headers.delete(name);
    const trusted = claimHeaders(jwt, claims);
    const toClient: Headers = new Map();
    for (const [index, authorizer] of authorizers.entries()) {
      const operation = this.#operations[index] ?? [];
      if (attributes.paths.every((path) => firstFailing(operation, attributes, path))) continue;
      const sent = new Map([...headers, ...trusted]);
      const answer = await this.#deps.callAuthorizer(authorizer, request, sent);
      if ('reason' in answer) return answer;
      for (const [name, lines] of answer.toUpstream) trusted.set(name, lines);
      for (const [name, lines] of answer.toDownstream)
        for (const line of lines) addHeader(toClient, name, line);
    }

    const removed = forged.filter(
      (name) => !trusted.has(name) && !isVerified(jwt, claims, name, headers),
    );
    for (const name of removed) headers.delete(name);
    for (const [name, lines] of trusted) headers.set(name, lines);
    const decision = this.#evaluate(attributes, Infinity, observer);
    if (decision.status !== 200) return decision;
    const answer = new Map([...toClient, ...trusted]);
    if (removed.length > 0) answer.set(REMOVAL_HEADER, [removed.join()]);
    return { ...decision, headers: answer };
  }

  /** The identity headers to remove. Exact names count even if the check did not include them. */
  #forgeable(headers: Headers): string[] {
    const named = this.#identityHeaders.filter((pattern) => !pattern.includes('*'));
    const sent = [...headers.keys()].filter((name) => matchesHeader(this.#identityHeaders, name));
    return [...new Set([...named, ...sent])].filter((name) => !RESERVED_HEADER.test(name));
  }
}

function firstFailing(
  conditions: readonly Condition[],
  attributes: RequestAttributes,
  path: string,
): Condition | undefined {
  for (const condition of conditions) if (!condition.holds(attributes, path)) return condition;
  return undefined;
}
