/** Formats an explanation as text. */
import type { Backend } from '../../analysis/explain/backends.js';
import type { Evaluation, Miss, RuleRef } from '../../analysis/explain/evaluate.js';
import type { ServiceExplanation, Step } from '../../analysis/explain/explain.js';
import type { Flow, FlowEndpoint } from '../../analysis/explain/flow-endpoints.js';
import { briefList } from '../../analysis/explain/names.js';
import type { QueryResult } from '../../analysis/explain/query.js';
import type { Relay } from '../../analysis/explain/relays.js';
import { isOnlyNamed } from '../../analysis/explain/unknown-address.js';
import { describeArea } from '../../analysis/reachability/external-addresses.js';
import { countryName } from '../../model/schema/country.js';
import { formatAddress } from '../../net/address.js';
import { MAX_RULES } from '../../policy/rules.js';
import { indent, plural, table } from './print.js';

export function describeStep(step: Evaluation & Partial<Step>): string {
  const { stage, reason, rule, isolatedBy = [], misses = [], passed = [] } = step;
  switch (reason) {
    case 'allow_rule':
      return `allowed by ${rule?.name ?? ''}`;
    case 'deny_rule':
      return `denied by ${rule?.name ?? ''}`;
    case 'geo_blocked':
      return `blocked by ${rule?.name ?? ''}`;
    case 'geo_audited':
      return `passed in Audit mode; it would be blocked by ${rule?.name ?? ''}`;
    case 'no_rule':
      return `no rule matches in ${isolatedBy.join(', ')}`;
    case 'no_policy':
      if (misses.length + passed.length > 0) return 'no rule decides, and nothing isolates it';
      if (stage !== 'geoblocking') return 'no policy isolates the pod';
      return rule ? `allowed by ${rule.name}` : 'the address is not blocked';
    case 'from_node':
      return 'a node may always reach its own pods';
    case 'from_cluster':
      return "the cluster's own addresses may always reach a node";
    case 'other_site':
      return 'its own site judges this end, by policies that are not known here';
    case 'audited':
      return rule ? `allowed by ${rule.name}` : 'no enforced policy denies it';
    case 'same_pod':
      return misses.length > 0
        ? 'only a Deny rule keeps a pod from itself'
        : 'a pod may always reach itself';
    case 'other_protocol':
      return 'NetworkPolicy passes what is not TCP, UDP or SCTP';
    case 'closed_endpoint':
      return 'it is closed, unless its node still has earlier rules for it';
  }
}

export function describeRelay({ pod, direction }: Relay): string {
  const end = direction === 'egress' ? 'source' : 'destination';
  return `Not checked: the ${end} is in the source ranges of ${pod}. If the flow goes through that pod, its ${direction} rules apply too.`;
}

export function describePort({ protocol, port }: Flow): string {
  return protocol === 'icmp' ? protocol : `${port}/${protocol}`;
}

export function describeEnd(end: FlowEndpoint): string {
  const names = end.names?.filter((name) => name !== end.name) ?? [];
  const place = isOnlyNamed(end) ? end.name : describePlace(end);
  return names.length > 0 ? `${place} as ${briefList(names)}` : place;
}

function describePlace({ name, address, country }: FlowEndpoint): string {
  if (country) return `${name} (${country}, ${countryName(country)})`;
  const text = address === undefined ? 'no address' : formatAddress(address);
  return text === name ? name : `${name} (${text})`;
}

export function placeOf(ruleRef: RuleRef | undefined): string {
  const { file, line, listLine } = ruleRef ?? {};
  const places = [listLine && `list line ${listLine}`, file && `${file}:${line ?? ''}`].filter(
    Boolean,
  );
  return places.length > 0 ? ` (${places.join('; ')})` : '';
}

function describeMiss(miss: Miss): string[] {
  const wanted = miss.missed === 'peer' ? miss.peers : miss.ports;
  const hint =
    '  it would match if the pod had looked the address up under one of those names, and within the TTL (see --name)';
  return [
    `${miss.name}${placeOf(miss)}`,
    `  wrong ${miss.missed}: it is for ${wanted}`,
    ...(miss.needsLookup ? [hint] : []),
  ];
}

function describeTrail({ logged = [], passed = [], misses = [] }: Evaluation): string[] {
  return [
    ...logged.map((rule) => `logged by ${rule.name}${placeOf(rule)}`),
    ...passed.map((rule) => `passed to the next tier by ${rule.name}${placeOf(rule)}`),
    ...misses.flatMap(describeMiss),
  ];
}

