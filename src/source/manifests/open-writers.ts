/** Who has a file open for writing, as far as /proc shows: not across containers, nor off Linux. */
import { constants, lstatSync, readdirSync, readlinkSync } from 'node:fs';
import { readdir, realpath } from 'node:fs/promises';
import { setImmediate as pause } from 'node:timers/promises';

/**
 * A host with very many open files must not hold up a change. A limit in time would miss the writer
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
  // A writer is likely to be among the youngest.
  for (const pid of pids.sort((a, b) => b - a)) {
    for (const descriptor of descriptorsOf(pid)) {
      if (isWriting({ pid, descriptor, file })) return { pid, descriptor, file };
      if (--left === 0) return undefined;
    }
    await pause();
  }
  return undefined;
}

/** The link is read and not followed: it may lead to a mount that does not answer. */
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
    // It has ended, or is another user's.
    return [];
  }
}
