/** Builds the cluster that examples/ describes, and tries connections in it. */

import {
  EndpointResolver,
  type Flow,
  type FlowEndpoint,
} from '../analysis/explain/flow-endpoints.js';
import type { Cluster } from '../model/store/cluster.js';
import { formatAddress } from '../net/address.js';
import { packagePath } from '../package.js';
import { AgentProcess } from './agent-process.js';
import { Host } from './host.js';
import { PRIVATE_BPFFS } from './isolate.js';
import { addPod, addToWorld, buildNode, WORLD } from './network.js';
import type { Attempt, Target } from './sockets.js';

export const EXAMPLES = packagePath('examples');

const NODE = 'node-1';
const PIN_DIR = `${PRIVATE_BPFFS}/bitfence`;
const SOCKETS = new URL('sockets.js', import.meta.url);
/** The timeout for a connection that should pass. */
const PASS_MS = 60_000;
/** The timeout for a connection that should drop: a multiple of the run without the agent. */
const DROP_TIMEOUT = { minMs: 2000, factor: 10 };

const CONNECTIONS: readonly [from: string, to: string, port: number, protocol?: 'udp'][] = [
  ['198.51.100.7', 'shop/web', 443],
  ['192.0.2.9', 'shop/web', 443],
  ['192.0.2.10', 'shop/web', 443],
  ['2001:db8:1::7', 'shop/web', 443],
  ['2001:db8:bad::7', 'shop/web', 443],
  ['198.51.100.7', 'shop/db', 5432],
  ['shop/web', 'shop/api', 8080],
  ['shop/web', 'shop/db', 5432],
  ['shop/api', 'shop/db', 5432],
  ['shop/api', 'kube-system/dns', 53, 'udp'],
  ['shop/api', '198.51.100.7', 443],
  ['shop/web', '192.0.2.9', 443],
  ['monitoring/prometheus', 'shop/db', 9187],
  ['monitoring/prometheus', 'shop/db', 5432],
  [NODE, 'shop/db', 5432],
];

interface Trial {
  readonly flow: Flow;
  /** "pass", "drop", or an error's code. */
  readonly outcome: string;
}

/** `isAllowed` only selects each connection's timeout. It does not set the outcome. */
export async function runScenario(
  cluster: Cluster,
  isAllowed: (flow: Flow) => boolean,
): Promise<Trial[]> {
  buildNode();
  const hosts = new Map([
    [NODE, new Host()],
    [WORLD, new Host(WORLD)],
  ]);
  let agent: AgentProcess | undefined;
  try {
    for (const { name, addresses } of cluster.podsOn(NODE)) {
      addPod(name, addresses.map(formatAddress));
      hosts.set(name, new Host(name));
    }
    const hostNameOf = ({ pod, node }: FlowEndpoint): string =>
      pod?.node === NODE ? pod.name : node === NODE ? NODE : WORLD;
    const addressOf = (end: FlowEndpoint): string => formatAddress(end.address ?? 0n);
    const call = async <Result>(
      end: FlowEndpoint,
      name: string,
      argument: Target | Attempt,
    ): Promise<Result | undefined> =>
      hosts.get(hostNameOf(end))?.call<Result>(SOCKETS, name, argument);

    const resolver = new EndpointResolver(cluster);
    const flows = CONNECTIONS.map(([fromText, toText, port, protocol = 'tcp' as const]) => {
      const [from, to] = resolver.resolve(fromText, toText);
      return { from, to, port, protocol, address: addressOf(to) };
    });
    addToWorld(
      flows.flatMap(({ from, to }) =>
        [from, to].filter((end) => hostNameOf(end) === WORLD).map(addressOf),
      ),
    );
    for (const { to, address, port, protocol } of flows)
      await call(to, 'listen', { address, port, protocol });

    const tryAll = (dropMs: number): Promise<Trial[]> =>
      Promise.all(
        flows.map(async (flow) => {
          const { from, address, port, protocol } = flow;
          const source = addressOf(from);
          const timeoutMs = isAllowed(flow) ? PASS_MS : dropMs;
          const attempt = { address, port, protocol, source, payload: 'hello', timeoutMs };
          return { flow, outcome: (await call<string>(from, 'attempt', attempt)) ?? 'no host' };
        }),
      );

    // All must pass without the agent, so that a later drop cannot be blamed on a slow machine.
    const startedAt = performance.now();
    const broken = (await tryAll(PASS_MS)).find(({ outcome }) => outcome !== 'pass');
    if (broken) {
      const { from, to } = broken.flow;
      throw new Error(`${from.name} cannot reach ${to.name} even without policy`);
    }
    const baselineMs = performance.now() - startedAt;
    const dropMs = Math.max(DROP_TIMEOUT.minMs, Math.ceil(DROP_TIMEOUT.factor * baselineMs));

    agent = new AgentProcess(['-f', EXAMPLES, '--node', NODE, '--pin-dir', PIN_DIR]);
    await agent.enforcing;
    return await tryAll(dropMs);
  } finally {
    for (const host of hosts.values()) host.stop();
    await agent?.stop();
  }
}
