/** Sets of ports, over all protocols at once. */
import type { PortRange } from '../../model/kinds/network-policy.js';
import type { NamedPort } from '../../model/kinds/pod.js';
import type { Port, Rule } from '../../policy/rules.js';
import type { Flow } from '../explain/flow-endpoints.js';

/** Sorted pairs of a start and an exclusive end. Each protocol has its own range of numbers. */
export type PortSet = readonly number[];

/** ICMP stands for every protocol without ports, and has only port 0. */
export interface PortSpan extends Omit<PortRange, 'protocol'> {
  readonly protocol: Flow['protocol'];
}

const PROTOCOLS = ['tcp', 'udp', 'sctp', 'icmp'] as const;
const PROTOCOL_STRIDE = 2 ** 17;
const LAST_PORT = 65535;

export function setOfSpan({ protocol, first, last }: PortSpan): PortSet {
  const base = PROTOCOLS.indexOf(protocol) * PROTOCOL_STRIDE;
  return [base + first, base + last + 1];
}

export const ICMP = setOfSpan({ protocol: 'icmp', first: 0, last: 0 });
/** No connection goes to port 0. */
export const ALL_PORTS = PROTOCOLS.filter((protocol) => protocol !== 'icmp').flatMap((protocol) =>
  setOfSpan({ protocol, first: 1, last: LAST_PORT }),
);

function combine(a: PortSet, b: PortSet, isIn: (inA: boolean, inB: boolean) => boolean): PortSet {
  const edges: number[] = [];
  for (let [i, j] = [0, 0]; i < a.length || j < b.length;) {
    const edge = Math.min(a[i] ?? Infinity, b[j] ?? Infinity);
    if (a[i] === edge) i++;
    if (b[j] === edge) j++;
    if (isIn(i % 2 === 1, j % 2 === 1) !== (edges.length % 2 === 1)) edges.push(edge);
  }
  return edges;
}

export const unionPorts = (a: PortSet, b: PortSet): PortSet => combine(a, b, (x, y) => x || y);
export const intersectPorts = (a: PortSet, b: PortSet): PortSet => combine(a, b, (x, y) => x && y);
export const exceptPorts = (a: PortSet, b: PortSet): PortSet => combine(a, b, (x, y) => x && !y);

/** A name stands for the destination's ports of that name. */
export function setOfPorts(ports: readonly Port[], named: readonly NamedPort[]): PortSet {
  return ports
    .flatMap((port): PortSpan[] =>
      'name' in port
        ? named
            .filter(({ name, protocol }) => name === port.name && protocol === port.protocol)
            .map(({ protocol, port: number }) => ({ protocol, first: number, last: number }))
        : [port],
    )
    .map(setOfSpan)
    .reduce(unionPorts, []);
}

/** The ports that a rule matches at a destination without named ports, port 0 included. */
export function portsOfRule({ ports }: Rule): PortSet {
  return ports === 'any' ? [0, PROTOCOLS.length * PROTOCOL_STRIDE] : setOfPorts(ports, []);
}

export function spansOf(set: PortSet): PortSpan[] {
  return set.flatMap((edge, index) =>
    index % 2 === 1
      ? []
      : {
          protocol: PROTOCOLS[Math.floor(edge / PROTOCOL_STRIDE)] ?? 'icmp',
          first: edge % PROTOCOL_STRIDE,
          last: ((set[index + 1] ?? 0) - 1) % PROTOCOL_STRIDE,
        },
  );
}

function formatSpan({ protocol, first, last }: PortSpan): string {
  if (protocol === 'icmp') return protocol;
  if (first === 1 && last === LAST_PORT) return `all/${protocol}`;
  return `${first}${last > first ? `-${last}` : ''}/${protocol}`;
}

/** Lists the ports in the set, or the ports that it lacks, whichever text is shorter. */
export function formatSpans(spans: readonly PortSpan[]): string {
  const set = spans.flatMap(setOfSpan);
  const listed = spans.map(formatSpan).join(', ');
  const missing = spansOf(exceptPorts(ALL_PORTS, set)).map(formatSpan).join(', ');
  const icmp = intersectPorts(set, ICMP).length > 0 ? ' and icmp' : '';
  const inverse = `all${icmp}${missing && ` but ${missing}`}`;
  return inverse.length < listed.length ? inverse : listed;
}
