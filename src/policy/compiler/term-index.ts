/** Finds the terms that match a pod or node, without testing every selector. */
import { isServiceKey, NAMESPACE_KEY, PREFIXES } from '../../model/attributes.js';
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
import { memoize } from '../memoize.js';
import { matchesNamespace, matchesPod, type Scope } from '../pod-sets.js';
import { itemKey } from '../rule-keys.js';
import type { Term } from './terms.js';

/** Files each entry under one label that its selector requires, if there is one. */
class LabelIndex<Entry> {
  /** By key and value. The value is undefined where any will do. */
  readonly #byLabel = new Map<string, Map<string | undefined, Entry[]>>();
  readonly #rest: Entry[] = [];

  add(selector: Selector, entry: Entry): void {
    const required =
      selector.find(({ operator }) => operator === 'In') ??
      selector.find(({ operator }) => operator === 'Exists');
    if (!required) {
      this.#rest.push(entry);
      return;
    }
    const byValue = this.#byLabel.get(required.key) ?? new Map<string | undefined, Entry[]>();
    this.#byLabel.set(required.key, byValue);
    for (const value of required.operator === 'In' ? new Set(required.values) : [undefined])
      getOrCreate(byValue, value, () => []).push(entry);
  }

  /** The entries whose selectors may match. */
  candidates(labels: Labels): readonly Entry[] {
    let found = this.#rest;
    for (const [key, value] of this.#byLabel.size > 0 ? labels : []) {
      const byValue = this.#byLabel.get(key);
      if (byValue) found = found.concat(byValue.get(value) ?? [], byValue.get(undefined) ?? []);
    }
    return found;
  }
}

type Entry<Set> = readonly [set: Set, term: Term];

/** Pod sets that select the same namespaces as `sample`. */
interface Group {
  readonly sample: PodSet;
  readonly entries: LabelIndex<Entry<PodSet>>;
  usesServices: boolean;
}

const groupKey = memoize((set: PodSet) =>
  itemKey(
    set.type === 'pods'
      ? { ...set, pods: [] }
      : { ...set, workloads: set.workloads.filter(({ key }) => key === NAMESPACE_KEY) },
  ),
);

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
  /** The groups that name their namespace, and the others. */
  readonly #named = new Map<string, Group>();
  #unnamed: LabelIndex<Group> | undefined;
  readonly #byNamespace = new Map<string, readonly Group[]>();

  constructor(scope: Scope, terms: Iterable<Term>) {
    this.#scope = scope;
    const groups = new Map<string, Group>();
    for (const term of terms) {
      for (const set of term.selections) {
        if (set.type === 'nodes') {
          this.#nodeSets.push([set, term]);
          continue;
        }
        const group = getOrCreate(groups, groupKey(set), () => this.#addGroup(set));
        group.entries.add(labelSelectorOf(set), [set, term]);
        group.usesServices ||= attributeSelectorsOf(set).some((selector) =>
          selector.some(({ key }) => isServiceKey(key)),
        );
      }
    }
  }

  /** Adds the terms that match the pod or node to `found`. */
  termsOf(member: Pod | Node, found = new Set<Term>()): Set<Term> {
    if (member.kind === 'Node') {
      for (const [set, term] of this.#nodeSets)
        if (selects(set.nodes, member.labels)) found.add(term);
      return found;
    }
    for (const { entries } of this.#groupsIn(member.namespace)) {
      for (const [set, term] of entries.candidates(member.labels))
        if (!found.has(term) && matchesPod(this.#scope, set, member)) found.add(term);
    }
    return found;
  }

  /** The pods and nodes that match any term. */
  *members(): Generator<Pod | Node> {
    const { cluster } = this.#scope;
    const matches = (member: Pod | Node): boolean => this.termsOf(member).size > 0;
    if (this.#nodeSets.length > 0) yield* [...cluster.all('Node')].filter(matches);
    for (const source of [cluster, cluster.remotes]) {
      for (const name of this.#unnamed ? source.namespaces() : this.#named.keys())
        if (this.#groupsIn(name).length > 0) yield* [...source.podsIn(name)].filter(matches);
    }
  }

  /** Whether a change to a namespace's Services can change which terms its pods match. */
  dependsOnServices(namespace: string): boolean {
    return this.#groupsIn(namespace).some(({ usesServices }) => usesServices);
  }

  /** Call when a namespace's labels change, or its last pod is deleted. */
  forget(namespace: string): void {
    this.#byNamespace.delete(namespace);
  }

  #addGroup(sample: PodSet): Group {
    const group: Group = { sample, entries: new LabelIndex(), usesServices: false };
    const where = sample.type === 'pods' ? sample.namespaces : [];
    if (typeof where === 'string') this.#named.set(where, group);
    else (this.#unnamed ??= new LabelIndex()).add(where, group);
    return group;
  }

  #groupsIn(namespace: string): readonly Group[] {
    const { cluster } = this.#scope;
    return getOrCreate(this.#byNamespace, namespace, () =>
      (this.#unnamed?.candidates(cluster.labelsOf(namespace)) ?? [])
        .filter(({ sample }) => matchesNamespace(cluster, sample, namespace))
        .concat(this.#named.get(namespace) ?? []),
    );
  }
}
