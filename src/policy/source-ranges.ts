import type { Pod } from '../model/kinds/pod.js';
import type { Prefix } from '../net/prefix.js';
import { coversPod, type Scope } from './pod-sets.js';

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
