/** The addresses and ports that a node translates to a backend. */
import type { Change, Cluster } from '../model/store/cluster.js';
import type { Address } from '../net/address.js';
import type { PortProtocol } from '../net/protocol.js';

export interface Frontend {
  /** Missing for a node port or a host port, which is open on every address of the node. */
  readonly address?: Address;
  readonly protocol: PortProtocol;
  readonly port: number;
}

export function frontendsOn(cluster: Cluster, node: string): Frontend[] {
  const services = [...cluster.all('Service')].flatMap(({ addresses, ports }) =>
    ports.flatMap(({ protocol, port, nodePort }) => [
      ...addresses.map((address) => ({ address, protocol, port })),
      ...(nodePort ? [{ protocol, port: nodePort }] : []),
    ]),
  );
  const hostPorts = [...cluster.podsOn(node)].flatMap(({ hostPorts }) =>
    hostPorts.map(({ protocol, hostPort }) => ({ protocol, port: hostPort })),
  );
  return [...services, ...hostPorts];
}

export function movesFrontends({ before, after }: Change, node: string): boolean {
  return [before, after].some(
    (object) =>
      object?.kind === 'Service' ||
      (object?.kind === 'Pod' && object.node === node && object.hostPorts.length > 0),
  );
}
