// Loaded into the agent: at SIGUSR2, it prints its CPU time and the map rows that it has written.
import { isMainThread } from 'node:worker_threads';

import { BpfMap } from '../dist/dataplane/bpf/map.js';

let writes = 0;
for (const name of ['set', 'delete']) {
  const plain = BpfMap.prototype[name];
  BpfMap.prototype[name] = function (rows, ...rest) {
    writes += rows.length;
    return plain.call(this, rows, ...rest);
  };
}

if (isMainThread) {
  process.on('SIGUSR2', () => {
    const { user, system } = process.cpuUsage();
    console.log(`cost ${JSON.stringify({ ms: (user + system) / 1000, writes })}`);
  });
}
