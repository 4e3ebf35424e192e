import { isServiceKey } from '../../model/attributes.js';
import type { Node } from '../../model/kinds/namespace-node.js';
import {
  attributeSelectorsOf,
  type NodeSet,
  type PodSet,
} from '../../model/kinds/ordered-policy.js';
import type { NamedPort, Pod } from '../../model/kinds/pod.js';
import { selects } from '../../model/selector.js';
import { matchesNamespace, matchesPod, membersOfSet, type Scope } from '../pod-sets.js';
import { RefCountedMap } from './ref-counted-map.js';
import { portNameKey, type RuleSet } from './rule-set.js';

/** What the rule sets in use can distinguish about an address. Equal signatures share a class. */
export interface Signature {
  /** The keys of the selections that match the pod or node, in a fixed order. */
  readonly selections: readonly string[];
  /** The pod's ports that some rule refers to by name. */
  readonly ports: readonly NamedPort[];
}

type KeyedPodSet = PodSet & { readonly key: string };

/** Tracks the selections and port names that the rule sets in use have, and computes signatures. */
export class Signatures {
  readonly #scope: Scope;
  readonly #podSets = new RefCountedMap<KeyedPodSet>();
  readonly #nodeSets = new RefCountedMap<NodeSet & { readonly key: string }>();
  readonly #portNames = new RefCountedMap<string>();
  /** The pod sets that can match in each namespace. A pod is tested against only those. */
  readonly #byNamespace = new Map<string, KeyedPodSet[]>();

  constructor(scope: Scope) {
    this.#scope = scope;
  }

  of(pod: Pod | undefined, nodes: ReadonlySet<Node>): Signature {
    const ofPod = pod
      ? this.#podSetsFor(pod.namespace).filter((set) => matchesPod(this.#scope, set, pod))
      : [];
    const ofNodes = (nodes.size > 0 ? [...this.#nodeSets] : []).filter((set) =>
      [...nodes].some(({ labels }) => selects(set.nodes, labels)),
    );
    return {
      selections: [...ofPod.map(({ key }) => key), ...ofNodes.map(({ key }) => key).sort()],
      ports: (pod?.ports ?? []).filter((port) => this.#portNames.has(portNameKey(port))),
    };
  }

  /** Adds (1) or removes (-1) a rule set. Yields the pods and nodes whose signatures may change. */
  *refRuleSet(set: RuleSet, step: 1 | -1): Generator<Pod | Node> {
    for (const [key, { selection }] of set.selections) {
      if (selection.type === 'nodes') {
        if (this.#nodeSets.adjust(key, { ...selection, key }, step))
          yield* this.#scope.cluster.all('Node');
      } else if (this.#podSets.adjust(key, { ...selection, key }, step)) {
        this.#byNamespace.clear();
        yield* membersOfSet(this.#scope, selection);
      }
    }

    const names = [...set.portNames.keys()].filter((key) => this.#portNames.adjust(key, key, step));
    if (names.length === 0) return;
    const { cluster } = this.#scope;
    for (const pod of [...cluster.all('Pod'), ...cluster.remotes.pods()]) {
      if (pod.ports.some((port) => names.includes(portNameKey(port)))) yield pod;
    }
  }

  /** Whether a change to a namespace's Services can change its pods' signatures. */
  dependsOnServices(namespace: string): boolean {
    return this.#podSetsFor(namespace).some((podSet) =>
      attributeSelectorsOf(podSet)
        .flat()
        .some(({ key }) => isServiceKey(key)),
    );
  }

  /** Call when a namespace's labels change, or its last pod is deleted. */
  forget(namespace: string): void {
    this.#byNamespace.delete(namespace);
  }

  /** Frees the selections and port names that no rule set uses. */
  sweep(): void {
    this.#podSets.drain();
    this.#nodeSets.drain();
    this.#portNames.drain();
  }

  #podSetsFor(namespace: string): KeyedPodSet[] {
    let podSets = this.#byNamespace.get(namespace);
    if (!podSets) {
      podSets = [...this.#podSets]
        .filter((podSet) => matchesNamespace(this.#scope.cluster, podSet, namespace))
        .sort((a, b) => (a.key < b.key ? -1 : 1));
      this.#byNamespace.set(namespace, podSets);
    }
    return podSets;
  }
}
