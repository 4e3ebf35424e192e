/** A diff as a comment on a pull request. */
import type { Diff } from '../../analysis/reachability/matrix.js';
import { formatProblem, printable, type Problem } from '../../errors/problem.js';
import { changesIn, describeGeoChanges, notesOnEnds, summaryOf } from './matrix-text.js';

/** A GitHub comment holds at most 65,536 characters. */
const MAX_TABLE_LENGTH = 60_000;
const MAX_WARNINGS = 10;

/** In a code span a name cannot become a link or a mention, but `|` still ends a table cell. */
function code(text: string): string {
  const plain = printable(text).replaceAll('|', '\\|');
  const longest = Math.max(0, ...(plain.match(/`+/g) ?? []).map(({ length }) => length));
  const [fence, gap] = ['`'.repeat(longest + 1), longest > 0 ? ' ' : ''];
  // A backslash in the text must not cancel the one that escapes a `|`.
  return fence + gap + plain.replace(/\\(?=\\+\|)/g, '\\u005c') + gap + fence;
}

export function markdownOf(diff: Diff, warnings: readonly Problem[]): string[] {
  const changes = changesIn(diff);
  let length = 0;
  const rows = changes
    .map(({ opens, row }) => `| ${opens ? 'opens' : '**closes**'} | ${row.map(code).join(' | ')} |`)
    .filter((row) => (length += row.length + 1) <= MAX_TABLE_LENGTH);
  const table = [
    '',
    '| Change | From | To | Ports | Rule |',
    '| --- | --- | --- | --- | --- |',
    ...rows,
  ];
  const left = changes.length - rows.length;
  return [
    `**${summaryOf(diff)}**`,
    ...[...describeGeoChanges(diff), ...notesOnEnds(diff)].flatMap((line) => ['', line]),
    ...warnings
      .slice(0, MAX_WARNINGS)
      .flatMap((problem) => ['', `Warning: ${code(formatProblem(problem).slice(0, 300))}`]),
    ...(warnings.length > MAX_WARNINGS
      ? ['', `And ${warnings.length - MAX_WARNINGS} more warnings.`]
      : []),
    ...(rows.length > 0 ? table : []),
    ...(left > 0 ? ['', `${left} more are left out. \`bitfence diff\` lists them all.`] : []),
  ];
}
