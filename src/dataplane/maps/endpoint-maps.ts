import { isDeepStrictEqual } from 'node:util';

import { type Pod, podName } from '../../model/kinds/pod.js';
import { type Address, isIPv4 } from '../../net/address.js';
import type { Assignment } from '../../policy/compiler/compiler.js';
import { CLOSED, OPEN } from '../../policy/compiler/rule-set.js';
import type { Maps, RowOf } from '../bpf/map.js';
import { type Binding, type Endpoint, ownAddresses } from '../host/discovery.js';
import type { Veth } from '../host/topology.js';
import { MapSync } from './map-sync.js';
import { always, fromNextEpoch } from './versioned.js';

export type EndpointRow = RowOf<'endpoints'>;

export interface EndpointPlan extends Assignment {
  readonly endpoint: Endpoint;
  /** Whether the uplink may apply the ingress rules too. */
  readonly earlyDrop: boolean;
}

export function addressesOf({ ipv4, ipv6 }: EndpointRow): Address[] {
  return [ipv4, ipv6].filter((address) => address !== 0n);
}

export function isSecondary(row: EndpointRow): boolean {
  return row.id !== 0 && !row.cniConfirmed && addressesOf(row).length === 0;
}

/** The endpoints that earlier agents left in the maps. */
export interface PriorEndpoints {
  /** By ifindex. */
  readonly bindings: Map<number, Binding>;
  readonly lastId: number;
}

export async function readPriorEndpoints(maps: Maps): Promise<PriorEndpoints> {
  const rows = (await maps.endpoints.entries()).filter(([, { id }]) => id !== 0);
  const bindings = new Map<number, Binding>();
  for (const [ifindex, row] of rows) {
    const { id, cniConfirmed } = row;
    bindings.set(ifindex, {
      id,
      pod: orphanedPod(row),
      cniConfirmed,
      isSecondary: isSecondary(row),
    });
  }
  return { bindings, lastId: maps.lastEndpoint.get(0) ?? 0 };
}

function orphanedPod(row: EndpointRow): Pod {
  const [namespace = '', name = ''] = row.pod.split('/');
  return {
    kind: 'Pod',
    namespace,
    name,
    uid: row.uid,
    addresses: addressesOf(row),
    orphaned: true,
    labels: new Map(),
    ports: [],
    hostPorts: [],
    hostNetwork: false,
    finished: false,
    terminating: true,
    createdAt: '',
  };
}

/** The maps of bpf/endpoint.h, with a copy of what they hold. */
export class EndpointMaps {
  readonly #maps: Maps;
  /** By ifindex. */
  readonly rows: Map<number, EndpointRow>;
  readonly #veths: MapSync<Address, number>;
  #reattached = new Set<number>();

  private constructor(maps: Maps, rows: [number, EndpointRow][]) {
    this.#maps = maps;
    this.rows = new Map(rows);
    this.#veths = new MapSync(maps.podVeths);
  }

  static async read(maps: Maps): Promise<EndpointMaps> {
    return new EndpointMaps(maps, await maps.endpoints.entries());
  }

  /** Detach the veths' programs first: without its row, a veth drops every packet. */
  async remove(ifindexes: readonly number[]): Promise<void> {
    await this.#maps.endpoints.delete(ifindexes);
    for (const ifindex of ifindexes) this.rows.delete(ifindex);
  }

  /** The next `write` records that these veths' programs are about to be attached again. */
  restartAdoption(ifindexes: readonly number[]): void {
    this.#reattached = new Set(ifindexes);
  }

  /** Writes the rule sets for the next epoch. True if any row changed. */
  async write(plans: readonly EndpointPlan[], epoch: number): Promise<boolean> {
    const endpoints = plans.map(({ endpoint }) => endpoint);
    const changed = plans
      .map(
        (plan) =>
          [
            plan.endpoint.veth.ifindex,
            this.#rowOf(plan, epoch, primaryOf(plan.endpoint, endpoints)),
          ] as const,
      )
      .filter(([ifindex, row]) => !isDeepStrictEqual(row, this.rows.get(ifindex)));
    const lastId = Math.max(0, ...changed.map(([, { id }]) => id));
    if (lastId > (this.#maps.lastEndpoint.get(0) ?? 0))
      await this.#maps.lastEndpoint.set([[0, lastId]]);
    await this.#maps.endpoints.setInPlace(changed);
    for (const [ifindex, row] of changed) this.rows.set(ifindex, row);
    await this.#veths.write(byAddress(endpoints, ({ ifindex }) => ifindex));
    return changed.length > 0;
  }

  #rowOf(
    { endpoint, ingress, egress, earlyDrop }: EndpointPlan,
    epoch: number,
    primary: number,
  ): EndpointRow {
    const { id, veth, pod, cniConfirmed } = endpoint;
    const existing = this.rows.get(veth.ifindex);
    const before = existing?.id === id ? existing : undefined;
    const addresses = ownAddresses(endpoint);
    const early = earlyDrop ? ingress : OPEN;
    return {
      id,
      netns: veth.netns,
      ipv4: addresses.find(isIPv4) ?? 0n,
      ipv6: addresses.find((address) => !isIPv4(address)) ?? 0n,
      attachedAt:
        before && !this.#reattached.has(veth.ifindex) ? before.attachedAt : process.hrtime.bigint(),
      ingress: fromNextEpoch(before?.ingress ?? always(CLOSED.id), epoch, ingress.id),
      egress: fromNextEpoch(before?.egress ?? always(CLOSED.id), epoch, egress.id),
      earlyDrop: fromNextEpoch(before?.earlyDrop ?? always(OPEN.id), epoch, early.id),
      pod: podName(pod),
      uid: pod.uid,
      veth: veth.name,
      cniConfirmed,
      primary,
    };
  }
}

/** For a secondary endpoint, the id of the pod's first one, whose grants it shares. Otherwise 0. */
function primaryOf({ veth, isSecondary }: Endpoint, all: readonly Endpoint[]): number {
  if (!isSecondary) return 0;
  return all.find((other) => !other.isSecondary && other.veth.netns === veth.netns)?.id ?? 0;
}

/** A row for each pod address. If an old pod and a new one share one, the new pod's row is last. */
export function byAddress<Row>(
  endpoints: readonly Endpoint[],
  rowOf: (veth: Veth) => Row,
): [Address, Row][] {
  return endpoints
    .toSorted((a, b) => a.id - b.id)
    .flatMap((endpoint) =>
      ownAddresses(endpoint).map((address): [Address, Row] => [address, rowOf(endpoint.veth)]),
    );
}
