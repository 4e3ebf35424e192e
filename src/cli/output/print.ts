import { formatProblem, printable, type Problem } from '../../errors/problem.js';
import type { OutputOptions } from '../flags/common.js';
import { highlight, type Highlights } from './colour.js';
import { clearProgress } from './progress.js';

export type Cell = string | number;

/** Prints `data` for `-o json`, and otherwise `lines`. */
export function print(
  options: OutputOptions,
  data: unknown,
  lines: () => readonly string[],
  highlights: Highlights = [],
): void {
  clearProgress();
  if (options.output === 'json') process.stdout.write(`${JSON.stringify(data, null, 2)}\n`);
  else printLines(lines(), highlights);
}

export function printLines(lines: readonly string[], highlights: Highlights = []): void {
  clearProgress();
  const shown = lines.map((line) => `${highlight(process.stdout, printable(line), highlights)}\n`);
  process.stdout.write(shown.join(''));
}

export function warn(problems: readonly Problem[]): void {
  if (problems.length > 0) clearProgress();
  for (const problem of problems) console.error(`bitfence: warning: ${formatProblem(problem)}`);
}

/** Aligns the columns. Columns of numbers are right-aligned. */
export function table(rows: readonly (readonly Cell[])[]): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, column) => {
      widths[column] = Math.max(widths[column] ?? 0, String(cell).length);
    });
  }
  const isNumeric = widths.map((_, column) => rows.some((row) => typeof row[column] === 'number'));
  return rows.map((row) =>
    row
      .map((cell, column) =>
        String(cell)[isNumeric[column] ? 'padStart' : 'padEnd'](widths[column] ?? 0),
      )
      .join('  ')
      .trimEnd(),
  );
}

export function indent(lines: readonly string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}
