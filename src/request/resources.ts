import { principalsOf } from '../model/kinds/request-policy.js';
import type { Cluster } from '../model/store/cluster.js';
import { oneConfigMap, PODS, type Resource, SERVICES } from '../source/kube/resources.js';

/** What is read from a cluster only while some policy needs it. */
export function resourcesFor(cluster: Cluster, home: string): Resource[] {
  return [...cluster.all('RequestPolicy')].flatMap((policy) => [
    ...(principalsOf(policy).some(({ workloads }) => workloads) ? [PODS, SERVICES] : []),
    ...policy.jwt.providers.flatMap(({ source }) =>
      'configMap' in source ? oneConfigMap(source.namespace ?? home, source.configMap) : [],
    ),
  ]);
}
