/**
 * A repository seldom has all the pods that its policies select. Without placeholders for them,
 * removing a rule for another team's namespace would appear to close no connection.
 */
import { NAMESPACE_KEY, PREFIXES } from '../../model/attributes.js';
import { bareNode, NAMESPACE_NAME_LABEL } from '../../model/kinds/namespace-node.js';
import type { PodSet } from '../../model/kinds/ordered-policy.js';
import { pod, type Pod } from '../../model/kinds/pod.js';
import type { ClusterObject } from '../../model/parse-object.js';
import { formatSelector, type Selector, selects } from '../../model/selector.js';
import type { Cluster } from '../../model/store/cluster.js';
import { assumeApiServer } from '../../policy/assumed-api-server.js';
import { subjectOf, writtenRules } from '../../policy/lowering.js';
import { coversPod, isPodSet, membersOfSet, type Scope } from '../../policy/pod-sets.js';
import { peersOf } from '../../policy/rules.js';
import { keyOf } from '../../source/object.js';

const MAX_PLACEHOLDERS = 200;

/** Adds the same placeholders to every version of the cluster. */
export function addPlaceholderPods(scopes: readonly Scope[]): void {
  assumeApiServer(scopes.map(({ cluster }) => cluster));
  const objects = new Map(scopes.flatMap(missingFrom).map((object) => [keyOf(object), object]));
  for (const { cluster } of scopes)
    for (const [key, object] of objects) if (!cluster.get(key)) cluster.put(key, object);
}

function missingFrom(scope: Scope): ClusterObject[] {
  const { cluster } = scope;
  const pods = [...cluster.all('Pod')];
  const sets = [...cluster.orderedPolicies(), ...cluster.all('NetworkPolicy')]
    .flatMap((policy) => [subjectOf(policy), ...writtenRules(policy).flatMap(peersOf)])
    .filter(isPodSet);
  // Pods with addresses were exported from a cluster, so probably no pod is missing.
  const isExport = pods.some(({ addresses }) => addresses.length > 0);
  const isOpenEnded = (set: PodSet): boolean =>
    !isExport &&
    set.type === 'pods' &&
    typeof set.namespaces !== 'string' &&
    selects(set.namespaces, new Map());
  const missing = [...new Map(sets.map((set) => [JSON.stringify(set), set])).values()]
    .filter((set) => isOpenEnded(set) || membersOfSet(scope, set).next().done)
    .slice(0, MAX_PLACEHOLDERS);
  const needsNode = cluster.all('Node').size === 0 && pods.some(({ hostNetwork }) => hostNetwork);
  return [
    ...missing.flatMap((set) => placeholderFor(scope, set)),
    ...(needsNode ? [bareNode('(any node)')] : []),
  ];
}

/** The fewest labels that meet a selector. */
function labelsFor(selector: Selector): Map<string, string> {
  return new Map(
    selector
      .filter(({ operator }) => operator === 'In' || operator === 'Exists')
      .sort((a, b) => a.values.length - b.values.length)
      .map(({ key, values }) => [key, values[0] ?? '']),
  );
}

function placeholderFor(scope: Scope, set: PodSet): ClusterObject[] {
  const [where, which] =
    set.type === 'pods'
      ? [set.namespaces, set.pods]
      : [
          labelsFor(set.workloads).get(NAMESPACE_KEY) ?? [],
          set.workloads.filter(({ key }) => key !== NAMESPACE_KEY),
        ];
  const labels = labelsFor(which);
  const model: Pod = {
    ...pod.parse({ metadata: { name: 'any' } }),
    name: `(${formatSelector(which) || 'any pod'})`,
    placeholder: true,
    labels,
    ...(set.type === 'pods' ? {} : fieldsFor(labels)),
  };
  return namespacesFor(scope.cluster, where).flatMap((namespace) => {
    if (typeof namespace !== 'string') return [namespace, { ...model, namespace: namespace.name }];
    const made = { ...model, namespace };
    // Attributes of Services and of the site cannot be made up.
    return coversPod(scope, set, made) ? [made] : [];
  });
}

function fieldsFor(attributes: ReadonlyMap<string, string>): Partial<Pod> {
  const labels = [...attributes]
    .filter(([key]) => key.startsWith(PREFIXES.label))
    .map(([key, value]) => [key.slice(PREFIXES.label.length), value] as const);
  return {
    labels: new Map(labels),
    serviceAccount: attributes.get('k8s:sa'),
    images: attributes.get('k8s:container-image'),
  };
}

/** The namespaces that the selector names, or else a placeholder namespace that matches it. */
function namespacesFor(
  cluster: Cluster,
  where: string | Selector,
): readonly (string | Extract<ClusterObject, { kind: 'Namespace' }>)[] {
  if (typeof where === 'string') return [where];
  const named = where
    .filter(({ key, operator }) => key === NAMESPACE_NAME_LABEL && operator === 'In')
    .flatMap(({ values }) => values)
    .filter((name) => selects(where, cluster.labelsOf(name)));
  if (named.length > 0) return named;
  const name = `(${formatSelector(where) || 'any namespace'})`;
  const labels = new Map([[NAMESPACE_NAME_LABEL, name], ...labelsFor(where)]);
  return [{ kind: 'Namespace', name, labels }];
}
