/** The verdict on a new flow, worked out from the same rule lists that the kernel is given. */
import type { Blocklist } from '../../geo/cache/entry.js';
import type { GeoRuleRefs } from '../../geo/rule-refs.js';
import { bareNode } from '../../model/kinds/namespace-node.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import type { Verdict } from '../../model/kinds/ordered-policy.js';
import type { Address } from '../../net/address.js';
import { type AddressSet, has } from '../../net/address-set.js';
import { wordsOf } from '../../net/address-words.js';
import { geoAddress } from '../../net/embedded-ipv4.js';
import { isOfCluster } from '../../policy/geo-exemptions.js';
import type { Lowering } from '../../policy/rules.js';
import { type Backend, translate } from './backends.js';
import { evaluate, type Evaluation, type EvaluationScope } from './evaluate.js';
import type { EndpointResolver, Flow } from './flow-endpoints.js';
import { hooksOnPath, type PathHook } from './flow-path.js';

export interface Step extends Evaluation {
  readonly stage: Direction | 'geoblocking';
  readonly subject: string;
}

export interface Explanation {
  readonly verdict: Verdict;
  /** Each check on the flow's path, in order. All of them must allow the flow. */
  readonly steps: readonly Step[];
}

export interface ServiceExplanation extends Explanation {
  readonly frontend: string;
  /** The flow may go to any of these, so it is allowed only if there are some and all allow it. */
  readonly backends: readonly (Backend & Explanation)[];
}

export interface Snapshot extends EvaluationScope {
  /** As with `agent --audit`. */
  readonly audit: boolean;
  readonly lower: Lowering;
  readonly geo?: {
    readonly blocklist: Blocklist;
    readonly ruleRefs: GeoRuleRefs;
  };
  readonly addressesOf?: (country: string) => AddressSet;
}

/** Undefined unless the flow is to a frontend. `steps` are those of the deciding backend. */
export function explainService(
  snapshot: Snapshot,
  resolver: EndpointResolver,
  flow: Flow,
): ServiceExplanation | undefined {
  const translation = translate(snapshot.cluster, resolver, flow);
  if (!translation) return undefined;
  const backends = translation.backends.map((backend) => ({
    ...backend,
    ...explain(snapshot, flow, backend),
  }));
  const deciding = backends.find(({ verdict }) => verdict === 'deny') ?? backends[0];
  const { verdict = 'deny', steps = [] } = deciding ?? {};
  return { verdict, steps, frontend: translation.frontend, backends };
}

export function explain(snapshot: Snapshot, flow: Flow, backend?: Backend): Explanation {
  const steps = hooksOnPath(flow, backend).flatMap((hook) => explainHook(snapshot, hook) ?? []);
  return { verdict: steps.every(({ verdict }) => verdict === 'allow') ? 'allow' : 'deny', steps };
}

function explainHook(snapshot: Snapshot, hook: PathHook): Step | undefined {
  if (hook.stage === 'node') return explainNode(snapshot, hook);
  if (hook.stage !== 'geoblocking') return explainPod(snapshot, hook, hook.stage);
  // A pod is never blocked, so its explanation leaves the step out.
  const { pod, address } = hook.flow.from;
  return hook.isBypassed || pod || address === undefined ? undefined : geoblock(snapshot, address);
}

/** Returns undefined if there is no GeoBlocking. */
export function geoblock({ cluster, geo, audit }: Snapshot, address: Address): Step | undefined {
  if (!geo) return undefined;
  const { blocklist, ruleRefs } = geo;
  const step = { stage: 'geoblocking', subject: blocklist.policy, verdict: 'allow' } as const;
  if (!has(blocklist.blocked, geoAddress(wordsOf(address))))
    return { ...step, reason: 'no_policy', rule: ruleRefs.find(address, 'allow') };
  if (isOfCluster(cluster, address)) return { ...step, reason: 'no_policy' };
  const rule = ruleRefs.find(address, 'block') ?? { name: `the ${blocklist.standing} list` };
  return audit || blocklist.mode === 'Audit'
    ? { ...step, reason: 'geo_audited', rule }
    : { ...step, verdict: 'deny', reason: 'geo_blocked', rule };
}

function explainPod(snapshot: Snapshot, hook: PathHook, direction: Direction): Step | undefined {
  const { subject, flow, sender, isBypassed } = hook;
  if (!subject.pod) return undefined;
  const allow = { stage: direction, subject: subject.name, verdict: 'allow' } as const;
  if (subject.pod.remote) return { ...allow, reason: 'other_site' };
  if (sender === 'node') return { ...allow, reason: 'from_node' };
  const list = isBypassed ? undefined : snapshot.lower(subject.pod, direction);
  if (!list) return { ...allow, reason: sender === 'self' ? 'same_pod' : 'no_policy' };
  return { ...allow, ...evaluate(snapshot, flow, direction, list) };
}

function explainNode(snapshot: Snapshot, { flow, isBypassed }: PathHook): Step | undefined {
  const { cluster, lower } = snapshot;
  const { from, to } = flow;
  if (to.node === undefined) return undefined;
  const list = lower(cluster.find('Node', to.node) ?? bareNode(to.node), 'ingress');
  if (!list) return undefined;
  const allow = { stage: 'ingress', subject: to.node, verdict: 'allow' } as const;
  return from.address === undefined || isBypassed || isOfCluster(cluster, from.address)
    ? { ...allow, reason: 'from_cluster' }
    : { ...allow, ...evaluate(snapshot, flow, 'ingress', list) };
}
