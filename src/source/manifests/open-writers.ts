/** Finds a file's writer through /proc. This works only on Linux, and not across containers. */
import { constants, lstatSync, readdirSync, readlinkSync } from 'node:fs';
import { readdir, realpath } from 'node:fs/promises';
import { setImmediate as pause } from 'node:timers/promises';

/**
 * Keeps a host with very many open files from delaying a change. A time limit would miss the writer
 * on a busy host, which is where writers are slowest.
 */
const MAX_DESCRIPTORS = 50_000;

export interface Writer {
  readonly pid: number;
  readonly descriptor: string;
  readonly file: string;
}

export async function findWriter(path: string): Promise<Writer | undefined> {
  const file = await realpath(path);
  const pids = (await readdir('/proc').catch(() => [])).map(Number).filter(Boolean);
  let left = MAX_DESCRIPTORS;
  // The writer is probably one of the newest processes.
  for (const pid of pids.sort((a, b) => b - a)) {
    for (const descriptor of descriptorsOf(pid)) {
      if (isWriting({ pid, descriptor, file })) return { pid, descriptor, file };
      if (--left === 0) return undefined;
    }
    await pause();
  }
  return undefined;
}

/** Does not follow the link, whose target may be on a mount that hangs. */
export function isWriting({ pid, descriptor, file }: Writer): boolean {
  const link = `/proc/${pid}/fd/${descriptor}`;
  try {
    return readlinkSync(link) === file && (lstatSync(link).mode & constants.S_IWUSR) !== 0;
  } catch {
    return false;
  }
}

function descriptorsOf(pid: number): string[] {
  try {
    return readdirSync(`/proc/${pid}/fd`);
  } catch {
    // The process has exited, or belongs to another user.
    return [];
  }
}
