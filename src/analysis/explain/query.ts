/** Parses an `explain` query from a user or a program, and turns its result into JSON. */
import { quote, UserError } from '../../errors/problem.js';
import { attributesOf } from '../../model/attributes.js';
import { formatAddress } from '../../net/address.js';
import { isPortProtocol } from '../../net/protocol.js';
import { isRecord } from '../../source/object.js';
import {
  explain,
  explainService,
  type Explanation,
  type ServiceExplanation,
  type Snapshot,
} from './explain.js';
import type { EndpointResolver, Flow, FlowEndpoint } from './flow-endpoints.js';

export type QueryResult = Explanation | ServiceExplanation;

function refuse(field: string, expected: string, found: unknown): never {
  throw new UserError([{ field, message: `expected ${expected}, found ${quote(found)}` }]);
}

export function parseQuery(snapshot: Snapshot, resolver: EndpointResolver, query: unknown): Flow {
  if (!isRecord(query)) refuse('connection', 'an object with from, to, protocol and port', query);
  const { from: fromText, to: toText, protocol: given = 'tcp', port } = query;
  if (typeof fromText !== 'string') refuse('from', 'an address or a name', fromText);
  if (typeof toText !== 'string') refuse('to', 'an address or a name', toText);
  const resolved = resolver.resolve(fromText, toText);
  const [from, to] = [withCountry(snapshot, resolved[0]), withCountry(snapshot, resolved[1])];

  const protocol = typeof given === 'string' ? given.toLowerCase() : '';
  if (protocol === 'icmp') return { from, to, protocol, port: 0 };
  if (!isPortProtocol(protocol)) refuse('protocol', 'tcp, udp, sctp or icmp', given);
  if (typeof port !== 'number' || !Number.isInteger(port) || port < 0 || port > 65535)
    refuse('port', 'a number from 0 to 65535', port);
  return { from, to, protocol, port };
}

function withCountry({ countryOf }: Snapshot, end: FlowEndpoint): FlowEndpoint {
  const { address, pod, node, service } = end;
  if (!countryOf || address === undefined || (pod ?? node ?? service)) return end;
  return { ...end, country: countryOf(address) ?? null };
}

export function runQuery(snapshot: Snapshot, resolver: EndpointResolver, flow: Flow): QueryResult {
  return explainService(snapshot, resolver, flow) ?? explain(snapshot, flow);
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

export function endToJson({ name, address, country, attributes }: FlowEndpoint): object {
  return {
    name,
    address: address === undefined ? null : formatAddress(address),
    country,
    attributes,
  };
}

export function resultToJson({ from, to, protocol, port }: Flow, found: QueryResult): object {
  const { verdict, steps } = found;
  const common = { verdict, from: endToJson(from), to: endToJson(to), protocol, port, steps };
  if (!('backends' in found)) return common;
  const backends = found.backends.map((backend) => ({ ...backend, to: endToJson(backend.to) }));
  return { ...common, frontend: found.frontend, backends };
}
