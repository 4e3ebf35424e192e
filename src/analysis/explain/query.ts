/** Parses an `explain` query from a user or a program, and turns its result into JSON. */
import { quote, UserError } from '../../errors/problem.js';
import { attributesOf } from '../../model/attributes.js';
import { formatAddress } from '../../net/address.js';
import { isPortProtocol } from '../../net/protocol.js';
import { memoize } from '../../policy/memoize.js';
import { ruleName } from '../../policy/rules.js';
import { isRecord } from '../../source/object.js';
import { DnsAccess } from '../reachability/dns-access.js';
import { explain, explainService, type ServiceExplanation, type Snapshot } from './explain.js';
import {
  type EndpointResolver,
  type Flow,
  type FlowEndpoint,
  parseDomainName,
} from './flow-endpoints.js';
import { matchesByName } from './names.js';
import { explainName, isOnlyNamed, type NameExplanation } from './unknown-address.js';

export type QueryResult = (NameExplanation | ServiceExplanation) & {
  /** A rule allows the flow by name, but the sender's rules let it reach no DNS server. */
  readonly lacksDns?: true;
};

function refuse(field: string, expected: string, found: unknown): never {
  throw new UserError([{ field, message: `expected ${expected}, found ${quote(found)}` }]);
}

export function parseQuery(snapshot: Snapshot, resolver: EndpointResolver, query: unknown): Flow {
  if (!isRecord(query)) refuse('connection', 'an object with from, to, protocol and port', query);
  const { from: fromText, to: toText, protocol: given = 'tcp', port, names = [] } = query;
  if (typeof fromText !== 'string') refuse('from', 'an address or a name', fromText);
  if (typeof toText !== 'string') refuse('to', 'an address or a name', toText);
  const resolved = resolver.resolve(fromText, toText);
  const from = withCountry(snapshot, resolved[0]);
  const to = withNames(withCountry(snapshot, resolved[1]), names);

  const protocol = typeof given === 'string' ? given.toLowerCase() : '';
  if (protocol === 'icmp') return { from, to, protocol, port: 0 };
  if (!isPortProtocol(protocol)) refuse('protocol', 'tcp, udp, sctp or icmp', given);
  if (typeof port !== 'number' || !Number.isInteger(port) || port < 0 || port > 65535)
    refuse('port', 'a number from 0 to 65535', port);
  return { from, to, protocol, port };
}

function withNames(end: FlowEndpoint, given: unknown): FlowEndpoint {
  if (!Array.isArray(given) || !given.every((name) => typeof name === 'string'))
    refuse('names', 'a list of domain names', given);
  const names = [...new Set([...(end.names ?? []), ...given.map(parseDomainName)])];
  return names.length > 0 ? { ...end, names } : end;
}

function withCountry({ countryOf }: Snapshot, end: FlowEndpoint): FlowEndpoint {
  const { address, pod, node, service } = end;
  if (!countryOf || address === undefined || (pod ?? node ?? service)) return end;
  return { ...end, country: countryOf(address) ?? null };
}

export function runQuery(snapshot: Snapshot, resolver: EndpointResolver, flow: Flow): QueryResult {
  const found = isOnlyNamed(flow.to)
    ? explainName(snapshot, flow)
    : (explainService(snapshot, resolver, flow) ?? explain(snapshot, flow));
  return !('backends' in found) && lacksDns(snapshot, flow, found)
    ? { ...found, lacksDns: true }
    : found;
}

const dnsAccessOf = memoize((snapshot: Snapshot) => new DnsAccess(snapshot));

function lacksDns(
  snapshot: Snapshot,
  { from, to: { names } }: Flow,
  { verdict, steps }: QueryResult,
): boolean {
  if (!names || !from.pod || verdict === 'deny') return false;
  const list = snapshot.lower(from.pod, 'egress');
  const deciding = list?.rules.find((rule) => ruleName(rule) === steps[0]?.rule?.name);
  if (!list || !deciding || !matchesByName(deciding, names)) return false;
  return dnsAccessOf(snapshot).of(list) === 'none';
}

/** Adds the attributes of each pod among the flow's endpoints and backends. */
export function withAttributes(
  { cluster, site }: Snapshot,
  flow: Flow,
  found: QueryResult,
): [Flow, QueryResult] {
  const fill = (end: FlowEndpoint): FlowEndpoint =>
    end.pod ? { ...end, attributes: attributesOf(cluster, site, end.pod) } : end;
  return [
    { ...flow, from: fill(flow.from), to: fill(flow.to) },
    'backends' in found
      ? { ...found, backends: found.backends.map((each) => ({ ...each, to: fill(each.to) })) }
      : found,
  ];
}

export function endToJson({ name, address, names, country, attributes }: FlowEndpoint): object {
  return {
    name,
    address: address === undefined ? null : formatAddress(address),
    names,
    country,
    attributes,
  };
}

export function resultToJson({ from, to, protocol, port }: Flow, found: QueryResult): object {
  const { verdict, steps } = found;
  const common = { verdict, from: endToJson(from), to: endToJson(to), protocol, port, steps };
  if (!('backends' in found))
    return { ...common, dependsOnAddress: found.dependsOnAddress, lacksDns: found.lacksDns };
  const backends = found.backends.map((backend) => ({ ...backend, to: endToJson(backend.to) }));
  return { ...common, frontend: found.frontend, backends };
}
