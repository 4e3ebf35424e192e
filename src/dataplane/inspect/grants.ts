/** Reads the grants of bpf/grants.h: the names under which pods have looked up addresses. */
import type { Address } from '../../net/address.js';
import type { Maps, RowOf } from '../bpf/map.js';
import type { EndpointRow } from '../maps/endpoint-maps.js';

export type Grant = RowOf<'grants'>;

/** The id by which a pod's grants are stored. The same as endpoint_pod() in bpf/endpoint.h. */
export function podIdOf({ id, primary }: EndpointRow): number {
  return primary || id;
}

/** A pod's grants for one address, including those that have expired but are not yet deleted. */
export function grantsAt(maps: Maps, endpoint: EndpointRow | undefined, address: Address): Grant[] {
  const pod = endpoint ? podIdOf(endpoint) : 0;
  const ways = maps.grantOwners.get(pod)?.ways ?? 0;
  return Array.from({ length: ways }, (_, way) => maps.grants.get({ address, pod, way }) ?? [])
    .flat()
    .filter(({ expiresAt }) => expiresAt !== 0n);
}

export interface LookedUp {
  /** The name that the pod most likely meant, or null if it has not looked the address up. */
  readonly name: string | null;
  /** Whether that name's grant had expired when the flow opened. */
  readonly nameExpired: boolean;
}

export const NOT_LOOKED_UP: LookedUp = { name: null, nameExpired: false };

/**
 * The name for a flow that opened at a monotonic time. A packet does not say which of an address's
 * names it is for, so this is the one that was last looked up, among those whose grants were live.
 */
export function lookedUp(grants: readonly Grant[], openedAt: bigint): LookedUp {
  const rankOf = ({ createdAt, answeredAt, expiresAt }: Grant): bigint[] => [
    BigInt(createdAt <= openedAt),
    BigInt(expiresAt > openedAt),
    answeredAt <= openedAt ? answeredAt : createdAt,
  ];
  const [best] = grants.toSorted((a, b) => {
    const [first, second] = [rankOf(a), rankOf(b)];
    return Number(second.map((value, at) => value - (first[at] ?? 0n)).find(Boolean) ?? 0);
  });
  return best ? { name: best.name, nameExpired: best.expiresAt <= openedAt } : NOT_LOOKED_UP;
}

/** The endpoint that sends from an address. */
export function endpointOf(maps: Maps, address: Address): EndpointRow | undefined {
  const ifindex = maps.podVeths.get(address);
  return ifindex === undefined ? undefined : maps.endpoints.get(ifindex);
}
