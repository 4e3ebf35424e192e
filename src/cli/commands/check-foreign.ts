/** Warns of Cilium and Calico policies in a cluster, which bitfence does not enforce. */
import type { LintFinding } from '../../analysis/lint/finding.js';
import { messageOf, type Problem } from '../../errors/problem.js';
import { type ApiClient, statusOf } from '../../source/kube/client.js';
import { type ApiObject, list, type Resource } from '../../source/kube/resources.js';
import { isServed } from '../../source/kube/versions.js';

const CILIUM = ['cilium.io/v2'];
/** Two APIs for the same objects. The second may be absent, or may list only one tier. */
const CALICO = ['crd.projectcalico.org/v1', 'projectcalico.org/v3'];

/** For each kind, its resource in each API group that may serve it. */
const FOREIGN_KINDS = (
  [
    ['CiliumNetworkPolicy', 'ciliumnetworkpolicies', CILIUM],
    ['CiliumClusterwideNetworkPolicy', 'ciliumclusterwidenetworkpolicies', CILIUM],
    ['NetworkPolicy', 'networkpolicies', CALICO],
    ['GlobalNetworkPolicy', 'globalnetworkpolicies', CALICO],
  ] as const
).map(([kind, plural, apiVersions]) =>
  apiVersions.map((apiVersion): Resource => ({ kind, apiVersion, plural, isCustom: true })),
);

interface ForeignPolicies {
  readonly findings: readonly LintFinding[];
  /** One warning for each kind that the cluster serves but that could not be listed. */
  readonly unlisted: readonly Problem[];
}

export async function foreignPolicies(client: ApiClient): Promise<ForeignPolicies> {
  const kinds = await Promise.all(FOREIGN_KINDS.map((views) => ofKind(client, views)));
  return {
    findings: kinds.flatMap(({ findings }) => findings),
    unlisted: kinds.flatMap(({ unlisted }) => unlisted),
  };
}

async function ofKind(client: ApiClient, views: readonly Resource[]): Promise<ForeignPolicies> {
  const unlisted: Problem[] = [];
  for (const resource of views) {
    const { kind, apiVersion, plural } = resource;
    const findings: LintFinding[] = [];
    const message = `${kind} of ${apiVersion} is not enforced by bitfence`;
    const take = ({ key }: ApiObject): void => {
      findings.push({ severity: 'warning', code: 'foreign-policy', object: key, message });
    };
    try {
      if (await list(client, resource, take)) return { findings, unlisted: [] };
    } catch (error) {
      // The API server authorizes first, so it answers 403 even for a kind that it lacks.
      const isRefused = statusOf(error) === 403;
      if (isRefused && !(await isServed(client, resource).catch(() => true))) continue;
      const why = isRefused ? 'you may not list them' : messageOf(error);
      unlisted.push({ message: `${plural} of ${apiVersion} are not checked: ${why}` });
    }
  }
  return { findings: [], unlisted };
}
