/** One line on a terminal that says what long work is doing. It needs no timer, so busy loops can draw it. */
import { printable } from '../../errors/problem.js';
import { isScreen } from './colour.js';

const QUIET_MS = 500;
const FRAME_MS = 100;
const ERASE = '\r\x1b[K';

let drawnAt: number | undefined;

/** Draws nothing while the command is young. `isSlow` says that what comes next is known to take long. */
export function showProgress(text: string, isSlow = false): void {
  const now = performance.now();
  if (!isScreen(process.stderr)) return;
  if (!isSlow && now < (drawnAt === undefined ? QUIET_MS : drawnAt + FRAME_MS)) return;
  drawnAt = now;
  const width = (process.stderr.columns || 80) - 1;
  process.stderr.write(ERASE + `${printable(text)} ...`.slice(0, width));
}

/** Before anything else is written. */
export function clearProgress(): void {
  if (drawnAt !== undefined) process.stderr.write(ERASE);
  drawnAt = undefined;
}