function describeEvaluation(evaluation: Evaluation & Partial<Step>): string[] {
  const { rule, equalRules = [], audit, overLimit, reason } = evaluation;
  const effect =
    reason === 'closed_endpoint'
      ? ''
      : ', so audited rules are left out and, if that is not enough, all NetworkPolicy rules';
  return [
    describeStep(evaluation) + placeOf(rule),
    ...equalRules.map((equal) => `and by the equal rule ${equal.name}${placeOf(equal)}`),
    ...(overLimit ? [`${overLimit.join(', ')}: more than ${MAX_RULES} rules${effect}`] : []),
    ...describeTrail(evaluation),
    ...(audit
      ? [
          `if the policies in Audit mode were enforced: ${audit.verdict}`,
          ...indent(describeEvaluation(audit)),
        ]
      : []),
  ];
}

function describeAttributes({ name, attributes }: FlowEndpoint): string[] {
  if (!attributes) return [];
  const rows = Object.entries(attributes).map(([key, values]) => [key, values.join(' or ')]);
  return ['', `Attributes of ${name}`, ...indent(table(rows))];
}

function describeSteps(steps: readonly Step[]): string[] {
  if (steps.length === 0) return ['', 'Neither end is a pod, or a node that a policy selects.'];
  return steps.flatMap((step) => [
    '',
    `${step.stage === 'geoblocking' ? '' : `${step.stage} of `}${step.subject}: ${step.verdict}`,
    ...indent(describeEvaluation(step)),
  ]);
}

function describeBackends(flow: Flow, { frontend, backends }: ServiceExplanation): string[] {
  if (backends.length === 0) return ['', `${frontend} has no ready backend.`];
  const allowed = backends.filter(({ verdict }) => verdict === 'allow');
  const denied = backends.filter(({ verdict }) => verdict === 'deny');
  const nameOf = ({ to, port }: Backend): string =>
    `${describeEnd(to)}  ${describePort({ ...flow, port })}`;
  return [
    '',
    `${frontend} has ${plural(backends.length, 'backend')}, of which ${allowed.length} can be reached:`,
    ...indent(table([...denied, ...allowed].map((backend) => [backend.verdict, nameOf(backend)]))),
    // Replicas have the same steps, so only one backend is shown for each verdict.
    ...[...denied.slice(0, 1), ...allowed.slice(0, 1)].flatMap((backend) => [
      '',
      `To ${nameOf(backend)}`,
      ...indent(
        [...describeSteps(backend.steps), ...describeAttributes(backend.to)].filter(Boolean),
      ),
    ]),
  ];
}

/** What the verdict on a flow with domain names assumes. */
function describeNames({ from, to }: Flow, found: QueryResult): string[] {
  if (!to.names) return [];
  if ('backends' in found) {
    return [
      `Rules apply to the address of a backend, which ${from.name} has not looked up. For a headless Service, give one of its pods as --to.`,
    ];
  }
  const { dependsOnAddress: others = [], lacksDns } = found;
  const areas = others.map(
    (area) => `${area.verdict} at ${describeArea(area, 'any address', briefList)}`,
  );
  return [
    ...(isOnlyNamed(to)
      ? [
          `The address of ${to.name} is not known, and is taken to be a public one outside the cluster.`,
        ]
      : []),
    ...(areas.length > 0
      ? [
          `The verdict depends on the address. To ask about one, give --to ADDRESS --name ${to.name}.`,
          ...indent(areas),
        ]
      : []),
    ...(lacksDns
      ? [
          `This cannot work yet: no rule allows ${from.name} to reach DNS on 53/udp, so it cannot look the name up.`,
        ]
      : []),
  ];
}

export function describeExplanation(flow: Flow, explanation: QueryResult): string[] {
  const { verdict, steps } = explanation;
  const notes = describeNames(flow, explanation);
  return [
    `${verdict.toUpperCase()}  ${describeEnd(flow.from)} -> ${describeEnd(flow.to)}  ${describePort(flow)}`,
    ...('backends' in explanation ? describeBackends(flow, explanation) : describeSteps(steps)),
    ...(notes.length > 0 ? ['', ...notes] : []),
    ...describeAttributes(flow.from),
    ...(flow.to.pod === flow.from.pod ? [] : describeAttributes(flow.to)),
  ];
}
