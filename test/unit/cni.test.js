// What the plugin does before it looks at a pod.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

import t from 'tap';

const PLUGIN = fileURLToPath(new URL('../../build/bitfence-cni', import.meta.url));

t.test('the plugin answers bad input with an error of the specification', async (t) => {
  const add = {
    CNI_COMMAND: 'ADD',
    CNI_IFNAME: 'eth0',
    CNI_NETNS: '/nonexistent',
    CNI_ARGS: 'K8S_POD_NAMESPACE=a;K8S_POD_NAME=b',
  };
  const chained = JSON.stringify({ cniVersion: '0.4.0', prevResult: {} });
  for (const [env, input, expected] of [
    [{}, chained, { code: 4, msg: 'CNI_COMMAND is not set' }],
    [{ CNI_COMMAND: 'EAT' }, chained, { code: 4, cniVersion: '0.4.0' }],
    [add, '{\n"a": ', { code: 6, msg: /^line 2 of the configuration/ }],
    [add, '[]', { code: 7, msg: /must come after/ }],
    [
      { ...add, CNI_ARGS: 'K8S_POD_NAMESPACE=a;;K8S_POD_NAME' },
      chained,
      { code: 4, msg: /CNI_ARGS lacks/ },
    ],
    [add, chained, { code: 4, msg: /cannot enter CNI_NETNS/ }],
    [add, '"\\é"', { code: 6, msg: /invalid escape/ }],
    [{ ...add, CNI_IFNAME: 'e'.repeat(16) }, chained, { code: 4, msg: /CNI_IFNAME is longer/ }],
    [add, '{"prevResult": {}, "socket": ""}', { code: 7, msg: /the path is empty/ }],
  ]) {
    const { status, stdout } = spawnSync(PLUGIN, { env, input, encoding: 'utf8' });
    t.match({ status, ...JSON.parse(stdout) }, { status: 1, ...expected });
  }
});

t.test('a uid that is not UTF-8 is refused, and not left out', async (t) => {
  const script = String.raw`CNI_ARGS=$(printf 'K8S_POD_NAMESPACE=a;K8S_POD_NAME=b;K8S_POD_UID=\377') "$0"`;
  const env = { CNI_COMMAND: 'ADD', CNI_IFNAME: 'eth0', CNI_NETNS: '/proc/self/ns/absent' };
  const { stdout } = spawnSync('/bin/sh', ['-c', script, PLUGIN], {
    env,
    input: '{"prevResult": {}}',
  });
  t.match(JSON.parse(stdout), { code: 4, msg: /K8S_POD_UID is not UTF-8/ });
});

t.test('the plugin lists its versions, and never blocks a deletion', async (t) => {
  const run = (command) =>
    spawnSync(PLUGIN, { env: { CNI_COMMAND: command }, input: '', encoding: 'utf8' });
  t.same(JSON.parse(run('VERSION').stdout).supportedVersions, [
    '0.3.0',
    '0.3.1',
    '0.4.0',
    '1.0.0',
    '1.1.0',
  ]);
  t.match(run('DEL'), { status: 0, stdout: /^$/ });
});
