/** Compiles a rule's conditions to predicates. */
import type { JWTPayload } from 'jose';
import { RE2JS } from 're2js';

import type { Principal } from '../model/kinds/request-policy.js';
import type { Operation, PathMatch } from '../model/schema/http-fields.js';
import type { JwtCondition } from '../model/schema/jwt.js';
import { has, setOfPrefixes } from '../net/address-set.js';
import { coversPod, type Scope } from '../policy/pod-sets.js';
import { isRecord } from '../source/object.js';
import { isCertificate } from './certificate.js';
import type { RequestAttributes } from './request.js';

export interface Condition {
  /** The field's path, relative to the rule. */
  readonly field: string;
  /** `path` is one of the variants in `attributes.paths`. */
  readonly holds: (attributes: RequestAttributes, path: string) => boolean;
}

const [SLASH, SEMICOLON] = [47, 59];

function pathTest({ type, value }: PathMatch): Condition['holds'] {
  if (type === 'RegularExpression') {
    const expression = RE2JS.compile(value);
    // An expression may be written for the raw path, with its percent-escapes.
    return ({ query, rawPath, paths }, path) =>
      expression.testExact(path + query) ||
      (path === paths[0] && path !== rawPath && expression.testExact(rawPath + query));
  }
  const { length } = value;
  const isPrefix = type === 'PathPrefix';
  return (_, path) => {
    const next = path.length > length ? path.charCodeAt(length) : SEMICOLON;
    return (next === SEMICOLON || (isPrefix && next === SLASH)) && path.startsWith(value);
  };
}

export function operationConditions({ methods, path }: Operation = {}): Condition[] {
  const conditions: Condition[] = [];
  if (methods)
    conditions.push({
      field: 'operation.methods',
      holds: ({ method }) => methods.includes(method),
    });
  if (path) {
    const test = pathTest(path);
    conditions.push({
      field: 'operation.path',
      holds: path.invert ? (...given) => !test(...given) : test,
    });
  }
  return conditions;
}

/** Dots descend into objects. The whole name is tried first, since a URL has dots of its own. */
export function claimOf(payload: JWTPayload, name: string): unknown {
  if (Object.hasOwn(payload, name)) return payload[name];
  return name
    .split('.')
    .reduce<unknown>(
      (value, key) => (isRecord(value) && Object.hasOwn(value, key) ? value[key] : undefined),
      payload,
    );
}

function hasClaims({ claims, scopes }: JwtCondition, payload: JWTPayload | undefined): boolean {
  if (!payload) return false;
  const isGranted = (granted: unknown): boolean => {
    const actual: unknown = typeof granted === 'string' ? granted.split(' ') : granted;
    return Array.isArray(actual) && scopes.every((scope) => actual.includes(scope));
  };
  return (
    (scopes.length === 0 || [payload.scope, payload.scp].some(isGranted)) &&
    claims.every(({ name, isArray, values }) => {
      const actual = claimOf(payload, name);
      return values.some((value) =>
        isArray ? Array.isArray(actual) && actual.includes(value) : actual === value,
      );
    })
  );
}

export function principalConditions(scope: Scope, principal: Principal): Condition[] {
  const { clientCIDRs, countries, headers, jwt, clientCertificates, workloads } = principal;
  const addresses = clientCIDRs && setOfPrefixes(clientCIDRs);
  const tests: Record<string, Condition['holds'] | undefined> = {
    clientCIDRs: addresses && (({ client }) => client !== undefined && has(addresses, client)),
    clientIPGeoLocations:
      countries && (({ country }) => country !== undefined && countries.includes(country)),
    workloads:
      workloads &&
      (({ pod }) => pod !== undefined && coversPod(scope, { type: 'workloads', workloads }, pod)),
    clientCertificates:
      clientCertificates &&
      (({ certificate }) =>
        certificate !== undefined &&
        clientCertificates.some((wanted) => isCertificate(wanted, certificate))),
    headers:
      headers &&
      ((attributes) =>
        headers.every(({ name, values }) =>
          values.some((value) => value === attributes.headers?.get(name)?.join()),
        )),
    jwt: jwt && (({ claims }) => hasClaims(jwt, claims?.get(jwt.provider))),
  };
  return Object.entries(tests).flatMap(([name, holds]) =>
    holds ? { field: `principal.${name}`, holds } : [],
  );
}
