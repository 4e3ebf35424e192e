/** The map `source_ranges` of bpf/gateways.h. */
import type { Problem } from '../../errors/problem.js';
import { type Pod, podName } from '../../model/kinds/pod.js';
import { isIPv4 } from '../../net/address.js';
import { ALL_IPV4, encloses, type Prefix } from '../../net/prefix.js';
import { CLOSED, OPEN } from '../../policy/compiler/rule-set.js';
import { withoutAudit } from '../../policy/rules.js';
import type { KeyOf, Maps, RowOf } from '../bpf/map.js';
import type { Endpoint } from '../host/discovery.js';
import type { EndpointPlan } from './endpoint-maps.js';
import { gatewayOf } from './gateway-maps.js';
import { MapSync } from './map-sync.js';

/** The bits of a key in `source_ranges` that come before the address. */
export const SCOPE_BITS = 32;
const EVERY_ADDRESS = [ALL_IPV4, { address: 0n, length: 0 }];

type SourceRow = [KeyOf<'sourceRanges'>, RowOf<'sourceRanges'>];

export class SourceRangeMap {
  problems: readonly Problem[] = [];
  /** Half of the map, which holds the old rows and the new during a change. */
  readonly #capacity: number;
  readonly #sourceRanges: MapSync<SourceRow[0], SourceRow[1]>;

  constructor(maps: Maps) {
    this.#capacity = maps.sourceRanges.info.maxEntries / 2;
    this.#sourceRanges = new MapSync(maps.sourceRanges);
  }

  /** True if any row changed. The endpoints with the fewest ranges get theirs first. */
  write(
    plans: readonly EndpointPlan[],
    granted: (pod: Pod) => readonly Prefix[],
  ): Promise<boolean> {
    const known = plans.filter(({ endpoint }) => !endpoint.ambiguous);
    const grants = new Map(known.map(({ endpoint }) => [endpoint, granted(endpoint.pod)]));
    const ranges = new Map(
      [...grants].map(([endpoint, grant]) => [endpoint, [...grant, ...endpoint.sourceRanges]]),
    );
    const shared = sharingBridgeRanges(ranges);
    const problems: Problem[] = [];
    const wanted = known
      .map((plan) => {
        const { endpoint, egress } = plan;
        const { veth, pod } = endpoint;
        const needsBridge = veth.bridge && egress !== OPEN && ranges.get(endpoint)?.length;
        // A bridge's row attributes all of the bridge's traffic from the range to this pod.
        const mayUseBridge = veth.bridge?.isPlain && !shared.has(endpoint);
        if (needsBridge && !mayUseBridge) {
          const cause = shared.has(endpoint)
            ? 'another pod on its bridge has them too'
            : 'its bridge has a route outside, a VLAN or a VRF';
          problems.push({
            message: `egress from the further addresses of ${podName(pod)} is evaluated before DNAT: ${cause}`,
          });
        }
        const withBridge = Boolean(needsBridge && mayUseBridge);
        return { pod, own: sourceRows(plan, grants.get(endpoint) ?? [], withBridge) };
      })
      .sort((a, b) => a.own.length - b.own.length);
    const rows: SourceRow[] = [];
    const reason = `the source_ranges map is full (${this.#capacity} rows)`;
    for (const { pod, own } of wanted) {
      if (rows.length + own.length <= this.#capacity) rows.push(...own);
      else problems.push({ message: `${podName(pod)} cannot use its source ranges: ${reason}` });
    }
    this.problems = problems;
    return this.#sourceRanges.write(rows);
  }
}

/** The endpoints that have a range which overlaps one of another endpoint on the same bridge. */
function sharingBridgeRanges(ranges: ReadonlyMap<Endpoint, readonly Prefix[]>): Set<Endpoint> {
  const sorted = [...ranges]
    .filter(([{ veth }]) => veth.bridge)
    .flatMap(([endpoint, prefixes]) =>
      prefixes.map((prefix) => ({
        endpoint,
        prefix,
        scope: scopeOf(endpoint.veth.bridge?.ifindex ?? 0, prefix),
      })),
    )
    .sort(
      (a, b) =>
        a.scope - b.scope ||
        Number(a.prefix.address - b.prefix.address) ||
        a.prefix.length - b.prefix.length,
    );
  const sharing = new Set<Endpoint>();
  let [outer] = sorted;
  for (const each of sorted) {
    if (outer?.scope !== each.scope || !encloses(outer.prefix, each.prefix)) outer = each;
    else if (outer.endpoint !== each.endpoint) sharing.add(outer.endpoint).add(each.endpoint);
  }
  return sharing;
}

function scopeOf(ifindex: number, { address }: Prefix): number {
  return 2 * ifindex + Number(isIPv4(address));
}

function sourceRows(
  { endpoint, ingress, egress }: EndpointPlan,
  granted: readonly Prefix[],
  withBridge: boolean,
): SourceRow[] {
  const gateway = gatewayOf(endpoint.veth);
  const interfaces = withBridge ? [gateway.veth, gateway.bridge] : [gateway.veth];
  const rowsOf = (
    ranges: readonly Prefix[],
    includesPeers: boolean,
    on = interfaces,
  ): SourceRow[] =>
    ranges.flatMap(({ address, length }) =>
      on.map((ifindex): SourceRow => {
        const scope = scopeOf(ifindex, { address, length });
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
    ...rowsOf(granted, false),
    ...rowsOf(endpoint.sourceRanges, true),
  ];
}
