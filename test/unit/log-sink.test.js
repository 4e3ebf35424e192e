// A child logs numbered lines on request, to sinks that stall, fill up or close.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, readFileSync, writeFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';

import t from 'tap';

import { until } from '../support/agent.js';

t.setTimeout(600_000);

const dist = (name) => JSON.stringify(new URL(`../../dist/daemon/${name}.js`, import.meta.url));
const CHILD = `
  import { stat } from 'node:fs/promises';
  import { createLog } from ${dist('log')};
  import { DaemonMetrics } from ${dist('metrics')};
  const [log, { registry }] = [createLog('info', {}), new DaemonMetrics()];
  let n = 0;
  process.on('message', async ({ lines, size = 100, toStderr, isLast }) => {
    for (const end = n + lines; n < end; n++) {
      if (toStderr) console.error('%s', JSON.stringify({ n, msg: 'é'.repeat(size) }));
      else log.info({ n }, 'é'.repeat(size));
    }
    if (isLast) process.exit();
    await stat('/');
    const { values } = await registry.getSingleMetric('bitfence_log_lines_lost_total').get();
    process.send(values[0].value);
  });
  // tap's runner adds a listener that ends the process on this signal, unless there is another.
  process.on('SIGXFSZ', () => {});
  process.on('SIGTERM', () => process.disconnect());`;

/** `log` resolves to the number of lost lines, once the child's only pool thread has run a job. */
function start(t, stdout, stderr = stdout) {
  const child = spawn(process.execPath, ['--input-type=module', '-e', CHILD], {
    stdio: ['ignore', stdout, stderr, 'ipc'],
    env: { UV_THREADPOOL_SIZE: '1' },
  });
  t.teardown(() => child.kill('SIGKILL'));
  const exited = once(child, 'exit');
  const log = async (order) => {
    child.send(order);
    return (await once(child, 'message'))[0];
  };
  const stop = () => {
    child.kill('SIGTERM');
    return exited;
  };
  return { child, log, stop, exited };
}

/** Throws if any line is not whole. */
const numbersIn = (output) =>
  output
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line).n);

function fifo(t) {
  const path = join(t.testdir(), 'fifo');
  execFileSync('mkfifo', [path]);
  const reader = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  return { reader, writer: openSync(path, 'w') };
}

/** A terminal whose other end stays open and is never read. */
async function terminal(t) {
  const code = 'import os; print(os.ttyname(os.openpty()[1]), flush=True); input()';
  const holder = spawn('python3', ['-c', code]);
  t.teardown(() => holder.kill());
  const [name] = await once(holder.stdout, 'data');
  return openSync(String(name).trim(), constants.O_WRONLY | constants.O_NOCTTY);
}

const SINKS = {
  'a stalled pipe': (t) => fifo(t).writer,
  'a stalled socket': () => 'pipe',
  'a stalled terminal': terminal,
  'a full disk': () => openSync('/dev/full', 'w'),
  'a closed pipe': (t) => {
    const { reader, writer } = fifo(t);
    closeSync(reader);
    return writer;
  },
};

for (const [name, open] of Object.entries(SINKS)) {
  for (const toStderr of [false, true]) {
    t.test(`${name} under ${toStderr ? 'stderr' : 'stdout'} only loses lines`, async (t) => {
      const sink = await open(t);
      const { log, stop } = toStderr ? start(t, 'ignore', sink) : start(t, sink, 'ignore');
      const lost = await log({ lines: 5000, size: 1000, toStderr });
      t.ok(lost > 2500 && lost <= 5000, `${lost} lines are counted, and so are not kept`);
      t.same(await stop(), [0, null]);
    });
  }
}

t.test('when a pipe is read again, each line is whole and in order, or counted', async (t) => {
  const { reader, writer } = fifo(t);
  const { log, stop } = start(t, writer);
  closeSync(writer);
  await log({ lines: 200, size: 7000 });
  const lost = await log({ lines: 200, size: 7000, toStderr: true });
  let output = '';
  const pipe = new Socket({ fd: reader }).setEncoding('utf8').on('data', (s) => (output += s));
  await until('the backlog is written, with no new line', () => output.includes('"n":399'));
  await Promise.all([stop(), once(pipe, 'end')]);
  const numbers = numbersIn(output);
  t.ok(lost > 0);
  t.equal(numbers.length + lost, 400);
  t.ok(numbers.every((n, index) => index === 0 || n > numbers[index - 1]));
});

t.test('an exiting process waits for its last lines to be read', async (t) => {
  const { child } = start(t, 'pipe', 'ignore');
  child.send({ lines: 1000, size: 1000, isLast: true });
  t.equal(numbersIn(await text(child.stdout)).length, 1000);
});

t.test('a line that a full file cut short is finished before the next', async (t) => {
  const path = join(t.testdir(), 'log');
  const { child, log } = start(t, openSync(path, 'a'));
  const limit = (bytes) => execFileSync('prlimit', [`--pid=${child.pid}`, `--fsize=${bytes}:`]);
  await log({ lines: 1 });
  limit(readFileSync(path).length + 20);
  t.equal(await log({ lines: 3 }), 2);
  limit('unlimited');
  await log({ lines: 1, toStderr: true });
  t.same(numbersIn(readFileSync(path, 'utf8')), [0, 1, 4]);
});

t.test("an earlier process's half line does not swallow the first line", async (t) => {
  const path = join(t.testdir(), 'log');
  writeFileSync(path, '{"half');
  await start(t, openSync(path, 'a')).log({ lines: 1 });
  t.match(readFileSync(path, 'utf8'), /^\{"half\n\{"level".*\}\n$/);
});
