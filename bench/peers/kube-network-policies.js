// kube-network-policies, as go.mod pins it, on a node of its own.
import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';

import { until } from '../../test/support/agent.js';
import { API, CA_FILE } from '../../test/cluster/support/control-plane.js';
import { Daemon, tool } from '../../test/cluster/support/daemon.js';
import { NODE } from '../../test/support/objects.js';
import { on, runOn, SERVER } from '../nodes.js';

/** Its node's name. */
export const KNP = 'knp';

const PROGRAM = tool('kube-network-policies');
/** It accepts no kubeconfig, only a ServiceAccount. This path is on the private /run. */
const ACCOUNT = '/run/secrets/kubernetes.io/serviceaccount';
const QUEUES = '/proc/net/netfilter/nfnetlink_queue';

/** Why it cannot run here, if it cannot. Its node must exist. */
export function obstacle() {
  if (!existsSync(PROGRAM)) return 'kube-network-policies is not built: run "make bench"';
  try {
    runOn(KNP, ['nft', '--check', 'table inet trial { chain trial { queue num 1; }; }']);
  } catch (error) {
    if (!error.stderr?.includes('No such file or directory')) throw error;
    return 'kube-network-policies needs the "queue" statement of nftables (CONFIG_NFT_QUEUE), which this kernel lacks';
  }
}

/** How many packets the kernel has queued to it. Undefined until it listens. */
export function packetsQueued() {
  // The file is there only once the kernel has loaded its module.
  const table = runOn(KNP, ['sh', '-c', `test ! -e ${QUEUES} || cat ${QUEUES}`]);
  const columns = table.trim().split(/\s+/);
  return columns.length > 1 ? Number(columns[7]) : undefined;
}

/** Returns once it enforces. Unlike in its own manifest, per-packet logging is off. */
export async function startKnp(api) {
  api.connect(KNP);
  mkdirSync(ACCOUNT, { recursive: true });
  writeFileSync(`${ACCOUNT}/token`, api.token);
  cpSync(CA_FILE, `${ACCOUNT}/ca.crt`);
  const daemon = new Daemon(
    on(
      KNP,
      'env',
      '-i',
      `KUBERNETES_SERVICE_HOST=${API.address}`,
      `KUBERNETES_SERVICE_PORT=${API.port}`,
      PROGRAM,
      `--hostname-override=${NODE}`,
      '--metrics-bind-address=127.0.0.1:9080',
      // v0.8.0 ignores this flag, but finds no runtime's socket on the private /run.
      '--disable-nri',
    ),
  );
  await until('kube-network-policies enforces', () => {
    daemon.assertRunning();
    return packetsQueued() !== undefined && runOn(KNP, ['nft', 'list ruleset']).includes(SERVER[0]);
  });
  return daemon;
}
