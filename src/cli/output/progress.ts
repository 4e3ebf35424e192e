/** A progress line on a terminal. It uses no timer, so synchronous loops can update it. */
import { printable } from '../../errors/problem.js';
import { isScreen } from './colour.js';

const QUIET_MS = 500;
const FRAME_MS = 100;
const ERASE = '\r\x1b[K';

let drawnAt: number | undefined;

/** Draws nothing in the first QUIET_MS, unless `isSlow` says that the next step takes long. */
export function showProgress(text: string, isSlow = false): void {
  const now = performance.now();
  if (!isScreen(process.stderr)) return;
  if (!isSlow && now < (drawnAt === undefined ? QUIET_MS : drawnAt + FRAME_MS)) return;
  drawnAt = now;
  const width = (process.stderr.columns || 80) - 1;
  process.stderr.write(ERASE + `${printable(text)} ...`.slice(0, width));
}

/** Must be called before any other output is written. */
export function clearProgress(): void {
  if (drawnAt !== undefined) process.stderr.write(ERASE);
  drawnAt = undefined;
}
