// A pod that is replaced again and again. As in a cluster, it runs once the CNI plugin has returned,
// and its status shows its addresses only later.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

import { addPod, ip } from '../../dist/demo/network.js';
import { packagePath } from '../../dist/package.js';
import { until } from '../support/agent.js';
import { CNI_SOCKET } from './agents.js';
import { addBridgedPod } from './bridges.js';
import { localPod, VISITOR_PORT } from './cluster.js';
import { OUTSIDE, PODS } from './network.js';

const PAUSE_MS = 300;
const RETRY_MS = 200;
const { visitor, server } = PODS;

const CHECKS = [0, 1].flatMap((family) => [
  ['pass', visitor[family], server[family], `tcp/${VISITOR_PORT}`],
  ['drop', visitor[family], OUTSIDE[family], `udp/${VISITOR_PORT}`],
  ['drop', OUTSIDE[family], visitor[family], `udp/${VISITOR_PORT}`],
]);

/** Whether the plugin lets the pod start. */
async function add({ metadata: { namespace, name, uid } }) {
  const plugin = spawn(packagePath('build/bitfence-cni'), {
    env: {
      CNI_COMMAND: 'ADD',
      CNI_IFNAME: 'eth0',
      CNI_NETNS: `/run/netns/${name}`,
      CNI_ARGS: `K8S_POD_NAMESPACE=${namespace};K8S_POD_NAME=${name};K8S_POD_UID=${uid}`,
    },
  });
  const ips = visitor.map((each) => ({ address: `${each}/${each.includes(':') ? 128 : 32}` }));
  plugin.stdin.end(
    JSON.stringify({ cniVersion: '1.0.0', socket: CNI_SOCKET, prevResult: { ips } }),
  );
  const [answer, [status]] = await Promise.all([text(plugin.stdout), once(plugin, 'close')]);
  // Code 11 asks the runtime to try again, as the plugin does while there is no agent.
  if (status !== 0 && JSON.parse(answer).code !== 11) throw new Error(`the plugin said ${answer}`);
  return status === 0;
}

export class Visitors {
  done = { podsStarted: 0, cniRetries: 0 };
  /** The checks that had the wrong outcome. */
  wrong = [];
  #lab;
  #api;
  #random;

  constructor(lab, api, randomFor) {
    this.#lab = lab;
    this.#api = api;
    this.#random = randomFor();
  }

  /** Routed and bridged pods alternate. */
  async replace(count) {
    for (let n = 0; n < count; n++) {
      await sleep(this.#random.below(PAUSE_MS));
      const generation = ++this.done.podsStarted;
      const pod = localPod('visitor', generation);
      ip(undefined, 'link delete visitor', 'netns delete visitor');
      this.#api.put({ ...pod, status: { phase: 'Pending' } });
      (generation % 2 ? addBridgedPod : addPod)('visitor', visitor);
      this.#lab.addHost('visitor', visitor);
      await until('the plugin lets the pod start', async () => {
        if (await add(pod)) return true;
        this.done.cniRetries++;
        return sleep(RETRY_MS, false);
      });
      await Promise.all(CHECKS.map((check) => this.#check(generation, check)));
      this.#api.put(pod);
    }
  }

  async #check(generation, check) {
    const outcome = await this.#lab.outcome(...check);
    if (outcome !== check[0]) this.wrong.push(`pod ${generation}, ${check.join(' ')}: ${outcome}`);
  }
}
