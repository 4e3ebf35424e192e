import type { Pod } from '../model/kinds/pod.js';
import type { Address } from '../net/address.js';
import { contains, type Prefix } from '../net/prefix.js';
import { coversPod, membersOfSet, type Scope } from './pod-sets.js';

/** The ranges from which AccessPolicies let a pod send, besides its own addresses. */
export function sourceRangesOf(scope: Scope, pod: Pod): Prefix[] {
  return scope.cluster
    .orderedPolicies()
    .flatMap(({ subject, sourceRanges }) =>
      sourceRanges && subject.type !== 'nodes' && coversPod(scope, subject, pod)
        ? sourceRanges
        : [],
    );
}

/** The pods whose source ranges contain an address. */
export function podsSendingFrom(scope: Scope, address: Address): Pod[] {
  const pods = scope.cluster
    .orderedPolicies()
    .flatMap(({ subject, sourceRanges }) =>
      subject.type !== 'nodes' && sourceRanges?.some((range) => contains(range, address))
        ? [...membersOfSet(scope, subject)]
        : [],
    );
  return [...new Set(pods)].filter(({ remote }) => !remote);
}
