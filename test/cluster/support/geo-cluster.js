// A cluster with two controllers, a pod to visit and a list service.
import { until } from '../../support/agent.js';
import { ask } from '../../support/authz.js';
import { ListServer } from '../../support/list-server.js';
import { geo, namespace } from '../../support/objects.js';
import { Cluster, OUTSIDE } from './cluster.js';
import { API, pathOf } from './control-plane.js';
import {
  conditionOn,
  CONTROLLER,
  LONG_LEASE,
  named,
  runPod,
  untilGeoblocking,
  untilLeading,
} from './workloads.js';

export const HOME = 'kyma-system';
export const LIST = '/lists/some-list';
export const CACHE = named('v1', 'ConfigMap', HOME, 'ip-range-list-cache');
export const IP_AUTH = named('apps/v1', 'Deployment', HOME, 'ip-auth');
export const inHome = (spec, name = 'geoblocking') => geo(spec, { namespace: HOME, name });

export async function startGeoCluster(t) {
  const cluster = await Cluster.start(t, { values: null });
  const { plane, nodes } = cluster;
  await plane.apply(namespace(HOME), namespace('istio-system'));
  await cluster.install(
    `geoblocking.namespaces={${HOME}}`,
    'geoblocking.configMaps={my-own-ip-range-list}',
    'extraEnv=[{"name":"BITFENCE_REPORT_SECONDS","value":"2"}]',
  );
  const server = await ListServer.start(t, API.address);
  const startController = (node) => runPod(node, CONTROLLER, LONG_LEASE);
  const controllers = [await startController(nodes[0])];
  const web = await cluster.addPod('web', 1);
  await untilLeading(controllers[0]);
  // With the default Lease duration, the standby checks more often whether it may take over.
  controllers.push(await runPod(nodes[1], CONTROLLER));

  const read = (object) => plane.json('GET', pathOf(object)).catch(() => undefined);
  const visit = (t, ipv4, ipv6) =>
    cluster.check(
      t,
      [ipv4, ipv6].map((expected, family) => [
        expected,
        OUTSIDE[family],
        web.addresses[family],
        'tcp/80',
      ]),
    );
  const enforces = (what, test) => untilGeoblocking(nodes, what, test);
  const enforcesVersion = (version) =>
    enforces(`nodes have ${version}`, (list) =>
      list?.lists.some((each) => each.version === version),
    );

  const untilCondition = (type, reason, object = inHome(), message = undefined) =>
    conditionOn(plane, object, type, reason, message).catch((error) => {
      throw new Error(`${error.message}\n${controllers.map(({ output }) => output.slice(-1500))}`);
    });

  async function reboot(node) {
    await node.agent.stop('SIGTERM');
    await node.exec('detach');
    await node.startAgent({ wait: false });
    await until(`${node.name}'s agent enforces`, async () => {
      node.agent.assertRunning();
      return (await node.get('/readyz?exclude=geoblocking')).status === 200;
    });
  }

  const checkOf = async (address) =>
    (
      await ask(8000, [`x-envoy-external-address: ${address}`], {
        host: nodes[1].addresses[0],
      }).catch(() => ({}))
    ).status;
  const ipAuthIsReady = async () =>
    (await ask(9642, [], { host: nodes[1].addresses[0], path: '/readyz' }).catch(() => ({})))
      .status === 200;

  return {
    plane,
    nodes,
    server,
    controllers,
    startController,
    read,
    visit,
    enforces,
    enforcesVersion,
    untilCondition,
    reboot,
    checkOf,
    ipAuthIsReady,
  };
}
