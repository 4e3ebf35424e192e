import type { Problem } from '../../errors/problem.js';

/** Those of warnings, which `--ignore` takes. Programs depend on them. */
export const CODES = [
  'selects-nothing',
  'unknown-port-name',
  'shadowed-rule',
  'no-dns',
  'or-for-and',
  'ignored-rules',
  'rule-limit',
  'caveat',
  'foreign-policy',
] as const;

export interface LintFinding extends Problem {
  readonly severity: 'error' | 'warning';
  readonly code: (typeof CODES)[number] | 'invalid';
}
