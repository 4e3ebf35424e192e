/** Warnings about the agent's flags. They are logged, and do not prevent enforcement. */
import { capacityOf, type MapSizes, SIZABLE_MAPS } from '../dataplane/bpf/load.js';
import type { Maps } from '../dataplane/bpf/map.js';
import { type Problem, quote } from '../errors/problem.js';
import type { Cluster } from '../model/store/cluster.js';

export function nodeWarnings(cluster: Cluster, node: string): Problem[] {
  if (cluster.find('Node', node)) return [];
  if (cluster.orderedPolicies().some(({ subject }) => subject.type === 'nodes')) {
    const message = `there is no Node ${quote(node)}, so policies for nodes cannot go by its labels`;
    return [{ field: '--node', message }];
  }
  if (cluster.podsOn(node).size > 0) return [];
  return [{ field: '--node', message: `no Node or Pod mentions ${quote(node)}` }];
}

export function sizeWarnings(maps: Maps, sizes: MapSizes): Problem[] {
  return SIZABLE_MAPS.filter((name) => sizes[name] && sizes[name] !== capacityOf(maps, name)).map(
    (name) => ({
      field: '--map-size',
      message: `the pinned ${maps[name].layout.name} map keeps its ${capacityOf(maps, name)} rows until "bitfence detach"`,
    }),
  );
}
