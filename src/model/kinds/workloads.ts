/** Predicts the pods of Deployments and similar kinds, for the offline commands. */
import { isDeepStrictEqual } from 'node:util';

import { z } from 'zod';

import type { Problem } from '../../errors/problem.js';
import { kindsWith, WORKLOAD_KINDS } from '../../source/kinds.js';
import type { RawObject } from '../../source/manifests/documents.js';
import { isRecord, keyOf } from '../../source/object.js';
import { groupBy } from '../multimap.js';
import { flag, list, metadata, namespaceName, section, textMap } from '../schema/fields.js';
import { problemsIn, REPORT_INPUT } from '../schema/issues.js';
import type { Cluster } from '../store/cluster.js';
import { CRON_SUFFIX, pod, type Pod, workloadName } from './pod.js';

/** A StatefulSet's pods can be selected individually, so each is predicted, up to this many. */
const MAX_ORDINALS = 100;

/** The labels that controllers add to those of the pod template. */
const CONTROLLER_LABEL =
  /^(pod-template-|controller-|job-name$|(apps|batch|statefulset)\.kubernetes\.io\/)/;

const count = z.number().int().min(0).nullish();
const workloadSpec = z.object({
  replicas: count,
  ordinals: section(z.object({ start: count })),
  template: z.object({
    metadata: section(z.object({ labels: textMap() })),
    spec: z.unknown().optional(),
  }),
});
const workloadMetadata = metadata.extend({ ownerReferences: list(z.object({ controller: flag })) });
const workloadSchema = z.object({ metadata: workloadMetadata, spec: workloadSpec });
const cronJobSchema = z
  .object({
    metadata: workloadMetadata,
    spec: z.object({ jobTemplate: z.object({ spec: workloadSpec }) }),
  })
  .transform(({ metadata, spec }) => ({ metadata, spec: spec.jobTemplate.spec }));

const NAMESPACED = new Set([...kindsWith('scope', 'Namespaced'), ...WORKLOAD_KINDS.keys()]);

/** Sets the namespace of an object that has none, as kubectl and Helm do. */
export function withNamespace(raw: RawObject, namespace: string | undefined): RawObject {
  const { kind, metadata: given } = raw.value;
  const isNamespaced = typeof kind === 'string' && (NAMESPACED.has(kind) || hasContainers(raw));
  if (!namespace || !isNamespaced || !isRecord(given) || given.namespace) return raw;
  return { ...raw, value: { ...raw.value, metadata: { ...given, namespace } } };
}

