// Runs a parser in a thread with a small heap. The thread fails if the parser needs more.
import { once } from 'node:events';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';

/** Resolves each input to 'read' or 'refused'. Anything but a ListError rejects. */
export function withSmallHeap(t, module, name, megabytes) {
  const worker = new Worker(new URL(import.meta.url), {
    workerData: { module: new URL(`../../../dist/${module}`, import.meta.url).href, name },
    resourceLimits: { maxOldGenerationSizeMb: megabytes },
    execArgv: [],
  });
  t.teardown(() => worker.terminate());
  return async (input) => {
    worker.postMessage(input);
    return (await once(worker, 'message'))[0];
  };
}

if (!isMainThread && workerData?.module) {
  const { ListError } = await import('../../../dist/geo/formats/unpack.js');
  const parse = (await import(workerData.module))[workerData.name];
  parentPort.on('message', (input) => {
    try {
      parse(input);
      parentPort.postMessage('read');
    } catch (error) {
      if (!(error instanceof ListError)) throw error;
      parentPort.postMessage('refused');
    }
  });
}
