// Whether the agent leaks memory for deleted pods.
import { until } from '../test/support/agent.js';
import { Churn } from '../test/cluster/support/churn.js';

const PODS = 100_000;

async function heapOf({ child, log }) {
  const from = log.length;
  const line = () => log.slice(from).find((text) => text.startsWith('heap '));
  child.kill('SIGUSR2');
  await until('it has measured its heap', line);
  return Number(line().slice(5)) / 2 ** 20;
}

export async function* churn() {
  process.env.NODE_OPTIONS = `--import=${new URL('heap-probe.js', import.meta.url)}`;
  // Whatever is started ends with the benchmark's namespaces.
  const cluster = await Churn.start({ teardown() {} });
  await cluster.run(10_000);
  const before = await heapOf(cluster.agent);
  const began = performance.now();
  await cluster.run(PODS);
  const seconds = (performance.now() - began) / 1000;
  const after = await heapOf(cluster.agent);
  yield {
    measure: 'Heap after 100,000 remote pods have come and gone / before',
    ratio: { value: after / before },
    atMost: 1.1,
    detail: `${after.toFixed(1)} / ${before.toFixed(1)} MiB; ${((2 * PODS) / seconds).toFixed(0)} events a second`,
  };
}
