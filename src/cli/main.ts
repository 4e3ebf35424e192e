import { CommanderError } from 'commander';

import { codeOf, messageOf, printable, UserError } from '../errors/problem.js';
import { clearProgress } from './output/progress.js';
import { program } from './program.js';

function describe(error: unknown): string {
  if (error instanceof UserError) return error.message;
  const { log, stack } = error as { log?: string; stack?: string };
  const detail = codeOf(error) ? [messageOf(error), log] : [stack ?? messageOf(error)];
  return detail.filter(Boolean).join('\n');
}

function fail(error: unknown): void {
  clearProgress();
  for (const line of describe(error).split('\n')) console.error(`bitfence: ${printable(line)}`);
  process.exitCode = 2;
}

// Node exits with 1 on an uncaught exception, but that status is reserved for "denied".
process.on('uncaughtException', (error) => {
  if (codeOf(error) !== 'EPIPE') fail(error);
  process.exit();
});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else fail(error);
}
