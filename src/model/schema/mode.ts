/** What a policy's metadata says of how it applies. */
import { quote } from '../../errors/problem.js';
import { isRecord } from '../../source/object.js';
import type { PolicyWarning } from './issues.js';

export const MODE_ANNOTATION = 'bitfence.dev/mode';

/** The API server does not validate annotations, so a typo must leave the policy enforced. */
export function modeOf({ annotations }: Readonly<Record<string, unknown>>): {
  audited: boolean;
  warnings: PolicyWarning[];
} {
  const given = (isRecord(annotations) ? annotations[MODE_ANNOTATION] : undefined) ?? 'Enforce';
  const mode = typeof given === 'string' ? given.toLowerCase() : '';
  if (mode === 'audit' || mode === 'enforce') return { audited: mode === 'audit', warnings: [] };
  const message = `${quote(given)} is neither Enforce nor Audit, so the policy is enforced`;
  const path = ['metadata', 'annotations', MODE_ANNOTATION];
  return { audited: false, warnings: [{ path, message }] };
}

/** For cluster-scoped kinds. */
export function scopeWarnings({ namespace }: { readonly namespace: string }): PolicyWarning[] {
  const message = 'is ignored: the policy applies in every namespace that its subject selects';
  return namespace === 'default' ? [] : [{ path: ['metadata', 'namespace'], message }];
}
