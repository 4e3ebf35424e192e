// The installer, on the folders that CNIs, meshes and distributions create.
import { spawnSync } from 'node:child_process';
import {
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { planChain, writeChain } from '../../dist/agent/cni/chain.js';
import { CniInstaller, removeCni } from '../../dist/agent/cni/install.js';

const OURS = { type: 'bitfence-cni', socket: '/run/example.sock' };
const DROP_IN = { 'pods/bitfence.conf': OURS };
const MESH = { type: 'istio-cni', name: 'istio-cni' };
const SINGLE = { cniVersion: '0.3.1', name: 'pods', type: 'bridge' };
const list = (...plugins) => ({ cniVersion: '1.0.0', name: 'pods', plugins });
const oldList = (...plugins) => ({ ...list(...plugins), cniVersion: '0.3.1' });

function node(t, initial, bin = { ptp: '', bridge: '', multus: '', 'multus-shim': '' }) {
  const root = t.testdir({ conf: {}, bin });
  const [confDir, binDir] = [join(root, 'conf'), join(root, 'bin')];
  const path = (name) => join(confDir, name);
  const write = (name, content) =>
    writeFileSync(path(name), typeof content === 'string' ? content : JSON.stringify(content));
  for (const [name, content] of Object.entries(initial)) write(name, content);
  const gaps = [];
  const installer = (isWanted = true) =>
    new CniInstaller({ confDir, binDir, socket: OURS.socket, isWanted }, (gap) => gaps.push(gap));
  return {
    ...{ confDir, binDir, path, write, gaps, installer },
    files: () =>
      Object.fromEntries(
        readdirSync(confDir, { recursive: true })
          .filter((name) => statSync(path(name)).isFile())
          .sort()
          .map((name) => [name, JSON.parse(readFileSync(path(name)))]),
      ),
    /** Simulates an agent's start. Returns the problem, if any. */
    async install(isWanted) {
      const own = installer(isWanted);
      await own.start();
      await own.commit();
      await own.stop();
      return own.problem;
    },
  };
}

t.test('the plugin joins only the first chain, and its removal restores the chain', async (t) => {
  const before = {
    '10-a.conflist': { ...list({ type: 'ptp', mtu: 1400 }), disableCheck: true },
    '20-b.conflist': list({ type: 'bridge' }),
  };
  const { install, files, confDir, binDir } = node(t, before);
  t.equal(await install(), undefined);
  t.strictSame(files(), {
    ...before,
    '10-a.conflist': { ...list({ type: 'ptp', mtu: 1400 }, OURS), disableCheck: true },
    ...DROP_IN,
  });
  t.equal(spawnSync(join(binDir, 'bitfence-cni'), { env: { CNI_COMMAND: 'DEL' } }).status, 0);
  await install(false);
  t.strictSame(files(), before);
  t.strictSame(readdirSync(confDir).sort(), Object.keys(before));
});

t.test(
  "removal also cleans another plugin's copy of the chain, and keeps others' drop-ins",
  async (t) => {
    const multus = (...plugins) => ({ type: 'multus', delegates: [list(...plugins)] });
    const { install, files, write, confDir, binDir } = node(t, {
      '10-a.conflist': list({ type: 'ptp' }),
    });
    await install();
    write('00-multus.conf', multus({ type: 'ptp' }, OURS));
    write('pods/mesh.conf', MESH);
    await removeCni({ confDir, binDir });
    t.strictSame(files(), {
      '00-multus.conf': multus({ type: 'ptp' }),
      '10-a.conflist': list({ type: 'ptp' }),
      'pods/mesh.conf': MESH,
    });
  },
);

t.test("a folder that is not the runtime's is named, and the chain left alone", async (t) => {
  const before = { '10-a.conflist': list({ type: 'elsewhere' }) };
  const { install, files, binDir } = node(t, before);
  t.match(await install(), { file: binDir, message: /none of the plugins of 10-a.conflist/ });
  t.strictSame(files(), before);
});

t.test('links to paths that only the node has, as in k3s, count as plugins', async (t) => {
  const flannel = [{ type: 'flannel' }, { type: 'portmap' }];
  const { install, files, binDir } = node(t, { '10-flannel.conflist': list(...flannel) }, {});
  for (const { type } of flannel)
    symlinkSync('/var/lib/rancher/k3s/data/0123abcd/bin/cni', join(binDir, type));
  t.equal(await install(), undefined);
  t.strictSame(files()['10-flannel.conflist'], list(...flannel, OURS));
});

t.test('a rewritten chain counts as a gap; a first or a new install does not', async (t) => {
  const chain = list({ type: 'ptp' });
  const { install, installer, files, write, path, gaps } = node(t, { '10-a.conflist': chain });
  for (const isWanted of [true, true, false, true]) await install(isWanted);
  t.strictSame(gaps, []);

  write('10-a.conflist', chain);
  const { mtime: since } = statSync(path('10-a.conflist'));
  t.strictSame(files()['pods/bitfence.conf'], OURS, 'the drop-in outlasts it');
  const running = installer();
  t.teardown(() => running.stop());
  await running.start();
  t.strictSame(gaps, [{ file: path('10-a.conflist'), since, wasUnattended: true }]);

  const reported = new Promise((resolve) => (gaps.push = resolve));
  write('10-a.conflist', chain);
  t.match(await reported, { wasUnattended: false });
  await running.stop();
  t.strictSame(files()['10-a.conflist'], list({ type: 'ptp' }, OURS));
});

t.test('a boot that has emptied the folder counts as a gap', async (t) => {
  const chain = list({ type: 'ptp' });
  const { install, write, path, binDir, gaps } = node(t, { '10-a.conflist': chain });
  await install();
  utimesSync(join(binDir, '.bitfence-cni.loaded'), 1, 1);
  rmSync(path('pods'), { recursive: true });
  write('10-a.conflist', chain);
  await install();
  t.match(gaps, [{ file: path('10-a.conflist'), wasUnattended: true }]);
});

t.test(
  'an agent that cannot run removes the plugin only from a node that has had no agent',
  async (t) => {
    const before = { '10-a.conflist': list({ type: 'ptp' }) };
    const { install, installer, files, confDir, binDir } = node(t, before);
    const fail = async () => {
      const own = installer();
      await own.start();
      await own.withdraw();
      await own.stop();
    };
    const unloaded = installer();
    await unloaded.start();
    await unloaded.stop();
    await fail();
    t.strictSame(files(), before, 'an agent that never loaded its programs does not count');
    await install();
    await fail();
    t.strictSame(files()['10-a.conflist'], list({ type: 'ptp' }, OURS));
    await removeCni({ confDir, binDir });
    await fail();
    t.strictSame(files(), before, 'nor does one from before an uninstall');
  },
);

t.test('a newer file of the primary CNI is not overwritten', async (t) => {
  const { files, path, write } = node(t, { '10-a.conflist': list({ type: 'ptp' }) });
  const chain = await planChain(path('10-a.conflist'), OURS);
  write('10-a.conflist', list({ type: 'ptp', mtu: 1400 }));
  await t.rejects(writeChain(chain), /the file changed/);
  t.strictSame(files(), { '10-a.conflist': list({ type: 'ptp', mtu: 1400 }) });
});

t.test(
  'a single-plugin file gets a chain that sorts before it, and is removed with it',
  async (t) => {
    const before = { '10-a.conf': SINGLE, '20-b.conflist': list({ type: 'ptp' }) };
    const { install, files, path } = node(t, before);
    await install();
    t.strictSame(Object.entries(files())[0], ['10-a-bitfence.conflist', oldList(SINGLE, OURS)]);
    await install(false);
    t.strictSame(files(), before);
    await install();
    rmSync(path('10-a.conf'));
    await install();
    t.strictSame(files(), { '20-b.conflist': list({ type: 'ptp' }, OURS), ...DROP_IN });
  },
);

t.test('what a mesh adds to that chain stays, through an edit and an uninstall', async (t) => {
  const { install, files, write, path } = node(t, { '10-a.conf': SINGLE });
  const wrapper = '10-a-bitfence.conflist';
  await install();
  write(wrapper, oldList(...files()[wrapper].plugins, MESH));
  const { ino } = statSync(path(wrapper));
  await install();
  t.equal(statSync(path(wrapper)).ino, ino);

  const edited = { ...SINGLE, mtu: 1400 };
  write('10-a.conf', edited);
  await install();
  t.strictSame(files()[wrapper], oldList(edited, OURS, MESH));
  await install(false);
  t.strictSame(files(), { '10-a.conflist': oldList(edited, MESH) });
});

t.test('a plugin that comes later is left in its place', async (t) => {
  const { install, path } = node(t, { '10-a.conflist': list({ type: 'ptp' }, OURS, MESH) });
  const { ino } = statSync(path('10-a.conflist'));
  await install();
  t.equal(statSync(path('10-a.conflist')).ino, ino);
});

/** What thin Multus does at each start. Returns what it wrote. */
function startThinMultus({ files, write }) {
  const [, master] = Object.entries(files()).find(
    ([name]) => /^[^/]*\.conf(list)?$/.test(name) && !name.startsWith('00-multus.conf'),
  );
  const own = { cniVersion: '0.3.1', name: 'multus', type: 'multus', delegates: [master] };
  write('00-multus.conf', own);
  return own;
}

t.test('thin Multus never ends up delegating to itself', async (t) => {
  const master = oldList({ type: 'ptp' });
  const own = node(t, { '10-a.conflist': master });
  const first = startThinMultus(own);
  // As an earlier release left it.
  own.write('00-multus-bitfence.conflist', { ...oldList(first, OURS), name: 'multus' });
  for (let restarts = 0; restarts < 3; restarts++) {
    t.equal(await own.install(), undefined);
    t.strictSame(own.files(), {
      '00-multus.conflist': { ...oldList(first, OURS), name: 'multus' },
      '10-a.conflist': master,
      'multus/bitfence.conf': OURS,
    });
    t.strictSame(startThinMultus(own), first);
  }
  await own.install();
  await own.install(false);
  t.strictSame(own.files(), { '00-multus.conf': first, '10-a.conflist': master });
});

t.test('a wrapper to which Multus delegates stays, and follows its source', async (t) => {
  const { install, files, write } = node(t, { '10-a.conf': SINGLE });
  await install();
  const clusterNetwork = '/host/etc/cni/net.d/10-a-bitfence.conflist';
  const thick = { cniVersion: '0.3.1', name: 'multus', type: 'multus-shim', clusterNetwork };
  write('00-multus.conf', thick);
  write('10-a.conf', { ...SINGLE, mtu: 1400 });
  await install();
  t.strictSame(files()['00-multus-bitfence.conflist'].plugins, [thick, OURS]);
  t.strictSame(files()['10-a-bitfence.conflist'], oldList({ ...SINGLE, mtu: 1400 }, OURS));
});

t.test('a list has the highest version that libcni knows, of both fields', async (t) => {
  const { install, files, write } = node(t, {});
  for (const versions of [
    { cniVersions: ['0.4.0', '1.0.0', '1.1.0'] },
    { cniVersions: ['1.0.0', '9.0.0'] },
    { cniVersion: '0.2.0', cniVersions: ['1.0.0'] },
    { cniVersion: '1.0.0', cniVersions: [] },
  ]) {
    write('10-a.conflist', { ...versions, name: 'pods', plugins: [{ type: 'ptp' }] });
    t.equal(await install(), undefined);
    t.strictSame(files()['10-a.conflist'], {
      ...versions,
      name: 'pods',
      plugins: [{ type: 'ptp' }, OURS],
    });
  }
});

t.test("a network's name cannot escape the folder", async (t) => {
  const { install, files, binDir } = node(t, {
    '10-a.conflist': { ...list({ type: 'ptp' }), name: '../bin' },
  });
  await install();
  t.strictSame(Object.keys(files()), ['10-a.conflist']);
  t.notOk(existsSync(join(binDir, 'bitfence.conf')));
});

t.test('a chain that cannot be joined is named, and not touched', async (t) => {
  const { install, path, write } = node(t, {});
  t.match(await install(), { message: /there is no network configuration yet/ });
  const plugins = [{ type: 'ptp' }];
  for (const [text, message] of [
    ['{"cniVersion": "1.0.0", "plu', /JSON/],
    ['{"cniVersion": "1.0.0"}', /plugins: expected a list/],
    [JSON.stringify(list()), /plugins: expected a list/],
    [JSON.stringify({ plugins }), /cniVersion: /],
    [JSON.stringify({ plugins, cniVersion: '0.2.0' }), /cniVersion: /],
    [JSON.stringify({ plugins, cniVersions: ['0.2.0', '9.0.0'] }), /cniVersions: plugins can/],
    [JSON.stringify({ plugins, cniVersions: '1.0.0' }), /cniVersions: expected a list/],
  ]) {
    write('10-a.conflist', text);
    t.match(await install(), { file: path('10-a.conflist'), message });
    t.equal(readFileSync(path('10-a.conflist'), 'utf8'), text);
  }
});
