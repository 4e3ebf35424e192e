/** Translates an APIRule's routes to the operations of AuthorizationPolicies. */
import { groupBy } from '../model/multimap.js';
import type { Route } from './kyma.js';

export interface Operation {
  readonly methods?: readonly string[];
  readonly paths: readonly string[];
  readonly notPaths?: readonly string[];
}

/** The path up to its first wildcard, if it has one. */
function stem(path: string): string {
  return path.replace(/[{*].*/, '');
}

function mayOverlap(a: string, b: string): boolean {
  return (
    a === b ||
    (stem(a) !== a && stem(b).startsWith(stem(a))) ||
    (stem(b) !== b && stem(a).startsWith(stem(b)))
  );
}

/** The first matching route wins but Istio's policies are unordered, so exclude earlier paths. */
export function operationsOf(route: Route, earlier: readonly Route[]): Operation[] {
  const { path = '', methods, service } = route;
  const overlapping = earlier.filter(
    (other) =>
      other.path !== undefined &&
      mayOverlap(other.path, path) &&
      other.service?.name === service?.name,
  );
  const methodsByExclusion = groupBy(new Set(methods.length > 0 ? methods : ['']), (method) => {
    const taken = overlapping.filter(
      (other) => other.methods.length === 0 || other.methods.includes(method),
    );
    return JSON.stringify([...new Set(taken.map((other) => other.path))]);
  });
  return [...methodsByExclusion].map(([key, group]) => {
    const notPaths = JSON.parse(key) as string[];
    return {
      methods: methods.length > 0 ? group : undefined,
      paths: [path],
      notPaths: notPaths.length > 0 ? notPaths : undefined,
    };
  });
}
