/** The entry point of the worker thread that jobs.ts starts. */
import { parentPort, workerData } from 'node:worker_threads';

import { compile } from './compile.js';
import type { Job } from './jobs.js';

const job = workerData as Job;
if ('input' in job) {
  parentPort?.postMessage(compile(job.input));
} else if ('group' in job) {
  const { readGroup } = await import('./groups/read.js');
  parentPort?.postMessage(readGroup(job.group));
} else {
  const { readCountryFiles } = await import('./formats/country-files.js');
  parentPort?.postMessage(readCountryFiles(job.files));
}
