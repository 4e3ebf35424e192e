// "make cluster" and "make cluster-down".
//
// usage: main.js up|down FOLDER, or main.js load FOLDER IMAGE.tar
import { existsSync } from 'node:fs';
import { join } from 'node:path';

import { cgroupVersion } from './cgroups.js';
import { Cluster } from './cluster.js';
import { findPlugins } from './node.js';
import { attempt, inProject, until } from './programs.js';

const [action, folder, image] = process.argv.slice(2);
const cluster = new Cluster(folder);

async function step(title, work) {
  const started = performance.now();
  process.stdout.write(`${title}... `);
  try {
    await work();
  } finally {
    console.log(`${Math.round((performance.now() - started) / 1000)} s`);
  }
}

/** Runs a client as a user would, and prints the command and its output. */
async function show(line) {
  const [client, ...args] = line.split(' ');
  const result = await attempt([join(cluster.home, 'bin', client), ...args]);
  console.log(`\n$ ${line}\n${(result.stdout + result.stderr).trimEnd()}`);
  return result;
}

const connect = (client, target, seconds = 2) =>
  `kubectl exec -n shop deploy/${client} -- nc -w${seconds} ${target}`;

async function deployShop() {
  const files = ['scripts/cluster/shop.yaml', 'examples/policies.yaml'];
  await cluster.kubectl('apply', ...files.map((file) => `--filename=${inProject(file)}`));
  await cluster.untilRolledOut('shop', 'deploy/web', 'deploy/api', 'deploy/db');
  // Once api reaches db, a failed connection from web can only be due to policy.
  for (const line of [connect('web', 'api 8080'), connect('api', 'db 5432')])
    await until('the Services answer', () => cluster.kubectl(...line.split(' ').slice(1)));
}

async function showVerdicts() {
  console.log('\nThe policies let web reach api, and not db:');
  const allowed = await show(connect('web', 'api 8080', 20));
  const denied = await show(connect('web', 'db 5432'));
  if (!allowed.stdout.includes('hello') || !denied.stderr.includes('timed out'))
    throw new Error('The connections did not go as the policies say.');
}

function showUsage() {
  console.log(`
The cluster is running. To use it from this shell:

  export PATH="${join(cluster.home, 'bin')}:$PATH"
  kubectl get pods --all-namespaces
  bitfence explain --from shop/web --to shop/service/db --port 5432
  kubectl exec -n kube-system ds/bitfence -- bitfence status

"make cluster-down" removes it.`);
}

async function up() {
  if (!findPlugins()) throw new Error('Install the CNI plugins: containernetworking-plugins.');
  if (existsSync(cluster.home)) await step('Removing the earlier cluster', () => cluster.stop());
  try {
    await step(`Starting Kubernetes with two nodes, on cgroup v${cgroupVersion()}`, () =>
      cluster.start(),
    );
    await step('Installing the chart', () => cluster.install());
    await step('Deploying the shop', deployShop);
    await showVerdicts();
  } catch (error) {
    const advice = `The logs are in ${cluster.home}/*/log. "make cluster-down" removes what has started.`;
    throw new Error(`${error.message}\n${advice}`, { cause: error });
  }
  showUsage();
}

async function load() {
  if (!cluster.controlPlane.pid) throw new Error(`No cluster is running in ${cluster.home}.`);
  await cluster.importImage(image);
}

try {
  await { up, load, down: () => cluster.stop() }[action]();
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
