import { constants, type FileHandle, open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';

import { codeOf } from '../../errors/problem.js';
import { decodeManifest } from './encoding.js';
import { FileError } from './file-error.js';
import { MAX_FILE_BYTES, PIPE_TIMEOUT_MS } from './limits.js';

export const STDIN = '-';

const CHUNK_BYTES = 2 ** 16;
const PIPE_POLL_MS = 2;

/** UTF-8, or the UTF-16 that a byte-order mark announces. */
export function decodeText(bytes: Uint8Array): string {
  const mark = Buffer.from(bytes.subarray(0, 2)).toString('hex');
  const encoding = mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8';
  return new TextDecoder(encoding).decode(bytes);
}

export async function readText(file: string): Promise<string> {
  if (file === STDIN) return decodeManifest(await readAll(process.stdin));
  // Without O_NONBLOCK, opening a pipe that has no writer would block for ever.
  const handle = await open(file, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const entry = await handle.stat();
    checkSize(entry.size);
    const bytes = entry.isFile() ? handle.readFile() : readAll(chunksOf(handle, entry.isFIFO()));
    return decodeManifest(await bytes);
  } finally {
    await handle.close();
  }
}

function checkSize(bytes: number): void {
  if (bytes > MAX_FILE_BYTES)
    throw new FileError(`is larger than ${MAX_FILE_BYTES / 2 ** 20} MiB: split it`);
}

async function readAll(stream: AsyncIterable<Buffer>): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream) {
    checkSize((size += chunk.length));
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Reading a pipe gives 0 bytes while it has no writer, and EAGAIN while its writer is idle. */
async function* chunksOf(handle: FileHandle, isPipe: boolean): AsyncGenerator<Buffer> {
  const buffer = Buffer.alloc(CHUNK_BYTES);
  const deadline = performance.now() + PIPE_TIMEOUT_MS;
  for (let awaitsWriter = isPipe; ;) {
    // Check before the read: a writer may open the pipe while the read's result is queued.
    const isOverdue = performance.now() > deadline;
    const read = await handle.read(buffer, 0, CHUNK_BYTES, null).catch((error: unknown) => {
      if (codeOf(error) !== 'EAGAIN') throw error;
    });
    if (read?.bytesRead !== 0) awaitsWriter = false;
    else if (!awaitsWriter) return;
    else if (isOverdue)
      throw new FileError(`is a pipe that has had no writer for ${PIPE_TIMEOUT_MS / 1000} s`);

    if (read?.bytesRead) yield Buffer.from(buffer.subarray(0, read.bytesRead));
    else await sleep(PIPE_POLL_MS);
  }
}
