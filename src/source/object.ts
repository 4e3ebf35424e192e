/** What applies to a Kubernetes object of any kind, before it is validated. */

/** How an object is named, in indexes and to users: `NetworkPolicy shop/db`. */
export function keyOf(object: { kind: string; namespace?: string; name: string }): string {
  return `${object.kind} ${object.namespace === undefined ? '' : `${object.namespace}/`}${object.name}`;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
