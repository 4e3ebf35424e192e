/** How an object is named, in indexes and to users: `NetworkPolicy shop/db`. */
export function keyOf(object: { kind: string; namespace?: string; name: string }): string {
  return `${object.kind} ${object.namespace === undefined ? '' : `${object.namespace}/`}${object.name}`;
}
