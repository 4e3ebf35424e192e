/** What a policy's metadata says of how it applies. */
import { quote } from '../../errors/problem.js';
import { isRecord } from '../../source/object.js';
import type { Caveat } from './issues.js';

export const MODE_ANNOTATION = 'bitfence.dev/mode';

/** No server checks an annotation, so a slip in it must leave the policy in force. */
export function modeOf({ annotations }: Readonly<Record<string, unknown>>): {
  audited: boolean;
  caveats: Caveat[];
} {
  const given = (isRecord(annotations) ? annotations[MODE_ANNOTATION] : undefined) ?? 'Enforce';
  const mode = typeof given === 'string' ? given.toLowerCase() : '';
  if (mode === 'audit' || mode === 'enforce') return { audited: mode === 'audit', caveats: [] };
  const message = `${quote(given)} is neither Enforce nor Audit, so the policy is enforced`;
  return {
    audited: false,
    caveats: [{ path: ['metadata', 'annotations', MODE_ANNOTATION], message }],
  };
}

/** For a kind that belongs to no namespace. */
export function scopeCaveats({ namespace }: { readonly namespace: string }): Caveat[] {
  const message = 'is ignored: the policy applies in every namespace that its subject selects';
  return namespace === 'default' ? [] : [{ path: ['metadata', 'namespace'], message }];
}