/** Such as `${NAMESPACE}`, which another tool fills in. */
const PLACEHOLDER = /[${<%]/;

/** Reports an invalid namespace name, which a cluster would reject in an object of any kind. */
export function namespaceProblems({ value, origin }: RawObject): Problem[] {
  const { namespace } = isRecord(value.metadata) ? value.metadata : {};
  if (!value.apiVersion || typeof namespace !== 'string' || !namespace) return [];
  if (PLACEHOLDER.test(namespace)) return [];
  const { issues = [] } = namespaceName.safeParse(namespace).error ?? {};
  return issues.map(({ message }) => ({ ...origin.locate(['metadata', 'namespace']), message }));
}

interface WorkloadPods {
  readonly pods: readonly Pod[];
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
}

/** Conflicting definitions are errors. They are common where a base and its overlays are read. */
export function readWorkloads(raws: readonly RawObject[]): WorkloadPods {
  const [problems, warnings]: [Problem[], Problem[]] = [[], []];
  const known = new Map<string, { raw: RawObject; pods: readonly Pod[] }>();
  for (const raw of raws) {
    const { pods = [], ...own } = readWorkload(raw);
    problems.push(...(own.problems ?? []));
    warnings.push(...(own.warnings ?? []));
    if (!pods[0]) continue;
    const name = workloadName(pods[0]);
    const duplicate = known.get(name);
    if (!duplicate) known.set(name, { raw, pods });
    else if (!isDeepStrictEqual(duplicate.pods, pods)) {
      const { file = '', line = 0 } = duplicate.raw.origin.locate([]);
      const message = `${name} is defined differently at ${file}:${line}; if one patches the other, give the output of kustomize build`;
      problems.push({ ...raw.origin.locate(['metadata', 'name']), message });
    }
  }
  return { pods: [...known.values()].flatMap(({ pods }) => pods), problems, warnings };
}

/** Also reads kinds shaped like a Deployment, such as Argo's Rollout. Their errors only warn. */
function readWorkload(raw: RawObject): Partial<WorkloadPods> {
  const { kind, apiVersion, spec } = raw.value;
  if (typeof kind !== 'string') return {};
  if (!WORKLOAD_KINDS.get(kind)?.apiVersion.test(String(apiVersion))) {
    const { pods, problems } = hasContainers(raw) ? readTemplate(raw, kind) : {};
    return { pods, warnings: problems };
  }
  if (isRecord(spec) && (spec.template ?? spec.jobTemplate)) return readTemplate(raw, kind);
  const message = `this ${kind} has no pod template, and is left out; if it is a patch, give the output of kubectl kustomize`;
  return { warnings: [{ ...raw.origin.locate([]), message }] };
}

function hasContainers({ value }: RawObject): boolean {
  const containers = ['spec', 'template', 'spec', 'containers'].reduce<unknown>(
    (outer, field) => (isRecord(outer) ? outer[field] : undefined),
    value,
  );
  return Array.isArray(containers);
}

/** Returns no pods for a workload that another workload controls. */
function readTemplate(raw: RawObject, kind: string): Partial<WorkloadPods> {
  const { metadata: given } = raw.value;
  if (raw.problems.length > 0) return { problems: raw.problems };

  const named = isRecord(given) ? { name: given.generateName, ...given } : given;
  const schema = kind === 'CronJob' ? cronJobSchema : workloadSchema;
  const { data, error } = schema.safeParse({ ...raw.value, metadata: named }, REPORT_INPUT);
  if (!data) return { problems: problemsIn(raw, error) };
  if (data.metadata.ownerReferences.some(({ controller }) => controller)) return {};

  const { name, namespace } = data.metadata;
  const { template } = data.spec;
  const podFields = { metadata: { name, namespace }, spec: template.spec };
  const parsed = pod.safeParse(podFields, REPORT_INPUT);
  if (parsed.data) {
    const basePod = { ...parsed.data, labels: template.metadata.labels };
    return { pods: podsOf(kind, basePod, data.spec) };
  }
  const path = [...(kind === 'CronJob' ? ['spec', 'jobTemplate'] : []), 'spec', 'template'];
  const origin: RawObject['origin'] = { locate: (rest) => raw.origin.locate([...path, ...rest]) };
  return { problems: problemsIn({ ...raw, origin }, parsed.error) };
}

function podsOf(kind: string, basePod: Pod, spec: z.output<typeof workloadSpec>): Pod[] {
  const { name } = basePod;
  // Knative's kind is also named Service, but `service/` means a Kubernetes Service here.
  const own = `${kind === 'Service' ? 'ksvc' : kind.toLowerCase()}/${name}`;
  const make = (fields: Partial<Pod>, labels: Record<string, string> = {}): Pod => ({
    ...basePod,
    name: own,
    workload: own,
    unscheduled: true,
    labels: new Map([...basePod.labels, ...Object.entries(labels)]),
    ...fields,
  });

  if (kind === 'Job' || kind === 'CronJob') {
    const job = kind === 'Job' ? name : name + CRON_SUFFIX;
    return [
      make({ workload: `job/${job}` }, { 'job-name': job, 'batch.kubernetes.io/job-name': job }),
    ];
  }
  if (kind !== 'StatefulSet') return [make({})];
  const length = Math.min(Math.max(spec.replicas ?? 1, 1), MAX_ORDINALS);
  return Array.from({ length }, (_, index) => {
    const ordinal = String((spec.ordinals.start ?? 0) + index);
    return make(
      { name: `${name}-${ordinal}` },
      {
        'statefulset.kubernetes.io/pod-name': `${name}-${ordinal}`,
        'apps.kubernetes.io/pod-index': ordinal,
      },
    );
  });
}

/**
 * Adds the predicted pods of the workloads that have no pods. With `rollOut`, existing pods are
 * also updated to match their templates, and keep their nodes and addresses.
 */
export function addUnscheduledPods(
  cluster: Cluster,
  unscheduled: readonly Pod[],
  rollOut = false,
): void {
  const running = [...cluster.all('Pod')].filter(
    (each) => !each.finished && each.workload !== undefined,
  );
  const present = groupBy(running, workloadName);
  const rolled = new Set<string>();
  for (const next of unscheduled) {
    const name = workloadName(next);
    const pods = present.get(name) ?? [];
    const isNewOrdinal = rollOut && next.workload?.startsWith('statefulset/');
    if (pods.length === 0 || (isNewOrdinal && !cluster.get(keyOf(next))))
      cluster.put(keyOf(next), next);
    if (rollOut && !rolled.has(name))
      for (const each of pods) cluster.put(keyOf(each), rolledOut(each, next));
    rolled.add(name);
  }
}

function rolledOut(running: Pod, template: Pod): Pod {
  const { ports, hostPorts, serviceAccount, images, initImages, hostNetwork } = template;
  const added = [...running.labels].filter(([key]) => CONTROLLER_LABEL.test(key));
  const labels = new Map([...template.labels, ...added]);
  return { ...running, labels, ports, hostPorts, serviceAccount, images, initImages, hostNetwork };
}
