import { join } from 'node:path';

import t from 'tap';

import { loadKubeconfig } from '../../dist/source/kube/kubeconfig.js';

const config = (name, user = { token: name }) =>
  JSON.stringify({
    'current-context': name,
    contexts: [{ name, context: { cluster: name, user: 'me' } }],
    clusters: [{ name, cluster: { server: `https://${name}.example.com` } }],
    users: [{ name: 'me', user }],
  });

const folder = t.testdir({
  one: config('one'),
  two: config('two'),
  filed: config('filed', { tokenFile: 'token' }),
  empty: '',
  powershell: Buffer.from(`\ufeff${config('wide')}`, 'utf16le'),
  token: 'from-the-file',
  broken: 'users: [\n  token: secret\n',
});
const inFolder = (name) => join(folder, name);

t.beforeEach(() => {
  delete process.env.KUBECONFIG;
  delete process.env.KUBERNETES_SERVICE_HOST;
  process.env.HOME = folder;
});

t.test('files are merged as kubectl merges them: the first entry with a name wins', async (t) => {
  process.env.KUBECONFIG = ['missing', 'empty', 'one', 'two'].map(inFolder).join(':');
  t.equal((await loadKubeconfig({})).getCurrentCluster().server, 'https://one.example.com');
  const other = await loadKubeconfig({ context: 'two' });
  t.same(
    [other.getCurrentCluster().server, other.getCurrentUser().token],
    ['https://two.example.com', 'one'],
  );
});

t.test("a user's token file is read", async (t) => {
  const options = {};
  await (await loadKubeconfig({ kubeconfig: inFolder('filed') })).applyToHTTPSOptions(options);
  t.equal(options.headers.Authorization, 'Bearer from-the-file');
});

t.test('UTF-16 is read, as PowerShell writes it', async (t) => {
  t.equal((await loadKubeconfig({ kubeconfig: inFolder('powershell') })).currentContext, 'wide');
});

t.test('with no configuration, no server is guessed', (t) =>
  t.rejects(loadKubeconfig({}), /there is no cluster to read/),
);

t.test('a pod uses the address that the kubelet gave it', async (t) => {
  Object.assign(process.env, { KUBERNETES_SERVICE_HOST: 'fd00::1', KUBERNETES_SERVICE_PORT: 6443 });
  t.equal((await loadKubeconfig({})).getCurrentCluster().server, 'https://[fd00::1]:6443');
});

t.test('an error names the file, and shows none of its content', async (t) => {
  await t.rejects(
    loadKubeconfig({ kubeconfig: inFolder('one'), context: 'three' }),
    /one: has no context "three"/,
  );
  await t.rejects(
    loadKubeconfig({ kubeconfig: inFolder('missing') }),
    /missing: is not a usable kubeconfig/,
  );
  const { message } = await loadKubeconfig({ kubeconfig: inFolder('broken') }).catch(
    (error) => error,
  );
  t.match(message, /broken: is not a usable kubeconfig: .*\(3:1\)$/);
  t.notMatch(message, 'secret');
});
