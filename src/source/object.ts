/** What applies to a Kubernetes object of any kind, before it is validated. */

/** The name of an object in indexes and in messages, such as `NetworkPolicy shop/db`. */
export function keyOf(object: { kind: string; namespace?: string; name: string }): string {
  return `${object.kind} ${object.namespace === undefined ? '' : `${object.namespace}/`}${object.name}`;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
