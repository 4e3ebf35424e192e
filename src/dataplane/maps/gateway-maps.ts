/** The map `gateways` of bpf/gateways.h. */
import type { Address } from '../../net/address.js';
import type { Maps, RowOf } from '../bpf/map.js';
import type { Endpoint } from '../host/discovery.js';
import { byAddress } from './endpoint-maps.js';
import { MapSync } from './map-sync.js';

type Gateway = RowOf<'gateways'>;

export class GatewayMaps {
  readonly #gateways: MapSync<Address, Gateway>;

  constructor(maps: Maps) {
    this.#gateways = new MapSync(maps.gateways);
  }

  /** Only for endpoints whose programs are attached. */
  async writeGateways(endpoints: readonly Endpoint[]): Promise<void> {
    await this.#gateways.write(byAddress(endpoints, gatewayOf));
  }
}

/** Call right after attaching: until then, the pod's rules see addresses from before DNAT. */
export async function addGateway(maps: Maps, endpoint: Endpoint): Promise<void> {
  await maps.gateways.set(byAddress([endpoint], gatewayOf));
}

export function gatewayOf({ ifindex, bridge }: Endpoint['veth']): Gateway {
  return { veth: ifindex, bridge: bridge?.ifindex ?? 0, bridgeMac: bridge?.mac ?? Buffer.alloc(0) };
}
