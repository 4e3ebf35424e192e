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

/** All that the rule sets in use can tell about an address of a pod or a node. */
export interface Signature {
  /** The keys of the selections that it is in, in a fixed order. */
  readonly selections: readonly string[];
  /** Those of its ports that a rule names. */
  readonly ports: readonly NamedPort[];
}

type KeyedPodSet = PodSet & { readonly key: string };

/** The questions that the rule sets in use ask about peers, and each pod's answers. */
export class Signatures {
  readonly #scope: Scope;
  readonly #podSets = new RefCountedMap<KeyedPodSet>();
  readonly #nodeSets = new RefCountedMap<NodeSet & { readonly key: string }>();
  readonly #portNames = new RefCountedMap<string>();
  /** The pod sets that reach into a namespace, so that a pod is tested against no others. */
  readonly #byNamespace = new Map<string, KeyedPodSet[]>();

  constructor(scope: Scope) {
    this.#scope = scope;
  }

  of(pod: Pod | undefined, nodes: ReadonlySet<Node>): Signature {
    const ofPod = pod
      ? this.#reaching(pod.namespace).filter((set) => matchesPod(this.#scope, set, pod))
      : [];
    const ofNodes = (nodes.size > 0 ? [...this.#nodeSets] : []).filter((set) =>
      [...nodes].some(({ labels }) => selects(set.nodes, labels)),
    );
    return {
      selections: [...ofPod.map(({ key }) => key), ...ofNodes.map(({ key }) => key).sort()],
      ports: (pod?.ports ?? []).filter((port) => this.#portNames.has(portNameKey(port))),
    };
  }

  /** Starts or stops asking a rule set's questions. Yields those whose signatures that changes. */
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
    return this.#reaching(namespace).some((podSet) =>
      attributeSelectorsOf(podSet)
        .flat()
        .some(({ key }) => isServiceKey(key)),
    );
  }

  /** To be called when a namespace's labels change, or its last pod goes. */
  forget(namespace: string): void {
    this.#byNamespace.delete(namespace);
  }

  /** Frees what is no longer asked. */
  sweep(): void {
    this.#podSets.drain();
    this.#nodeSets.drain();
    this.#portNames.drain();
  }

  #reaching(namespace: string): KeyedPodSet[] {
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
