/** `explain --url`: the authorizer's own steps, but that no external authorizer is asked. */
import { splitUrl } from '../authz/original.js';
import { homeOf } from '../daemon/options.js';
import { matchesHeader } from '../model/authorizer.js';
import { asBytes, TOKEN } from '../model/http-fields.js';
import type { RequestPolicy } from '../model/request-policy.js';
import { formatAddress } from '../net/address.js';
import { has, setOfTexts } from '../net/address-set.js';
import { canonicalHost, findByHost } from '../net/host.js';
import { addressOf, wordsOf } from '../net/words.js';
import { type End, Ends } from '../policy/ends.js';
import { geoblock, type Step, type World } from '../policy/explain.js';
import type { Citation } from '../policy/judge.js';
import { Gate, requestRuleName, ruleField } from '../request/gate.js';
import { assignHosts } from '../request/hosts.js';
import { KeyStore } from '../request/key-store.js';
import { headersOf, type Request } from '../request/question.js';
import { keyOf } from '../source/key.js';
import { quote, UserError } from '../source/problem.js';
import { geoOptionsOf, type OutputOptions } from './options.js';
import { indent, print, warn } from './print.js';
import { describeStep, placeOf } from './wording.js';
import { loadWorld, type WorldFlags } from './world.js';

export interface RequestFlags extends OutputOptions, WorldFlags {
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
  readonly rule?: Citation;
  readonly logged?: readonly Citation[];
  readonly misses?: readonly (Citation & { readonly missed: string })[];
  /** Those that would be asked. The verdict is what it is if they all consent. */
  readonly authorizers?: readonly string[];
}

function readRequest(
  { url, method = 'GET', header = [] }: RequestFlags,
  client: End | undefined,
): Request {
  const parts = splitUrl(asBytes(url.replace(/#.*/s, '')));
  if (!parts) throw new UserError('--url: expected one like https://app.example.com/admin');
  if (!TOKEN.test(method)) throw new UserError(`--method: ${quote(method)} is not an HTTP method`);
  const rawHeaders = header.flatMap((line, index) => {
    const [, name = '', value = ''] = /^([^:]*):(.*)$/.exec(line) ?? [];
    // It is not quoted, since it may hold a token.
    if (!TOKEN.test(name))
      throw new UserError(`--header: number ${index + 1} is not like "name: value"`);
    return [name, asBytes(value.trim())];
  });
  return {
    ...parts,
    method,
    rawHeaders,
    client: client?.address === undefined ? undefined : wordsOf(client.address),
  };
}

async function ask(
  world: World,
  flags: RequestFlags,
  policy: RequestPolicy,
  request: Request,
): Promise<Outcome> {
  const [authorizers, misses]: [string[], [rule: number, missed: string, path: string][]] = [
    [],
    [],
  ];
  const gate = new Gate(policy, {
    ...world,
    keys: new KeyStore(world.cluster, homeOf(geoOptionsOf(flags)), new AbortController().signal),
    trustsCertificates: flags.trustClientCertificates ?? false,
    countryOf: (address) => world.countryOf && (world.countryOf(addressOf(address)) ?? null),
    hasWorkloads: () => true,
    delegate: ({ name, toUpstream }) => {
      authorizers.push(name);
      const answered = [...headersOf(request.rawHeaders)].filter(([header]) =>
        matchesHeader(toUpstream, header),
      );
      return Promise.resolve({ toUpstream: new Map(answered), toDownstream: new Map() });
    },
  });
  const {
    status,
    reason,
    detail,
    path,
    rule,
    logged = [],
  } = await gate.decide(request, (...miss) => misses.push(miss));
  const cite = (index: number | undefined): Citation => {
    const { file, line } = policy.origin.locate(['spec', ...ruleField(index)]);
    return { name: requestRuleName(policy, index), file, line };
  };
  return {
    status,
    reason,
    policy: keyOf(policy),
    detail,
    path,
    rule: path !== undefined && policy.authorization ? cite(rule) : undefined,
    logged: logged.map(cite),
    misses: misses
      .filter((miss) => miss[2] === path)
      .map(([index, missed]) => ({ ...cite(index), missed })),
    authorizers,
  };
}

function describe(outcome: Outcome, { target }: Request): string[] {
  const {
    status,
    reason,
    policy,
    detail,
    path,
    rule,
    logged = [],
    misses = [],
    authorizers = [],
  } = outcome;
  if (reason === 'geo_blocked') return [];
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

function judgeGeo(world: World, client: End | undefined): Step | undefined {
  const { address, pod } = client ?? {};
  if (!world.geo) return undefined;
  if (address === undefined)
    throw new UserError('there is a GeoBlocking, so give the client as --from');
  const isSpared = pod ?? has(setOfTexts(world.geo.blocklist.trustedProxies), wordsOf(address));
  return isSpared ? undefined : geoblock({ ...world, audit: false }, address);
}

export async function explainRequest(flags: RequestFlags): Promise<void> {
  readRequest(flags, undefined);
  const world = await loadWorld(flags, { isRequest: true });
  // The authorizer knows no other site's workloads.
  world.cluster.clear('PeerSlice');
  world.cluster.settleSites();
  const client =
    flags.from === undefined
      ? undefined
      : new Ends(world.cluster).resolve(flags.from, flags.from)[0];
  const request = readRequest(flags, client);
  const { owners, losses } = assignHosts(world.cluster);
  warn(losses);

  const geoblocking = judgeGeo(world, client);
  const host = canonicalHost(request.authority);
  const policy = findByHost(owners, host ?? '');
  let outcome: Outcome = { status: 200, reason: geoblocking ? 'not_blocked' : 'no_policy' };
  if (geoblocking?.verdict === 'deny') outcome = { status: 403, reason: 'geo_blocked' };
  else if (host === undefined && owners.size > 0)
    outcome = { status: 403, reason: 'bad_host', detail: 'The host is not a host name.' };
  else if (policy) outcome = await ask(world, flags, policy, request);
  if (outcome.reason === 'no_address')
    throw new UserError(`${outcome.policy ?? ''} has rules on the client, so give it as --from`);

  const verdict = outcome.status === 200 ? 'allow' : 'deny';
  const from = client?.address === undefined ? null : formatAddress(client.address);
  const [method, [path = '']] = [request.method, request.target.split('?')];
  print(flags, { verdict, request: { from, method, host, path }, geoblocking, ...outcome }, () => [
    `${verdict.toUpperCase()}  ${client ? `${client.name} -> ` : ''}${method} ${request.authority}${path}`,
    ...(geoblocking
      ? [
          '',
          `${geoblocking.subject}: ${geoblocking.verdict}`,
          ...indent([describeStep(geoblocking) + placeOf(geoblocking.rule)]),
        ]
      : []),
    ...describe(outcome, request),
  ]);
  process.exitCode = verdict === 'allow' ? 0 : 1;
}
