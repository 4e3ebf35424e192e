/** The hooks that a new flow crosses. `explain` evaluates each; `--live` asks the kernel. */
import type { Backend } from './backends.js';
import type { Flow, FlowEndpoint } from './flow-endpoints.js';

export interface Location {
  /** `remote` is a pod of another site. */
  readonly kind: 'pod' | 'node' | 'remote' | 'outside';
  /** The node itself, or the pod's node once it is scheduled. */
  readonly node?: string;
}

export interface PathHook {
  readonly stage: 'egress' | 'geoblocking' | 'node' | 'ingress';
  /** The pod or node that the hook guards. */
  readonly subject: FlowEndpoint;
  /** The nodes on which the flow meets the hook. */
  readonly nodes: readonly (string | undefined)[];
  /** The flow as this hook sees it: before or after translation to a backend. */
  readonly flow: Flow;
  /** For egress: whether the sender's own node translates the flow to its backend. */
  readonly isTranslated?: boolean;
  /** For a pod's hook: whether the flow comes from the pod itself, or from its node. */
  readonly sender?: 'self' | 'node' | 'other';
  /** The flow stays within the pod or the node, and so never reaches the hook's interface. */
  readonly isBypassed: boolean;
}

export function locationOf({ pod, node }: FlowEndpoint): Location {
  if (pod) return pod.remote ? { kind: 'remote' } : { kind: 'pod', node: pod.node };
  return { kind: node === undefined ? 'outside' : 'node', node };
}

/** In path order. `backend` is set if the flow is to a Service, a node port or a host port. */
export function hooksOnPath(original: Flow, backend?: Backend, locate = locationOf): PathHook[] {
  const flow = { ...original, ...backend };
  const [from, frontend, to] = [locate(flow.from), locate(original.to), locate(flow.to)];
  const isSendersNode = ({ node }: Location): boolean => node !== undefined && node === from.node;
  const atVeth = (stage: 'egress' | 'ingress', { node }: Location, seen: Flow): PathHook => {
    const isSelf = seen.from.pod !== undefined && seen.from.pod === seen.to.pod;
    const isFromNode = from.kind === 'node' && isSendersNode(to);
    return {
      stage,
      subject: stage === 'egress' ? seen.from : seen.to,
      nodes: [node],
      flow: seen,
      sender: isSelf ? 'self' : isFromNode ? 'node' : 'other',
      // A flow that returns to its sender through a Service does cross the veth.
      isBypassed: isSelf && !backend,
    };
  };

  const hooks: PathHook[] = [];
  if (from.kind === 'pod' || from.kind === 'remote') {
    // The sender's node does not see how another node translates its node ports and host ports.
    const isTranslated = backend && (frontend.kind !== 'node' || isSendersNode(frontend));
    hooks.push({ ...atVeth('egress', from, isTranslated ? flow : original), isTranslated });
  }
  const uplinks = [frontend, to].filter(({ kind }) => kind === 'pod' || kind === 'node');
  const last = uplinks.at(-1);
  if (last) {
    const nodes = uplinks.map(({ node }) => node);
    hooks.push({
      stage: 'geoblocking',
      subject: flow.to,
      nodes,
      flow,
      isBypassed: isSendersNode(last),
    });
  }
  if (frontend.kind === 'node') {
    const [nodes, isBypassed] = [[frontend.node], isSendersNode(frontend)];
    hooks.push({ stage: 'node', subject: original.to, nodes, flow: original, isBypassed });
  }
  if (to.kind === 'pod' || to.kind === 'remote') hooks.push(atVeth('ingress', to, flow));
  return hooks;
}
