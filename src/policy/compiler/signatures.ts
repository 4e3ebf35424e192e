import type { Node } from '../../model/kinds/namespace-node.js';
import type { NamedPort, Pod } from '../../model/kinds/pod.js';
import type { Scope } from '../pod-sets.js';
import { RefCountedMap } from './ref-counted-map.js';
import { type Matcher, portNameKey } from './rule-set.js';
import { TermIndex } from './term-index.js';
import { partition, type Term } from './terms.js';

/** What the rule sets in use can distinguish about an address. Equal signatures share a class. */
export interface Signature {
  /** The keys of the terms that match the pod or node, in parts. Each part is sorted. */
  readonly parts: readonly (readonly string[])[];
  /** The pod's ports that some rule refers to by name. */
  readonly ports: readonly NamedPort[];
}

/** Tracks the terms and port names that the rule sets in use have, and computes signatures. */
export class Signatures {
  /** As of the last `settle`. */
  index: TermIndex;
  readonly #scope: Scope;
  readonly #terms = new RefCountedMap<Term>();
  readonly #portNames = new RefCountedMap<string>();

  constructor(scope: Scope) {
    this.#scope = scope;
    this.index = new TermIndex(scope, []);
  }

  of(pod: Pod | undefined, nodes: readonly Node[]): Signature {
    const terms = new Set<Term>();
    for (const member of pod ? [pod, ...nodes] : nodes) this.index.termsOf(member, terms);
    return {
      parts: partition(terms, ({ key }) => this.#terms.refsOf(key)).map((part) =>
        part.map(({ key }) => key).sort(),
      ),
      ports: (pod?.ports ?? []).filter((port) => this.#portNames.has(portNameKey(port))),
    };
  }

  refMatcher({ terms, portNames }: Matcher, step: 1 | -1): void {
    for (const term of terms) this.#terms.adjust(term.key, term, step);
    for (const name of portNames) this.#portNames.adjust(name, name, step);
  }

  /**
   * Brings the index up to date with the matchers. Returns the pods and nodes whose signatures this
   * may change, which are searched for only if the caller iterates.
   */
  settle(): Iterable<Pod | Node> {
    const [terms, names] = [this.#terms.drain(), this.#portNames.drain()];
    const changed = [...terms.added, ...terms.removed];
    if (changed.length > 0) this.index = new TermIndex(this.#scope, this.#terms);
    return this.#affectedBy(changed, new Set([...names.added, ...names.removed]));
  }

  *#affectedBy(terms: readonly Term[], names: ReadonlySet<string>): Generator<Pod | Node> {
    yield* new TermIndex(this.#scope, terms).members();
    if (names.size === 0) return;
    const { cluster } = this.#scope;
    for (const pod of [...cluster.all('Pod'), ...cluster.remotes.pods()])
      if (pod.ports.some((port) => names.has(portNameKey(port)))) yield pod;
  }
}
