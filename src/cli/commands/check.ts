import { CODES, type LintFinding } from '../../analysis/lint/finding.js';
import { lint } from '../../analysis/lint/lint.js';
import { formatProblem, type Problem, quote, UserError } from '../../errors/problem.js';
import { suggestion } from '../../errors/suggest.js';
import type { LoadedObjects } from '../../offline/objects.js';
import { requireValid, snapshotOf } from '../../offline/snapshot.js';
import { POLICY_KINDS } from '../../source/kinds.js';
import type { OutputOptions } from '../flags/common.js';
import { loadObjects, settingsOf, type SnapshotFlags } from '../load.js';
import { plural, print, warn } from '../output/print.js';
import { showProgress } from '../output/progress.js';
import { foreignPolicies } from './check-foreign.js';

export interface CheckFlags extends OutputOptions, SnapshotFlags {
  readonly strict?: boolean;
  readonly ignore?: readonly string[];
}

export async function check(flags: CheckFlags): Promise<void> {
  const { ignore = [] } = flags;
  const stray = ignore.find((code) => !CODES.some((known) => known === code));
  if (stray !== undefined)
    throw new UserError(
      `--ignore: ${quote(stray)} is no warning's code${suggestion(stray, CODES)}`,
    );

  const loaded = await loadObjects(flags, true);
  const findings = [...(await findingsIn(loaded, flags)), ...(await foreignIn(loaded))]
    .filter(({ severity, code }) => severity === 'error' || !ignore.includes(code))
    .sort(byPlace);
  const errors = findings.filter(({ severity }) => severity === 'error').length;
  const warnings = findings.length - errors;
  const { cluster } = loaded;
  const policies = POLICY_KINDS.reduce((count, kind) => count + cluster.all(kind).size, 0);

  process.exitCode = errors > 0 ? 2 : flags.strict && warnings > 0 ? 1 : 0;
  print(
    flags,
    { policies, errors, warnings, findings },
    () => [
      ...findings.map((each) => `${each.severity}: ${formatProblem(each)} [${each.code}]`),
      ...(findings.length > 0 ? [''] : []),
      `${plural(errors, 'error')} and ${plural(warnings, 'warning')}; ${policies === 1 ? '1 policy is' : `${policies} policies are`} valid.`,
    ],
    [
      [/^error/g, 'red'],
      [/^warning/g, 'yellow'],
    ],
  );
}

/** Manifests with errors are not linted: what is missing from them would cause false alarms. */
async function findingsIn(loaded: LoadedObjects, flags: CheckFlags): Promise<LintFinding[]> {
  const invalid = (problem: Problem): LintFinding => ({
    severity: 'error',
    code: 'invalid',
    ...problem,
  });
  const warning = (problem: Problem): LintFinding => ({
    severity: 'warning',
    code: 'caveat',
    ...problem,
  });
  const isOnFiles = 'paths' in loaded.origin;
  const errors = loaded.problems.map(invalid);
  if (isOnFiles && errors.length > 0) return [...errors, ...loaded.warnings.map(warning)];

  const usable = isOnFiles ? requireValid(loaded) : loaded;
  try {
    const snapshot = await snapshotOf(usable, settingsOf(flags), { isWithinCluster: true });
    showProgress('Linting');
    return [
      ...errors,
      ...snapshot.warnings.map(warning),
      ...lint(snapshot, { isWhole: !isOnFiles }),
    ];
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return [...errors, ...error.problems.map(invalid)];
  }
}

/** A kind that cannot be listed is no finding, so that `--strict` needs no right to it. */
async function foreignIn({ origin }: LoadedObjects): Promise<readonly LintFinding[]> {
  if ('paths' in origin) return [];
  const { findings, unlisted } = await foreignPolicies(origin.client);
  warn(unlisted);
  return findings;
}

function byPlace(a: LintFinding, b: LintFinding): number {
  const [first, second] = [a.file ?? a.object ?? '', b.file ?? b.object ?? ''];
  return first === second ? (a.line ?? 0) - (b.line ?? 0) : first < second ? -1 : 1;
}
