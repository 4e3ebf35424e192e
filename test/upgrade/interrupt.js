// Loaded into an agent with --import. It interrupts the migration after the first change to the
// kernel or the pins that no earlier agent was interrupted at. A change is known by its call stack,
// so a new step is covered without a change here.
import { appendFileSync, promises as fs, readFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

import { addon } from '../../dist/dataplane/bpf/addon.js';

const { INTERRUPTED_STEPS: file, INTERRUPT_WITH: how } = process.env;
const CHANGES = [
  [addon(), 'pin', 'mapUpdate', 'mapDelete'],
  [addon(), 'linkCreate', 'linkNetfilter', 'linkUpdate', 'linkDetach'],
  [fs, 'rename', 'rm', 'symlink', 'unlink'],
];

Error.stackTraceLimit = 30;
const done = readFileSync(file, 'utf8').split('\n');
let hasFailed = false;

for (const [owner, ...names] of CHANGES) {
  for (const name of names) {
    const change = owner[name];
    owner[name] = async (...args) => {
      const result = await change(...args);
      // After an await, the stack has the asynchronous callers.
      const frames = new Error().stack.match(/[\w-]+\.js:\d+/g);
      const step = [
        name,
        ...frames.filter((frame) => /^(migration|(service-)?hooks)\.js/.test(frame)),
      ].join(' ');
      if (step === name || done.includes(step) || hasFailed) return result;
      if (how === 'error' && name !== 'mapDelete') return result;
      appendFileSync(file, `${step}\n`);
      if (how !== 'error') process.kill(process.pid, 'SIGKILL');
      hasFailed = true;
      throw new Error('an error from the test');
    };
  }
}
syncBuiltinESMExports();
