/**
 * Copies open flows that the programs did not see begin from netfilter's connection tracking. The
 * programs can find most of them in the socket tables, but not masqueraded flows or unconnected UDP.
 */
import type { Direction } from '../../model/kinds/network-policy.js';
import { type Address, addressKey } from '../../net/address.js';
import { hasHandshake } from '../../net/protocol.js';
import { u32 } from '../bpf/codec.js';
import type { KeyOf, Maps, RowOf } from '../bpf/map.js';
import { type Endpoint, ownAddresses } from '../host/discovery.js';
import { readConnections, type Tuple } from '../host/netfilter-conntrack.js';
import { flowState } from '../inspect/flow-state.js';
import { flow, flowKey } from '../layout.js';

const NEW_FLOW = flow.read(Buffer.alloc(flow.size), 0);
/** `inbound` comes first: until a flow is there, each of the server's datagrams looks outbound. */
const TABLES = ['inbound', 'outbound', 'conntrack'] as const;

/** The ifindex in the key of a flow that crosses any uplink. */
export const ON_UPLINKS = 0;

type Key = KeyOf<'conntrack'>;
type Flow = RowOf<'conntrack'>;
type Row = [Key, Flow];
type Rows = Record<(typeof TABLES)[number], Row[]>;

/**
 * Makes the flow tables agree with netfilter: on every interface at first install, and after a gap
 * in enforcement on those with these `ifindexes`. Rows that agree already are left as they are, so
 * that traffic on them is not disturbed.
 */
export async function importFlows(
  maps: Maps,
  endpoints: readonly Endpoint[],
  nodeAddresses: readonly Address[],
  ifindexes?: ReadonlySet<number>,
): Promise<void> {
  const isInScope = (ifindex: number): boolean => ifindexes?.has(ifindex) ?? true;
  const where = (keys: Buffer, at: number): boolean =>
    isInScope(u32.read(keys, at + flowKey.offsets.ifindex));
  const tables = TABLES.filter((name) => name === 'conntrack' || isInScope(ON_UPLINKS));
  // The uplinks do not track flows within the cluster, and so would never see these end.
  const isOnUplinks = (address: Address): boolean =>
    isInScope(ON_UPLINKS) && !maps.peers.get(address);
  // Read before netfilter's table, so that a flow that opens meanwhile is not taken for a guess.
  const tracked = await Promise.all(tables.map((name) => maps[name].entries(where)));
  const rows = await readRows(endpoints, nodeAddresses, isOnUplinks);
  const inScope = (name: keyof Rows): Row[] => rows[name].filter(([key]) => isInScope(key.ifindex));

  for (const [index, name] of tables.entries()) {
    const missing = new Map(inScope(name).map((row) => [textOf(row[0]), row]));
    const guessed = name === 'outbound' ? inScope('inbound').map(([key]) => key) : [];
    for (const [key, flow] of tracked[index] ?? []) {
      const [, imported] = missing.get(textOf(key)) ?? [];
      if (imported && agrees(flow, imported, key.protocol)) missing.delete(textOf(key));
      // A program that saw only the answer to a datagram has recorded the answerer as its opener.
      if (!imported && name !== 'inbound' && !hasHandshake(key.protocol)) guessed.push(key);
    }
    await maps[name].delete(guessed);
    await maps[name].set([...missing.values()]);
  }
  if (isInScope(ON_UPLINKS)) await maps.installedAt.set([[0, process.hrtime.bigint()]]);
}

function textOf({ local, remote, ifindex, localPort, remotePort, protocol }: Key): string {
  return [addressKey(local), addressKey(remote), ifindex, localPort, remotePort, protocol].join();
}

/** Whether a tracked flow has the opener that netfilter saw, and will last as long as it should. */
function agrees(tracked: Flow, imported: Flow, protocol: number): boolean {
  const state = flowState(tracked, protocol, imported.seenAt)?.state;
  return (
    !(tracked.isMidstream && hasHandshake(protocol)) &&
    tracked.opened === imported.opened &&
    tracked.endpoint === imported.endpoint &&
    tracked.isDnat === imported.isDnat &&
    (imported.answered ? state === 'established' : state !== undefined)
  );
}

/**
 * For pods that ran before they were discovered: only netfilter knows the backends of their
 * connections to Services. Other flows are skipped: they may be an earlier pod's at the same
 * address.
 */
export async function importServiceFlows(maps: Maps, pods: readonly Endpoint[]): Promise<void> {
  if (pods.length === 0) return;
  const { conntrack } = await readRows(pods, [], () => false);
  await maps.conntrack.set(conntrack.filter(([, row]) => row.isDnat && row.answered));
}

/** A flow gets a row for the uplinks only if its remote address passes `isOnUplinks`. */
async function readRows(
  endpoints: readonly Endpoint[],
  nodeAddresses: readonly Address[],
  isOnUplinks: (remote: Address) => boolean,
): Promise<Rows> {
  const node = new Set(nodeAddresses.map(addressKey));
  const pods = new Map(
    endpoints.flatMap((endpoint) =>
      ownAddresses(endpoint).map((address) => [addressKey(address), endpoint]),
    ),
  );
  const isLocal = ({ source }: Tuple): boolean =>
    node.has(addressKey(source)) || pods.has(addressKey(source));
  const senderOf = ({ source }: Tuple, reply: Tuple): Flow['sender'] =>
    source === reply.source ? 'self' : node.has(addressKey(source)) ? 'node' : 'other';
  const seenAt = process.hrtime.bigint();
  const rows: Rows = { conntrack: [], outbound: [], inbound: [] };

  for (const { original, reply, established } of await readConnections()) {
    const isTranslated =
      reply.source !== original.destination || reply.sourcePort !== original.destinationPort;
    // The flow has no epoch, so its next packet is evaluated against the rules.
    const rowOf = (sent: Tuple, opened: Direction, endpoint?: Endpoint): Row => [
      {
        local: sent.source,
        remote: sent.destination,
        ifindex: endpoint?.veth.ifindex ?? ON_UPLINKS,
        localPort: sent.sourcePort,
        remotePort: sent.destinationPort,
        protocol: sent.protocol,
      },
      {
        ...NEW_FLOW,
        seenAt,
        endpoint: endpoint?.id ?? 0,
        opened,
        sender: opened === 'ingress' ? senderOf(original, reply) : 'other',
        isDnat: opened === 'egress' && isTranslated,
        backend: reply.source,
        backendPort: reply.sourcePort,
        answered: established,
      },
    ];
    const [client, server] = [original, reply].map(({ source }) => pods.get(addressKey(source)));
    if (client) rows.conntrack.push(rowOf(original, 'egress', client));
    if (server) rows.conntrack.push(rowOf(reply, 'ingress', server));

    const remote = [original, reply].find((sent) => !isLocal(sent));
    if (!remote || !isOnUplinks(remote.source)) continue;
    // An uplink sees the same tuple as the remote end does.
    if (remote === original) rows.inbound.push(rowOf(reversed(original), 'ingress'));
    else {
      const [key, row] = rowOf(reversed(reply), 'egress');
      const opener = { isDnat: false, backend: original.source, backendPort: original.sourcePort };
      rows.outbound.push([key, { ...row, ...opener, endpoint: client?.veth.ifindex ?? 0 }]);
    }
  }
  return rows;
}

function reversed({ protocol, source, sourcePort, destination, destinationPort }: Tuple): Tuple {
  return {
    protocol,
    source: destination,
    sourcePort: destinationPort,
    destination: source,
    destinationPort: sourcePort,
  };
}
