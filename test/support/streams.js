// Checks streams of datagrams while a test does something to the agent.
import { setTimeout as sleep } from 'node:timers/promises';

import { nft } from './lab.js';

const DATAGRAMS = new URL('datagrams.js', import.meta.url);

let tables = 0;

/** The receiver's kernel counts, so that a busy machine loses none in a socket's buffer. */
export function countArrivals(namespace, port) {
  const table = `inet stream${++tables}`;
  nft(
    `table ${table} { chain arrivals { type filter hook input priority 0; udp dport ${port} counter drop; }; }`,
    namespace,
  );
  return {
    read: () => Number(/packets (\d+)/.exec(nft(`list table ${table}`, namespace))[1]),
    stop: () => nft(`delete table ${table}`, namespace),
  };
}

/**
 * A stream is { name, expected, source, address, port }; one that is translated also has its
 * `receiver` and `targetPort`. All of a stream must arrive, or none of it.
 */
export async function throughout(t, traffic, streams, action) {
  const counters = streams.map(({ address, port, receiver = address, targetPort = port }) =>
    countArrivals(traffic.namespaceOf(receiver), targetPort),
  );
  const each = (name) =>
    Promise.all(streams.map((stream) => traffic.call(stream.source, DATAGRAMS, name, stream)));
  await each('start');
  let sent;
  try {
    await sleep(200);
    await action();
    await sleep(200);
  } finally {
    sent = await each('stop');
  }

  await sleep(200);
  streams.forEach(({ name, expected }, index) => {
    const [share, count] = expected === 'pass' ? ['all', sent[index]] : ['none', 0];
    t.same(
      { isSent: sent[index] > 0, arrived: counters[index].read() },
      { isSent: true, arrived: count },
      `${name}: ${share} of ${sent[index]} arrive`,
    );
    counters[index].stop();
  });
}
