/** Finds the terms that match a pod or node, without testing every selector. */
import { isServiceKey, PREFIXES } from '../../model/attributes.js';
import type { Node } from '../../model/kinds/namespace-node.js';
import {
  attributeSelectorsOf,
  type NodeSet,
  type PodSet,
} from '../../model/kinds/ordered-policy.js';
import type { Pod } from '../../model/kinds/pod.js';
import { getOrCreate } from '../../model/multimap.js';
import type { Labels } from '../../model/schema/fields.js';
import { type Selector, selects } from '../../model/selector.js';
import { matchesNamespace, matchesPod, type Scope } from '../pod-sets.js';
import type { Term } from './terms.js';

/** Files each entry under the values of one label that its selector requires, if there is one. */
class LabelIndex<Entry> {
  readonly #byLabel = new Map<string, Entry[]>();
  readonly #rest: Entry[] = [];

  add(selector: Selector, entry: Entry): void {
    const { key, values } = selector.find(({ operator }) => operator === 'In') ?? {};
    if (!values) this.#rest.push(entry);
    for (const value of values ?? [])
      getOrCreate(this.#byLabel, `${key ?? ''}=${value}`, () => []).push(entry);
  }

  /** The entries whose selectors may match. */
  candidates(labels: Labels): readonly Entry[] {
    if (this.#byLabel.size === 0) return this.#rest;
    const filed = [...labels].flatMap(([key, value]) => this.#byLabel.get(`${key}=${value}`) ?? []);
    return filed.concat(this.#rest);
  }
}

type Entry<Set> = readonly [set: Set, term: Term];

/** The pod sets that can match in one namespace. */
interface InNamespace {
  readonly entries: LabelIndex<Entry<PodSet>>;
  readonly isEmpty: boolean;
  readonly usesServices: boolean;
}

const NOTHING: InNamespace = { entries: new LabelIndex(), isEmpty: true, usesServices: false };

/** The part of a pod set that tests the pod's own labels. */
function labelSelectorOf(set: PodSet): Selector {
  if (set.type === 'pods') return set.pods;
  return set.workloads
    .filter(({ key }) => key.startsWith(PREFIXES.label))
    .map((each) => ({ ...each, key: each.key.slice(PREFIXES.label.length) }));
}

export class TermIndex {
  readonly #scope: Scope;
  readonly #nodeSets: Entry<NodeSet>[] = [];
  /** The pod sets that name their namespace, and the others. */
  readonly #named = new Map<string, Entry<PodSet>[]>();
  #unnamed: LabelIndex<Entry<PodSet>> | undefined;
  readonly #byNamespace = new Map<string, InNamespace>();

  constructor(scope: Scope, terms: Iterable<Term>) {
    this.#scope = scope;
    for (const term of terms) {
      for (const set of term.selections) {
        if (set.type === 'nodes') {
          this.#nodeSets.push([set, term]);
          continue;
        }
        const where = set.type === 'pods' ? set.namespaces : [];
        if (typeof where === 'string') getOrCreate(this.#named, where, () => []).push([set, term]);
        else (this.#unnamed ??= new LabelIndex()).add(where, [set, term]);
      }
    }
  }

  termsOf(member: Pod | Node): Term[] {
    const entries =
      member.kind === 'Node'
        ? this.#nodeSets.filter(([set]) => selects(set.nodes, member.labels))
        : this.#in(member.namespace)
            .entries.candidates(member.labels)
            .filter(([set]) => matchesPod(this.#scope, set, member));
    return entries.map(([, term]) => term);
  }

  /** The pods and nodes that match any term. */
  *members(): Generator<Pod | Node> {
    const { cluster } = this.#scope;
    const matches = (member: Pod | Node): boolean => this.termsOf(member).length > 0;
    if (this.#nodeSets.length > 0) yield* [...cluster.all('Node')].filter(matches);
    for (const source of [cluster, cluster.remotes]) {
      for (const name of this.#unnamed ? source.namespaces() : this.#named.keys())
        if (!this.#in(name).isEmpty) yield* [...source.podsIn(name)].filter(matches);
    }
  }

  /** Whether a change to a namespace's Services can change which terms its pods match. */
  dependsOnServices(namespace: string): boolean {
    return this.#in(namespace).usesServices;
  }

  /** Call when a namespace's labels change, or its last pod is deleted. */
  forget(namespace: string): void {
    this.#byNamespace.delete(namespace);
  }

  #in(namespace: string): InNamespace {
    return getOrCreate(this.#byNamespace, namespace, () => {
      const { cluster } = this.#scope;
      const all = (this.#unnamed?.candidates(cluster.labelsOf(namespace)) ?? [])
        .filter(([set]) => matchesNamespace(cluster, set, namespace))
        .concat(this.#named.get(namespace) ?? []);
      if (all.length === 0) return NOTHING;
      const entries = new LabelIndex<Entry<PodSet>>();
      for (const entry of all) entries.add(labelSelectorOf(entry[0]), entry);
      const usesServices = all.some(([set]) =>
        attributeSelectorsOf(set).some((each) => each.some(({ key }) => isServiceKey(key))),
      );
      return { entries, isEmpty: false, usesServices };
    });
  }
}
