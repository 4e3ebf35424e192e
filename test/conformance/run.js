// "make conformance": runs each upstream case in a process of its own, on whichever cluster is
// free. docs/internals/testing.md#conformance describes the variables.
import { execFile } from 'node:child_process';
import { setMaxListeners } from 'node:events';
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { Cluster } from '../../scripts/cluster/cluster.js';
import { inProject, run, until } from '../../scripts/cluster/programs.js';
import { built, casesOf, SUITES } from './suites.js';

const sample = process.env.SAMPLE === '1';
const enforced = process.env.NO_BITFENCE !== '1';
const only = process.env.ONLY || undefined;
const clusterCount = Number(process.env.CLUSTERS || (sample || only ? 1 : 3));

const interruption = new AbortController();
const { signal } = interruption;
setMaxListeners(0, signal);
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interruption.abort());

const secondsSince = (start) => Math.round((performance.now() - start) / 1000);

/** Like Promise.all, but it leaves nothing running when it throws. */
async function all(promises) {
  const failed = (await Promise.allSettled(promises)).find(({ status }) => status === 'rejected');
  if (failed) throw failed.reason;
}

async function prepare(cluster) {
  await cluster.start();
  await cluster.importImage(built('agnhost.tar'));
  await cluster.kubectl('create', `--filename=${built('crd.yaml')}`);
  // "kubectl wait" fails at once on a CRD that has no conditions yet.
  await until('the CRD is established', () =>
    cluster.kubectl('wait', `--filename=${built('crd.yaml')}`, '--for=condition=Established'),
  );
  if (enforced && !signal.aborted) await cluster.install();
}

function runSuites(cluster, flags) {
  const [program, ...args] = cluster.command(built('suites'), '-test.timeout=15m', ...flags);
  return new Promise((resolve) => {
    // Netpol takes the paths in a kubeconfig as relative to its working directory.
    const options = { cwd: cluster.home, maxBuffer: 1 << 28, signal, killSignal: 'SIGKILL' };
    execFile(program, args, options, (error, stdout, stderr) =>
      resolve({ succeeded: !error, output: stdout + stderr }),
    );
  });
}

/** Takes cases from the suite's queue until it is empty. */
async function work(cluster, { suite, cases, queue, passed, failed }, logs) {
  while (queue.length > 0 && !signal.aborted) {
    const name = queue.shift();
    const started = performance.now();
    const { succeeded, output } = await runSuites(cluster, suite.flags(name, { sample }));
    if (signal.aborted) return;

    const log = join(logs, `${suite.name}-${cases.indexOf(name) + 1}.log`);
    writeFileSync(log, output);
    const good = succeeded && suite.passed(output, name);
    (good ? passed : failed).push(name);
    console.log(`${good ? 'ok    ' : 'FAILED'} ${name} (${secondsSince(started)} s)`);
    if (!good) {
      const reasons = new Set(output.match(/(\[FAILED\]|Expected connection|Error:|--- FAIL).*/g));
      for (const line of [...[...reasons].slice(0, 10), `See ${log}`])
        console.log(`       ${line}`);
    }
  }
}

async function saveAgentLogs(cluster, file) {
  const flags = ['--all-pods', '--all-containers', '--tail=-1', '--timestamps'];
  const logs = await cluster.kubectl('logs', '--namespace=kube-system', 'ds/bitfence', ...flags);
  writeFileSync(file, logs);
}

async function runOnClusters(runs, logs) {
  const clusters = Array.from(
    { length: clusterCount },
    (_, index) => new Cluster(inProject(`build/clusters/conformance-${index + 1}`)),
  );
  // In reverse, because the first cluster enables the cgroup controllers that all of them use.
  const stop = async () => {
    for (const cluster of clusters.toReversed()) await cluster.stop();
  };

  // A killed run leaves its clusters behind.
  await stop();
  try {
    console.log(`Starting ${clusterCount} two-node cluster${clusterCount === 1 ? '' : 's'}`);
    await all(clusters.map(prepare));
    console.log(`Running the suites, after ${secondsSince(0)} s`);
    // One suite at a time. Netpol starts so many pods that an exec can exceed the other suite's 10
    // s probe timeout.
    for (const each of runs) {
      const workers = clusters.flatMap((cluster) =>
        Array.from({ length: each.suite.atOnce }, () => work(cluster, each, logs)),
      );
      await all(workers);
    }
    if (!enforced) return;
    for (const [index, cluster] of clusters.entries())
      await saveAgentLogs(cluster, join(logs, `agents-${index + 1}.log`));
  } finally {
    await stop();
  }
}

async function summarize(runs) {
  console.log(`\n${enforced ? 'With' : 'Without'} bitfence, in ${secondsSince(0)} s:`);
  for (const { suite, cases, passed, failed } of runs) {
    const unrun = cases.length - passed.length - failed.length;
    const counts = `${passed.length} passed, ${failed.length} failed, ${unrun} did not run`;
    console.log(`  ${suite.name}, ${cases.length} of its ${suite.size} cases: ${counts}`);
  }
  if ((await run([built('agnhost'), 'sctp'])).trim() === 'stand-in')
    console.log('  This kernel has no SCTP sockets: SCTP probes were INIT and INIT ACK only.');
}

async function main() {
  if (!Number.isInteger(clusterCount) || clusterCount < 1)
    throw new Error('CLUSTERS must be a whole number, 1 or more.');
  const runs = [];
  for (const suite of SUITES) {
    const cases = await casesOf(suite, { sample, only });
    runs.push({ suite, cases, queue: [...cases], passed: [], failed: [] });
  }
  if (runs.every(({ cases }) => cases.length === 0)) throw new Error(`No case matches ${only}.`);

  const logs = mkdtempSync(join(tmpdir(), 'bitfence-conformance-'));
  chmodSync(logs, 0o755);
  try {
    await runOnClusters(runs, logs);
  } finally {
    await summarize(runs);
  }
  if (runs.some(({ cases, passed }) => passed.length < cases.length))
    throw new Error(`Not every case passed. The logs are in ${logs}.`);
  rmSync(logs, { recursive: true });
}

try {
  await main();
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
