/** The input that all lint checks share, and helpers for their findings. */
import type { FieldPath } from '../../errors/problem.js';
import {
  type Direction,
  DIRECTIONS,
  type NetworkPolicy,
} from '../../model/kinds/network-policy.js';
import type { OrderedPolicy } from '../../model/kinds/ordered-policy.js';
import { hasOwnNetwork, workloadName } from '../../model/kinds/pod.js';
import { getOrCreate } from '../../model/multimap.js';
import type { Resolver } from '../../policy/resolvers.js';
import { listKey } from '../../policy/rule-keys.js';
import type { RuleList, Subject } from '../../policy/rules.js';
import type { Snapshot } from '../explain/explain.js';
import type { LintFinding } from './finding.js';

export type Policy = NetworkPolicy | OrderedPolicy;

/** A distinct rule list, and the subjects that have it. */
export interface RuleListUse {
  readonly direction: Direction;
  readonly list: RuleList;
  readonly subjects: Subject[];
}

export interface LintOptions {
  /** Whether the objects are those of a whole cluster, rather than of one repository. */
  readonly isWhole: boolean;
  /** As for `agent --dns-resolver`. */
  readonly dnsResolvers?: readonly Resolver[];
}

export interface LintContext extends Snapshot, LintOptions {
  readonly policies: readonly Policy[];
  readonly uses: readonly RuleListUse[];
}

export function lintContextOf(snapshot: Snapshot, options: LintOptions): LintContext {
  const { cluster } = snapshot;
  const uses = new Map<string, RuleListUse>();
  const pods = [...cluster.all('Pod')].filter(hasOwnNetwork);
  for (const subject of [...pods, ...cluster.all('Node')]) {
    for (const direction of DIRECTIONS) {
      const list = snapshot.lower(subject, direction);
      if (!list) continue;
      const key = direction + listKey(list);
      getOrCreate(uses, key, () => ({ direction, list, subjects: [] })).subjects.push(subject);
    }
  }
  const policies = [...cluster.orderedPolicies(), ...cluster.all('NetworkPolicy')];
  return { ...snapshot, ...options, policies, uses: [...uses.values()] };
}

/** `field` is under `spec`. */
export function warning(
  code: LintFinding['code'],
  { origin }: Policy,
  field: FieldPath,
  message: string,
): LintFinding {
  return { severity: 'warning', code, ...origin.locate(['spec', ...field]), message };
}

export function nameSubjects(subjects: readonly Subject[]): string {
  const [first = '', ...more] = new Set(
    subjects.map((each) => (each.kind === 'Pod' ? workloadName(each) : `node ${each.name}`)),
  );
  return more.length > 0 ? `${first} and ${more.length} more` : first;
}
