// Every command in the README and the manual, in order, on a node and an API server that have
// examples/. The guides need other workloads, so guides.test.js runs those.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';

import { parseAllDocuments } from 'yaml';

import { AgentProcess, BITFENCE } from '../../dist/demo/agent-process.js';
import { ip } from '../../dist/demo/network.js';
import { PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { namespace } from '../support/objects.js';
import { commandsIn, patternOf } from './support/blocks.js';
import { API, ControlPlane } from './support/control-plane.js';
import { Daemon, inProject, tool } from './support/daemon.js';

const HOME = '/run/manual';
/** The commands that cannot run here, each with the test that covers it instead. */
const ELSEWHERE = [
  [/^(make |git clone |sudo SEED=)/, '.ci/run'],
  [/^npx /, 'the test of the tarball'],
  [/^docker /, 'nothing: no base image can be pulled'],
  [/^(helm uninstall|kubectl .* (rollout|wait|exec)) /, 'the life cycle test, which has a kubelet'],
];
const TESTED_APART = ['docs/guides/', 'docs/reference/library.md'];
/** These run first and last, since the other pages need the chart's kinds. */
const [INSTALL, UNINSTALL] = ['docs/operations/install.md', 'docs/operations/upgrade.md'];

const objects = readdirSync(inProject('examples'))
  .flatMap((name) => parseAllDocuments(readFileSync(inProject(`examples/${name}`), 'utf8')))
  .flatMap((document) => document.toJS().items ?? document.toJS());
const pods = objects.filter(({ kind }) => kind === 'Pod');

const lab = new Lab(t, ['198.51.100.7', '192.0.2.9', '10.244.2.10']);
for (const { metadata, spec, status } of pods)
  if (spec.nodeName === 'node-1')
    lab.addPod(
      metadata.name,
      status.podIPs.map(({ ip }) => ip),
    );
ip(undefined, `address add ${API.address}/32 dev lo`);
const plane = await ControlPlane.start();

mkdirSync(`${HOME}/path`, { recursive: true });
for (const name of ['bin', 'deploy']) symlinkSync(inProject(name), `${HOME}/${name}`);
for (const name of ['examples', 'manifests'])
  cpSync(inProject('examples'), `${HOME}/${name}`, { recursive: true });
for (const name of ['helm', 'kubectl']) symlinkSync(tool(name), `${HOME}/path/${name}`);
symlinkSync(BITFENCE, `${HOME}/path/bitfence`);
const env = {
  ...process.env,
  HOME,
  PATH: `${HOME}/path:${process.env.PATH}`,
  KUBECONFIG: plane.kubeconfig,
  BITFENCE_PIN_DIR: PIN_DIR,
};

/** A daemon is stopped once it is ready. */
async function run(command) {
  const line = command.replace(/^sudo /, '');
  const isDaemon = /^\S*bitfence\S* (agent|authz) /.test(line);
  const script = `set -o pipefail; exec 2>&1; ${isDaemon ? 'exec ' : ''}${line}`;
  const own = isDaemon
    ? { BITFENCE_PIN_DIR: `${PIN_DIR}-2`, BITFENCE_ADMIN_LISTEN: '127.0.0.1:9700' }
    : {};
  const child = spawn('bash', ['-c', script], { cwd: HOME, env: { ...env, ...own } });
  child.stdin.end();
  const ended = Promise.all([child.stdout.toArray(), once(child, 'close')]);
  if (isDaemon) {
    const isReady = () =>
      fetch('http://127.0.0.1:9700/readyz').then(
        ({ ok }) => ok,
        () => false,
      );
    await until(`${line} is ready`, async () => child.exitCode !== null || (await isReady()));
    child.kill();
  }
  const [chunks, [status]] = await ended;
  if (isDaemon && / agent /.test(line))
    execFileSync(BITFENCE, ['detach'], { env: { ...env, ...own } });
  return { status, output: Buffer.concat(chunks).toString() };
}

async function testPage(page) {
  const runnable = commandsIn(readFileSync(inProject(page), 'utf8')).filter(({ command }) => {
    if (!command) return false;
    const [, other] = ELSEWHERE.find(([pattern]) => pattern.test(command)) ?? [];
    if (other) t.comment(`${command}: left to ${other}`);
    return !other;
  });
  if (runnable.length === 0) return;
  await t.test(page, async (t) => {
    for (const { command, shown } of runnable) {
      const { status, output } = await run(command);
      // For `explain` and `diff`, exit status 1 is a result, not a failure.
      t.ok(status === 0 || (status === 1 && /bitfence\S* (explain|diff) /.test(command)), command, {
        output,
      });
      if (shown !== undefined) t.match(output.replace(/ +/g, ' '), patternOf(shown));
    }
  });
}

await testPage(INSTALL);

await t.test('the examples are applied', async (t) => {
  const kubectl = (args, input) =>
    execFileSync(tool('kubectl'), args, { env, input, encoding: 'utf8' });
  kubectl(['apply', '--server-side', '-f', inProject('build/tools/crds')]);
  // "kubectl wait" fails at once on a definition that has no conditions yet.
  await until('the kinds are established', async () => {
    const path = '/apis/apiextensions.k8s.io/v1/customresourcedefinitions';
    return (await plane.json('GET', path)).items.every(({ status }) =>
      status.conditions?.some((each) => each.type === 'Established' && each.status === 'True'),
    );
  });
  await plane.apply(
    ...['shop', 'monitoring', 'payments', 'kyma-system'].map((name) => namespace(name)),
  );
  for (const object of objects) {
    // The examples omit fields that an API server requires but bitfence does not read.
    const containers = (object.spec?.containers ?? [{}]).map((own) => ({
      name: 'main',
      image: 'main',
      ...own,
    }));
    const spec = object.kind === 'Pod' ? { ...object.spec, containers } : object.spec;
    kubectl(['apply', '-f', '-'], JSON.stringify({ ...object, spec, status: undefined }));
    if (object.status) await plane.setStatus(object, object.status);
  }
  new Daemon([process.execPath, BITFENCE, 'controller', `--kubeconfig=${plane.kubeconfig}`]);
  await until(
    'the controller has written',
    () =>
      kubectl(['get', 'geoblockings,accesspolicies,addressgroups', '-A']).match(/ Ready /g)
        ?.length === 5,
  );
  const agent = new AgentProcess([
    '-f',
    `${HOME}/examples`,
    '--node',
    'node-1',
    '--pin-dir',
    PIN_DIR,
  ]);
  t.parent.teardown(() => agent.stop());
  await agent.enforcing;

  const matrixOf = async (flags) => (await run(`bitfence matrix ${flags}`)).output;
  t.equal(
    (await matrixOf('-n shop --ruled')).replace(/^API server .*\n/gm, ''),
    await matrixOf('-n shop --ruled -f examples'),
    'the cluster is as its manifests',
  );
  t.match(await run('bitfence check --strict'), { status: 0, output: '13 policies are valid' });
});

const pages = [
  'README.md',
  ...readdirSync(inProject('docs'), { recursive: true }).map((name) => `docs/${name}`),
].filter(
  (page) =>
    page.endsWith('.md') &&
    ![...TESTED_APART, INSTALL, UNINSTALL].some((path) => page.startsWith(path)),
);
for (const page of [...pages, UNINSTALL]) await testPage(page);
