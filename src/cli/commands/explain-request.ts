/** `explain --url`: runs the authorizer's checks, without calling external authorizers. */
import type { RuleRef } from '../../analysis/explain/evaluate.js';
import { geoblock, type Snapshot } from '../../analysis/explain/explain.js';
import { EndpointResolver } from '../../analysis/explain/flow-endpoints.js';
import { CheckEvaluator, type CheckSteps } from '../../authz/check-evaluator.js';
import { type OriginalRequest, splitUrl } from '../../authz/original-request.js';
import { evaluatorsByHost } from '../../authz/request-policies.js';
import { homeOf } from '../../daemon/options.js';
import { quote, UserError } from '../../errors/problem.js';
import { matchesHeader } from '../../model/schema/authorizer.js';
import { asBytes, TOKEN } from '../../model/schema/http-fields.js';
import { formatAddress } from '../../net/address.js';
import { addressOf } from '../../net/address-words.js';
import { canonicalHost } from '../../net/hostname.js';
import { type EvaluatorDeps, requestRuleName, ruleField } from '../../request/evaluator.js';
import { assignHosts } from '../../request/hosts.js';
import { KeyStore } from '../../request/key-store.js';
import { headersOf } from '../../request/request.js';
import { keyOf } from '../../source/object.js';
import { geoOptionsOf, type OutputOptions } from '../flags/common.js';
import { loadSnapshot, type SnapshotFlags } from '../load.js';
import { describeStep, placeOf } from '../output/explain-text.js';
import { indent, print, warn } from '../output/print.js';

interface RequestFlags extends OutputOptions, SnapshotFlags {
  readonly url: string;
  readonly from?: string;
  readonly method?: string;
  readonly header?: readonly string[];
  readonly trustClientCertificates?: boolean;
}

interface Outcome {
  readonly status: number;
  readonly reason: string;
  readonly policy?: string;
  readonly detail?: string;
  readonly path?: string;
  readonly rule?: RuleRef;
  readonly logged?: readonly RuleRef[];
  readonly misses?: readonly (RuleRef & { readonly missed: string })[];
  /** The external authorizers that would be called. The verdict assumes that all allow. */
  readonly authorizers?: readonly string[];
}

type Request = OriginalRequest & { readonly rawHeaders: string[] };
type Miss = [rule: number, missed: string, path: string];

