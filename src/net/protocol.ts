/** The protocols that have ports, with their numbers in the IP header. */
export const PORT_PROTOCOLS = { tcp: 6, udp: 17, sctp: 132 } as const;
export type PortProtocol = keyof typeof PORT_PROTOCOLS;

const NAMES = new Map<number, string>([
  [1, 'icmp'],
  [58, 'icmpv6'],
  ...Object.entries(PORT_PROTOCOLS).map(([name, number]) => [number, name] as const),
]);

export function isPortProtocol(name: string): name is PortProtocol {
  return Object.hasOwn(PORT_PROTOCOLS, name);
}

export function hasHandshake(protocol: number): boolean {
  return protocol === PORT_PROTOCOLS.tcp || protocol === PORT_PROTOCOLS.sctp;
}

export function protocolName(number: number): string {
  return NAMES.get(number) ?? String(number);
}
