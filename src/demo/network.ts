/** A node, its pods and the outside world, as network namespaces. Call `isolate` first. */
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

export const UPLINK = 'uplink';
export const WORLD = 'world';
const GATEWAYS = { ipv4: '10.244.1.1', ipv6: 'fe80::1' };

/** Runs `ip` commands in a namespace, or on the node. */
export function ip(namespace: string | undefined, ...commands: string[]): void {
  const target = namespace === undefined ? [] : ['-netns', namespace];
  execFileSync('ip', [...target, '-batch', '-'], { input: `${commands.join('\n')}\n` });
}

/** IPv6 addresses are usable at once, without duplicate address detection. */
export function addNamespace(name: string): void {
  ip(undefined, `netns add ${name}`);
  const sysctl = '/proc/sys/net/ipv6/conf/default/accept_dad';
  execFileSync('nsenter', [`--net=/run/netns/${name}`, 'tee', sysctl], { input: '0' });
  ip(name, 'link set lo up');
}

/** Makes this namespace the node, at 10.0.0.1 and fd00::1. No route leads beyond WORLD. */
export function buildNode(): void {
  if (process.pid !== 1)
    throw new Error('refusing to change the network outside a private namespace');
  writeFileSync('/proc/sys/net/ipv4/ip_forward', '1');
  writeFileSync('/proc/sys/net/ipv6/conf/all/forwarding', '1');
  writeFileSync('/proc/sys/net/ipv6/conf/default/accept_dad', '0');
  addNamespace(WORLD);
  ip(
    undefined,
    'link set lo up',
    `link add name ${UPLINK} up type veth peer name eth0 netns ${WORLD}`,
  );
  const configure = (device: string, own: string, other: string): string[] => [
    `link set ${device} up`,
    `address add 10.0.0.${own}/24 dev ${device}`,
    `address add fd00::${own}/64 dev ${device} nodad`,
    `route add 0.0.0.0/0 via 10.0.0.${other}`,
    `route add ::/0 via fd00::${other}`,
  ];
  ip(WORLD, ...configure('eth0', '254', '1'));
  ip(undefined, ...configure(UPLINK, '1', '254'));
}

/** Connects a pod as a routed CNI does. `name` names both its namespace and its veth. */
export function addPod(name: string, addresses: readonly string[], node?: string): void {
  addNamespace(name);
  ip(
    node,
    `link add name ${name} up type veth peer name eth0 netns ${name}`,
    `address add ${GATEWAYS.ipv4}/32 dev ${name}`,
    `address add ${GATEWAYS.ipv6}/64 dev ${name} nodad`,
  );
  ip(
    name,
    'link set eth0 up',
    ...addresses.map((address) => addAddress(address, 'eth0')),
    `route add 0.0.0.0/0 via ${GATEWAYS.ipv4} dev eth0 onlink`,
    `route add ::/0 via ${GATEWAYS.ipv6} dev eth0`,
  );
  ip(node, ...addresses.map((address) => `route replace ${address} dev ${name}`));
}

/** Adds addresses to WORLD: those of external clients, and of other nodes' pods. */
export function addToWorld(addresses: readonly string[]): void {
  ip(WORLD, ...addresses.map((address) => addAddress(address, 'eth0')));
}

export function addAddress(address: string, device: string): string {
  return `address replace ${address} dev ${device}${address.includes(':') ? ' nodad' : ''}`;
}
