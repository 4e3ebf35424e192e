/** Parses in a worker thread, so that verdicts and policy changes do not wait for a long list. */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

import type { Compiled, CompileError, CompileInput } from './compile.js';
import type { DatabaseFile } from './formats/country-files.js';
import type { CountryTable } from './formats/country-rows.js';
import type { GroupInput, ParsedGroup } from './groups/read.js';

export type Job =
  | { readonly input: CompileInput }
  | { readonly group: GroupInput }
  | { readonly files: readonly DatabaseFile[] };

export function compileInWorker(
  input: CompileInput,
  signal: AbortSignal,
): Promise<Compiled | CompileError> {
  return run({ input }, signal);
}

export function readGroupInWorker(
  group: GroupInput,
  signal: AbortSignal,
): Promise<ParsedGroup | CompileError> {
  return run({ group }, signal);
}

export function readCountriesInWorker(
  files: readonly DatabaseFile[],
  signal: AbortSignal,
): Promise<CountryTable> {
  return run({ files }, signal);
}

/** Starts a worker for each job, so that the parser's memory is freed when the job ends. */
async function run<Result>(job: Job, signal: AbortSignal): Promise<Result> {
  // A worker rejects some flags that a library's caller may have, such as --input-type.
  const worker = new Worker(new URL('worker.js', import.meta.url), {
    workerData: job,
    execArgv: [],
  });
  try {
    return (await once(worker, 'message', { signal }))[0] as Result;
  } finally {
    void worker.terminate();
  }
}
