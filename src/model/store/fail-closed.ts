/** Fail-closed fallbacks for a stored policy that is invalid and has no last good version. */
import type { Problem } from '../../errors/problem.js';
import { POLICY_KINDS } from '../../source/kinds.js';
import type { Json } from '../../source/kube/client.js';
import { isRecord } from '../../source/object.js';
import { DIRECTIONS } from '../kinds/network-policy.js';
import { hostPattern } from '../kinds/request-policy.js';
import { selector } from '../schema/selector.js';

type Fallback = (spec: Json, problems: readonly Problem[]) => Json;

/** A kind without a fallback is not enforced while it is invalid. */
const FALLBACKS: Record<(typeof POLICY_KINDS)[number], Fallback | undefined> = {
  NetworkPolicy: networkPolicyFallback,
  ClusterNetworkPolicy: adminPolicyFallback,
  AdminNetworkPolicy: adminPolicyFallback,
  BaselineAdminNetworkPolicy: adminPolicyFallback,
  // Its hosts were meant to be protected, so every request to them is denied.
  RequestPolicy: ({ hosts }) => ({
    hosts: itemsOf(hosts).filter((host) => hostPattern.safeParse(host).success),
    authorization: {},
  }),
  // Its only fallback is the last good spec in its status.
  AccessPolicy: undefined,
  // Its compiled blocklist stays in force.
  GeoBlocking: undefined,
};

/** A spec to parse instead of the object's invalid one. */
export function failClosedSpec(
  { kind, spec, status }: Json,
  problems: readonly Problem[],
): unknown {
  // The controller keeps the last good spec in the status, so that it survives agent restarts.
  const { lastGoodSpec } = isRecord(status) ? status : {};
  if (lastGoodSpec && (kind === 'AccessPolicy' || kind === 'RequestPolicy')) return lastGoodSpec;
  const policyKind = POLICY_KINDS.find((name) => name === kind);
  return policyKind && isRecord(spec) ? FALLBACKS[policyKind]?.(spec, problems) : undefined;
}

/**
 * A newer API server accepts policies that bitfence cannot parse. Skipping one would leave its pods
 * open, so the fallback isolates them and keeps only the valid rules. If the selector is invalid,
 * the fallback keeps no rule, and isolates every pod that the selector might match.
 */
function networkPolicyFallback(spec: Json, problems: readonly Problem[]): Json {
  // For each problem, the rule that it is in, if it is in one.
  const invalidRules = problems.map(
    ({ field = '' }) => /^spec\.(in|e)gress\[\d+\]/.exec(field)?.[0],
  );
  // An invalid rule is replaced, not removed, so that later rules keep their indexes.
  const nobody = [{ podSelector: { matchExpressions: NEVER } }];
  const rules = DIRECTIONS.map((direction) => [
    direction,
    itemsOf(spec[direction]).map((rule, index) =>
      invalidRules.includes(undefined) || invalidRules.includes(`spec.${direction}[${index}]`)
        ? { [direction === 'ingress' ? 'from' : 'to']: nobody }
        : rule,
    ),
  ]);
  const policyTypes = itemsOf(spec.policyTypes).filter((type) =>
    /^(In|E)gress$/.test(String(type)),
  );
  const { matchLabels, matchExpressions } = isRecord(spec.podSelector) ? spec.podSelector : {};
  const isReadable = (part: Json): boolean => selector.safeParse(part).success;
  const podSelector = {
    matchLabels: isReadable({ matchLabels }) ? matchLabels : {},
    matchExpressions: itemsOf(matchExpressions).filter((item) =>
      isReadable({ matchExpressions: [item] }),
    ),
  };
  return { podSelector, policyTypes, ...(Object.fromEntries(rules) as Json) };
}

const EVERY_POD = { namespaces: {} };
const EVERYONE = { from: [EVERY_POD], to: [EVERY_POD, { networks: ['0.0.0.0/0', '::/0'] }] };

/** An invalid rule that allows matches nothing. Any other denies all that it might match. */
function adminPolicyFallback(spec: Json, problems: readonly Problem[]): Json {
  const rules = DIRECTIONS.map((direction) => [
    direction,
    itemsOf(spec[direction]).map((rule, index) => {
      const isInvalid = (part = ''): boolean =>
        problems.some(({ field }) => field?.startsWith(`spec.${direction}[${index}]${part}`));
      if (!isInvalid()) return rule;
      const { action, ...fields } = isRecord(rule) ? rule : {};
      const side = direction === 'ingress' ? 'from' : 'to';
      if (action === 'Accept' || action === 'Allow')
        return { action, [side]: [{ namespaces: { matchExpressions: NEVER } }] };
      const readable = [side, 'ports', 'protocols'].filter(
        (name) => name in fields && !isInvalid(`.${name}`),
      );
      return {
        action: 'Deny',
        [side]: EVERYONE[side],
        ...Object.fromEntries(readable.map((name) => [name, fields[name]])),
      };
    }),
  ]);
  const { tier, priority, subject } = spec;
  const known = Object.entries({ tier, priority, subject }).filter(
    ([, value]) => value !== undefined,
  );
  return Object.fromEntries([...known, ...rules]) as Json;
}

function itemsOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

const NEVER = ['Exists', 'DoesNotExist'].map((operator) => ({ key: 'unreadable-rule', operator }));
