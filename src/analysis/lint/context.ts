/** What every lint looks at, and how it reports. */
import type { FieldPath } from '../../errors/problem.js';
import {
  type Direction,
  DIRECTIONS,
  type NetworkPolicy,
} from '../../model/kinds/network-policy.js';
import type { OrderedPolicy } from '../../model/kinds/ordered-policy.js';
import { hasOwnNetwork, workloadName } from '../../model/kinds/pod.js';
import { remember } from '../../model/multimap.js';
import { serializeRules } from '../../policy/compiler/rule-set.js';
import type { RuleList, Subject } from '../../policy/rules.js';
import type { World } from '../explain/explain.js';
import type { Finding } from './finding.js';

export type Policy = NetworkPolicy | OrderedPolicy;

/** A rule list that is in use. */
export interface Use {
  readonly direction: Direction;
  readonly list: RuleList;
  readonly subjects: Subject[];
}

export interface Scene extends World {
  /** The objects are all that the cluster has, and not those of one repository. */
  readonly isWhole: boolean;
  readonly policies: readonly Policy[];
  readonly uses: readonly Use[];
}

export function sceneOf(world: World, isWhole: boolean): Scene {
  const { cluster } = world;
  const uses = new Map<string, Use>();
  for (const subject of [
    ...[...cluster.all('Pod')].filter(hasOwnNetwork),
    ...cluster.all('Node'),
  ]) {
    for (const direction of DIRECTIONS) {
      const list = world.lower(subject, direction);
      if (!list) continue;
      const key = direction + serializeRules(list);
      remember(uses, key, () => ({ direction, list, subjects: [] })).subjects.push(subject);
    }
  }
  const policies = [...cluster.orderedPolicies(), ...cluster.all('NetworkPolicy')];
  return { ...world, isWhole, policies, uses: [...uses.values()] };
}

/** `field` is under `spec`. */
export function warning(
  code: Finding['code'],
  { origin }: Policy,
  field: FieldPath,
  message: string,
): Finding {
  return { severity: 'warning', code, ...origin.locate(['spec', ...field]), message };
}

export function nameSubjects(subjects: readonly Subject[]): string {
  const [first = '', ...more] = new Set(
    subjects.map((each) => (each.kind === 'Pod' ? workloadName(each) : `node ${each.name}`)),
  );
  return more.length > 0 ? `${first} and ${more.length} more` : first;
}
