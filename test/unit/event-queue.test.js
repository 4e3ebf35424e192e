import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { EVENT_LIMITS, EventQueue } from '../../dist/geo/download/event-queue.js';
import { until } from '../support/agent.js';

const LIMITS = {
  ...EVENT_LIMITS,
  queued: 5,
  batch: 2,
  attempts: 3,
  gatherMs: 1,
  retryMs: { first: 1, most: 1 },
};

/** `answer` gives the status for the nth request. */
function queueOf(t, answer, count, limits = {}) {
  const [sent, warnings, stop] = [[], [], new AbortController()];
  const send = async (events) => answer(sent.push(events));
  const queue = new EventQueue(send, (line) => warnings.push(line), { ...LIMITS, ...limits });
  for (let n = 0; n < count; n++) queue.post({ n });
  t.teardown(() => stop.abort());
  const settled = async () => {
    void queue.run(stop.signal);
    await until(
      'each has its fate',
      () => Object.values(queue.counts).reduce((a, b) => a + b) === count,
    );
    return sent.map((events) => events.map(({ n }) => n));
  };
  return { queue, sent, warnings, settled };
}

t.test('events go in batches and in order, and those that do not fit are dropped', async (t) => {
  const { queue, warnings, settled } = queueOf(t, () => 202, 7);
  t.same(await settled(), [[0, 1], [2, 3], [4]]);
  t.match(queue.counts, { sent: 5, overflow: 2 });
  await queue.flush(AbortSignal.abort());
  t.same(warnings, ['dropped events: 1 (overflow)', 'dropped events: 1 (overflow)']);
});

t.test('a batch is retried with the same ids, a limited number of times', async (t) => {
  const { queue, sent, warnings, settled } = queueOf(
    t,
    (n) => (n === 2 ? Promise.reject(new Error('down')) : n < 5 ? 503 : 200),
    3,
  );
  t.same(await settled(), [[0, 1], [0, 1], [0, 1], [2], [2]]);
  t.same(sent[0], sent[2]);
  t.match(queue.counts, { sent: 1, failed: 2 });
  t.same(warnings, ['cannot send events: HTTP 503', 'dropped events: 2 (failed)']);
});

t.test('a batch that the service cannot read is not retried', async (t) => {
  t.same(await queueOf(t, () => 400, 1).settled(), [[0]]);
});

t.test('an event that has waited too long is dropped', async (t) => {
  const { queue, settled } = queueOf(t, () => 200, 2, { lifeMs: 1 });
  await sleep(5);
  t.same([await settled(), queue.counts.expired], [[], 2]);
});
