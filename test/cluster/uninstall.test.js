// Uninstalling from a cluster so large that its Nodes are not listed at every poll.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

import { BITFENCE } from '../../dist/demo/agent-process.js';
import { ip } from '../../dist/demo/network.js';
import t from '../support/isolated-tap.js';
import { ScriptedApi } from './support/scripted-api.js';

ip(undefined, 'link set lo up');

const NAMES = Array.from({ length: 5000 }, (_, index) => `node-${index}`);
const [LATE] = NAMES;

const ready = (isReady) => ({
  conditions: [{ type: 'Ready', status: isReady ? 'True' : 'False' }],
});
const podOn = (nodeName, command) => ({
  metadata: { name: nodeName },
  spec: { nodeName, containers: [{ args: [command] }] },
  status: ready(true),
});
const workload = (app) => ({
  metadata: { generation: 1 },
  spec: {
    selector: { matchLabels: { app } },
    template: { spec: { containers: [{ name: 'agent' }] } },
  },
  status: { observedGeneration: 1, desiredNumberScheduled: NAMES.length },
});

/**
 * One node is down in the first list of Nodes, and by default back in all later ones. Its `slowApp`
 * pod has done what it was told only by the fifth poll.
 */
async function uninstall(t, slowApp, { comesBack = true } = {}) {
  const seen = { nodeLists: 0, looks: 0 };
  const api = await ScriptedApi.start(t, ({ path, query, response, list, refuse }) => {
    if (path.endsWith('/nodes')) {
      const isBack = ++seen.nodeLists > 1 && comesBack;
      const nodeOf = (name) => ({
        metadata: { name, uid: name },
        status: ready(isBack || name !== LATE),
      });
      list(NAMES.map(nodeOf), '1');
    } else if (path.endsWith('/pods')) {
      const app = query.labelSelector.replace('app=', '');
      const lags = app === slowApp && ++seen.looks < 5;
      const agentOn = (name) => podOn(name, lags && name === LATE ? 'agent' : 'detach');
      const controllers = lags ? [podOn(LATE, 'controller')] : [];
      list(app === 'agent' ? NAMES.map(agentOn) : controllers, '1');
    } else if (path.includes('/daemonsets/')) response.end(JSON.stringify(workload('agent')));
    else if (path.includes('/deployments/bitfence-controller'))
      response.end(JSON.stringify(workload('controller')));
    else {
      if (path.includes('/leases/')) seen.looksAtLeaseRemoval = seen.looks;
      refuse(404);
    }
    return true;
  });
  const args = [BITFENCE, 'uninstall', '--kubeconfig', api.kubeconfig, '-o', 'json'];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
  return { ...seen, stderr, result: JSON.parse(stdout) };
}

await t.test(
  'a node that comes back meanwhile is waited for, and not reported as down',
  async (t) => {
    const { result } = await uninstall(t, 'agent');
    t.same(result, { nodes: NAMES.length, down: [] });
  },
);

await t.test(
  'a controller on that node is waited for too, before its objects are removed',
  async (t) => {
    const { looksAtLeaseRemoval } = await uninstall(t, 'controller');
    t.equal(looksAtLeaseRemoval, 5);
  },
);

await t.test('an Event that is refused is a warning, which stays out of the JSON', async (t) => {
  const { result, stderr } = await uninstall(t, 'agent', { comesBack: false });
  t.same(result, { nodes: NAMES.length - 1, down: [LATE] });
  t.match(stderr, /cannot record an Event: 404/);
});
