/** The maps of bpf/frontends.h. */
import type { Problem } from '../../errors/problem.js';
import type { Address } from '../../net/address.js';
import { PORT_PROTOCOLS } from '../../net/protocol.js';
import type { Frontend } from '../../policy/frontends.js';
import { capacityOf } from '../bpf/load.js';
import type { KeyOf, Maps, RowOf } from '../bpf/map.js';
import type { Endpoint } from '../host/discovery.js';
import { byAddress } from './endpoint-maps.js';
import { MapSync } from './map-sync.js';

export class ServiceMaps {
  problems: readonly Problem[] = [];
  readonly #capacity: number;
  readonly #frontends: MapSync<KeyOf<'frontends'>, boolean>;
  readonly #gateways: MapSync<Address, RowOf<'gateways'>>;

  constructor(maps: Maps) {
    this.#capacity = capacityOf(maps, 'frontends');
    this.#frontends = new MapSync(maps.frontends);
    this.#gateways = new MapSync(maps.gateways);
  }

  /** A frontend that does not fit is evaluated by its address and its backend: it fails closed. */
  async writeFrontends(
    frontends: readonly Frontend[],
    nodeAddresses: readonly Address[],
  ): Promise<void> {
    const keys = [
      ...[...new Set(nodeAddresses)].map((address) => ({ address, port: 0, protocol: 0 })),
      ...frontends.map(({ address = 0n, port, protocol }) => ({
        address,
        port,
        protocol: PORT_PROTOCOLS[protocol],
      })),
    ];
    const { length: omitted } = keys.splice(this.#capacity);
    await this.#frontends.write(keys.map((key) => [key, true]));
    const message = `${omitted} Service ports are evaluated by their own address too: the frontends map is full (${this.#capacity} rows)`;
    this.problems = omitted > 0 ? [{ message }] : [];
  }

  /** Only for endpoints whose programs are attached. */
  async writeGateways(endpoints: readonly Endpoint[]): Promise<void> {
    await this.#gateways.write(byAddress(endpoints, gatewayOf));
  }
}

/** Call right after attaching: until then, the pod's rules see Service addresses, not backends. */
export async function addGateway(maps: Maps, endpoint: Endpoint): Promise<void> {
  await maps.gateways.set(byAddress([endpoint], gatewayOf));
}

function gatewayOf({ ifindex, bridge }: Endpoint['veth']): RowOf<'gateways'> {
  return { veth: ifindex, bridge: bridge?.ifindex ?? 0, bridgeMac: bridge?.mac ?? Buffer.alloc(0) };
}
