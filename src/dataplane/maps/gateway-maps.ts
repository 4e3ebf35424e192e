/** The maps of bpf/gateways.h. */
import type { Problem } from '../../errors/problem.js';
import { type Pod, podName } from '../../model/kinds/pod.js';
import { type Address, isIPv4 } from '../../net/address.js';
import { ALL_IPV4, type Prefix } from '../../net/prefix.js';
import { CLOSED, OPEN } from '../../policy/compiler/rule-set.js';
import { withoutAudit } from '../../policy/rules.js';
import type { KeyOf, Maps, RowOf } from '../bpf/map.js';
import type { Endpoint } from '../host/discovery.js';
import { byAddress, type EndpointPlan } from './endpoint-maps.js';
import { MapSync } from './map-sync.js';

/** The bits of a key in `source_ranges` that come before the address. */
export const SCOPE_BITS = 32;
const EVERY_ADDRESS = [ALL_IPV4, { address: 0n, length: 0 }];

type Gateway = RowOf<'gateways'>;
type SourceRow = [KeyOf<'sourceRanges'>, RowOf<'sourceRanges'>];

export class GatewayMaps {
  problems: readonly Problem[] = [];
  /** Half of the map, which holds the old rows and the new during a change. */
  readonly #capacity: number;
  readonly #gateways: MapSync<Address, Gateway>;
  readonly #sourceRanges: MapSync<SourceRow[0], SourceRow[1]>;

  constructor(maps: Maps) {
    this.#capacity = maps.sourceRanges.info.maxEntries / 2;
    this.#gateways = new MapSync(maps.gateways);
    this.#sourceRanges = new MapSync(maps.sourceRanges);
  }

  /** Only for endpoints whose programs are attached. */
  async writeGateways(endpoints: readonly Endpoint[]): Promise<void> {
    await this.#gateways.write(byAddress(endpoints, gatewayOf));
  }

  /** True if any row changed. The endpoints with the fewest ranges get theirs first. */
  writeSourceRanges(
    plans: readonly EndpointPlan[],
    granted: (pod: Pod) => readonly Prefix[],
  ): Promise<boolean> {
    const wanted = plans
      .filter(({ endpoint }) => !endpoint.ambiguous)
      .map((plan) => ({ pod: plan.endpoint.pod, own: sourceRows(plan, granted) }))
      .sort((a, b) => a.own.length - b.own.length);
    const rows: SourceRow[] = [];
    const refused = wanted.filter(({ own }) => {
      if (rows.length + own.length > this.#capacity) return true;
      rows.push(...own);
      return false;
    });
    const reason = `the source_ranges map is full (${this.#capacity} rows)`;
    this.problems = refused.map(({ pod }) => ({
      message: `${podName(pod)} cannot use its source ranges: ${reason}`,
    }));
    return this.#sourceRanges.write(rows);
  }
}

/** Call right after attaching: until then, the pod's rules see addresses from before DNAT. */
export async function addGateway(maps: Maps, endpoint: Endpoint): Promise<void> {
  await maps.gateways.set(byAddress([endpoint], gatewayOf));
}

function gatewayOf({ ifindex, bridge }: Endpoint['veth']): Gateway {
  return { veth: ifindex, bridge: bridge?.ifindex ?? 0, bridgeMac: bridge?.mac ?? Buffer.alloc(0) };
}

function sourceRows(
  { endpoint, ingress, egress }: EndpointPlan,
  granted: (pod: Pod) => readonly Prefix[],
): SourceRow[] {
  const gateway = gatewayOf(endpoint.veth);
  // A bridge's row attributes all its traffic from the range to this pod. Only egress rules need it.
  const interfaces = [gateway.veth, egress === OPEN ? 0 : gateway.bridge].filter(Boolean);
  const rowsOf = (
    ranges: readonly Prefix[],
    includesPeers: boolean,
    on = interfaces,
  ): SourceRow[] =>
    ranges.flatMap(({ address, length }) =>
      on.map((ifindex): SourceRow => {
        const scope = 2 * ifindex + Number(isIPv4(address));
        return [
          { prefixLength: SCOPE_BITS + length, scope, address },
          { gateway, includesPeers },
        ];
      }),
    );
  // A second veth may lead to a VM or a router, so it is free to use until a policy is enforced.
  const isFree =
    endpoint.isSecondary &&
    [ingress, egress].every((set) => set !== CLOSED && !withoutAudit(set.list));
  return [
    ...rowsOf(isFree ? EVERY_ADDRESS : [], false, [gateway.veth]),
    ...rowsOf(granted(endpoint.pod), false),
    ...rowsOf(endpoint.sourceRanges, true),
  ];
}