function readRequest({ url, method = 'GET', header = [] }: RequestFlags): Request {
  const parts = splitUrl(asBytes(url.replace(/#.*/s, '')));
  if (!parts) throw new UserError('--url: expected one like https://app.example.com/admin');
  if (!TOKEN.test(method)) throw new UserError(`--method: ${quote(method)} is not an HTTP method`);
  const rawHeaders = header.flatMap((line, index) => {
    const [, name = '', value = ''] = /^([^:]*):(.*)$/.exec(line) ?? [];
    // The error does not quote the header, which may hold a token.
    if (!TOKEN.test(name))
      throw new UserError(`--header: number ${index + 1} is not like "name: value"`);
    return [name, asBytes(value.trim())];
  });
  return { ...parts, method, rawHeaders };
}

/** Simulates an allow from each external authorizer, and adds its name to `asked`. */
function depsOf(snapshot: Snapshot, flags: RequestFlags, asked: string[]): EvaluatorDeps {
  return {
    ...snapshot,
    keys: new KeyStore(snapshot.cluster, homeOf(geoOptionsOf(flags)), new AbortController().signal),
    trustsCertificates: flags.trustClientCertificates ?? false,
    countryOf: (address) => snapshot.countryOf && (snapshot.countryOf(addressOf(address)) ?? null),
    hasWorkloads: () => true,
    callAuthorizer: ({ name, toUpstream }, request) => {
      asked.push(name);
      const answered = [...headersOf(request.rawHeaders)].filter(([header]) =>
        matchesHeader(toUpstream, header),
      );
      return Promise.resolve({ toUpstream: new Map(answered), toDownstream: new Map() });
    },
  };
}

async function outcomeOf(
  { geoResult, geoVerdict, matched, decision }: CheckSteps,
  misses: readonly Miss[],
  authorizers: readonly string[],
): Promise<Outcome> {
  if (geoVerdict === 'deny') return { status: 403, reason: geoResult.reason };
  if (!decision)
    return { status: 200, reason: geoVerdict === 'audit' ? 'not_blocked' : geoResult.reason };
  const { status, reason, detail, path, rule, logged = [] } = await decision;
  if (!matched) return { status, reason, detail: detail?.replace(/^the (.*)/, 'The $1.') };
  const { policy } = matched.evaluator;
  const ruleRefOf = (index: number | undefined): RuleRef => {
    const { file, line } = policy.origin.locate(['spec', ...ruleField(index)]);
    return { name: requestRuleName(policy, index), file, line };
  };
  return {
    status,
    reason,
    policy: keyOf(policy),
    detail,
    path,
    rule: path !== undefined && policy.authorization ? ruleRefOf(rule) : undefined,
    logged: logged.map(ruleRefOf),
    misses: misses
      .filter((miss) => miss[2] === path)
      .map(([index, missed]) => ({ ...ruleRefOf(index), missed })),
    authorizers,
  };
}

function describe(outcome: Outcome, { target }: Request): string[] {
  const { status, reason, policy, detail, path, rule } = outcome;
  const { logged = [], misses = [], authorizers = [] } = outcome;
  if (reason === 'geo_blocked') return [];
  if (reason === 'no_list') return ['', 'The geoblocking list is not loaded.'];
  if (!policy) return ['', detail ?? 'No RequestPolicy names this host.'];
  const verb = status === 200 ? 'allowed' : 'denied';
  return [
    '',
    `${policy}: ${status === 200 ? 'allow' : `deny, with ${status}`}`,
    ...indent([
      rule ? `${verb} by ${rule.name}${placeOf(rule)}` : (detail ?? 'it has no rules'),
      ...(path === undefined || path === target.split('?')[0]
        ? []
        : [`the path can be read as ${path}`]),
      ...authorizers.map((name) => `the authorizer ${name} must consent first; it was not asked`),
      ...logged.map((each) => `logged by ${each.name}${placeOf(each)}`),
      ...misses.flatMap((miss) => [
        `${miss.name}${placeOf(miss)}`,
        `  its ${miss.missed} does not match`,
      ]),
    ]),
  ];
}

export async function explainRequest(flags: RequestFlags): Promise<void> {
  // Validates the flags before the slow load.
  readRequest(flags);
  const snapshot = await loadSnapshot(flags, { isRequest: true });
  const { json, lines } = await answerRequest(snapshot, flags);
  print(flags, json, () => lines);
  process.exitCode = json.verdict === 'allow' ? 0 : 1;
}

export async function answerRequest(
  snapshot: Snapshot,
  flags: RequestFlags,
): Promise<{ json: Record<string, unknown>; lines: string[] }> {
  const request = readRequest(flags);
  // The authorizer does not know the workloads of remote sites.
  snapshot.cluster.clear('PeerSlice');
  snapshot.cluster.refreshSites();
  const client =
    flags.from === undefined
      ? undefined
      : new EndpointResolver(snapshot.cluster).resolve(flags.from, flags.from)[0];
  const { owners, conflicts } = assignHosts(snapshot.cluster);
  warn(conflicts);

  const from = client?.address === undefined ? null : formatAddress(client.address);
  const context = { cluster: snapshot.cluster, proxy: 'envoy', trust: undefined } as const;
  const checks = new CheckEvaluator({ ...context, originalOf: () => request });
  checks.setBlocklist(snapshot.geo?.blocklist ?? null);
  const [authorizers, misses]: [string[], Miss[]] = [[], []];
  const evaluators = evaluatorsByHost(owners, depsOf(snapshot, flags, authorizers));
  // A proxy would report the client in this header. Rules see only the user's headers.
  const check = { ...request, headers: { 'x-forwarded-for': from ?? undefined } };
  const steps = checks.run(evaluators, check, (...miss) => misses.push(miss));
  if (steps.geoResult.reason === 'no_address')
    throw new UserError('there is a GeoBlocking, so give the client as --from');
  const outcome = await outcomeOf(steps, misses, authorizers);
  if (outcome.reason === 'no_address')
    throw new UserError(`${outcome.policy ?? ''} has rules on the client, so give it as --from`);

  const verdict = outcome.status === 200 ? 'allow' : 'deny';
  // `geoResult` has no address for a trusted proxy. `geoblock` finds the matching list entry.
  const checked = client?.pod ? undefined : steps.geoResult.address;
  const geoblocking = checked && geoblock({ ...snapshot, audit: false }, addressOf(checked));
  const host = canonicalHost(request.authority);
  const [method, [path = '']] = [request.method, request.target.split('?')];
  const lines = [
    `${verdict.toUpperCase()}  ${client ? `${client.name} -> ` : ''}${method} ${request.authority}${path}`,
    ...(geoblocking
      ? [
          '',
          `${geoblocking.subject}: ${geoblocking.verdict}`,
          ...indent([describeStep(geoblocking) + placeOf(geoblocking.rule)]),
        ]
      : []),
    ...describe(outcome, request),
  ];
  const json = { verdict, request: { from, method, host, path }, geoblocking, ...outcome };
  return { json, lines };
}
