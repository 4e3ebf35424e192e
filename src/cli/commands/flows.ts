import { type FlowState, flowState } from '../../dataplane/inspect/flow-state.js';
import { quote, UserError } from '../../errors/problem.js';
import { suggestion } from '../../errors/suggest.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import { type Address, formatAddress } from '../../net/address.js';
import { protocolName } from '../../net/protocol.js';
import type { PinOptions } from '../flags/common.js';
import { print, table } from '../output/print.js';
import { openPinned, type Pinned } from '../pinned.js';

interface FlowEnd {
  readonly pod: string | null;
  readonly address: string;
  readonly port: number;
}

interface FlowView extends FlowState {
  /** The pod at whose veth the flow is tracked; null on an uplink. */
  readonly pod: string | null;
  readonly direction: Direction;
  readonly protocol: string;
  /** The end that opened the flow. */
  readonly from: FlowEnd;
  readonly to: FlowEnd;
  /** If `to` is a Service: the backend after DNAT. */
  readonly backend: FlowEnd | null;
}

/** Omits flows that have timed out, and the flows of deleted pods. */
export async function flowViews(
  { maps }: Pinned,
  name: 'conntrack' | 'outbound' | 'inbound',
): Promise<FlowView[]> {
  const pods = new Map((await maps.endpoints.entries()).map(([, { id, pod }]) => [id, pod]));
  const endOf = (address: Address, port: number): FlowEnd => ({
    pod: maps.peers.get(address)?.pod ?? null,
    address: formatAddress(address),
    port,
  });
  const now = process.hrtime.bigint();

  return (await maps[name].entries())
    .flatMap(([key, flow]) => {
      const pod = name === 'conntrack' ? pods.get(flow.endpoint) : null;
      const state = flowState(flow, key.protocol, now);
      if (pod === undefined || !state) return [];
      const [local, remote] = [endOf(key.local, key.localPort), endOf(key.remote, key.remotePort)];
      const [from, to] = flow.opened === 'egress' ? [local, remote] : [remote, local];
      return {
        pod,
        direction: flow.opened,
        protocol: protocolName(key.protocol),
        from,
        to,
        backend: flow.isDnat ? endOf(flow.backend, flow.backendPort) : null,
        ...state,
      };
    })
    .sort(
      (a, b) => (a.pod ?? '').localeCompare(b.pod ?? '', 'en') || a.idleSeconds - b.idleSeconds,
    );
}

export function flowTable(views: readonly FlowView[]): string[] {
  const describe = ({ pod, address, port }: FlowEnd): string =>
    `${address.includes(':') ? `[${address}]` : address}:${port}${pod ? ` (${pod})` : ''}`;
  return table([
    ['POD', 'DIRECTION', 'PROTOCOL', 'FROM', 'TO', 'STATE', 'IDLE'],
    ...views.map(({ pod, direction, protocol, from, to, backend, state, idleSeconds }) => [
      pod ?? '-',
      direction,
      protocol,
      describe(from),
      backend ? `${describe(to)} -> ${describe(backend)}` : describe(to),
      state,
      `${idleSeconds}s`,
    ]),
  ]);
}

export async function flows(options: PinOptions & { pod?: string }): Promise<void> {
  const pinned = openPinned(options);
  const pods = (await pinned.maps.endpoints.entries()).map(([, { pod }]) => pod);
  if (options.pod !== undefined && !pods.includes(options.pod)) {
    throw new UserError(
      `--pod: ${quote(options.pod)} is not among those that "bitfence endpoints" lists${suggestion(options.pod, pods)}`,
    );
  }
  const all = await flowViews(pinned, 'conntrack');
  const views = all.filter(({ pod }) => pod === (options.pod ?? pod));
  print(options, { flows: views }, () => flowTable(views));
}
