// An agent on a scripted API server, which can deliver pod events faster than a real one.
import { Pins } from '../../../dist/dataplane/pins/pins.js';
import { AgentProcess } from '../../../dist/demo/agent-process.js';
import { addPod, buildNode } from '../../../dist/demo/network.js';
import { PIN_DIR, until } from '../../support/agent.js';
import { addressesOf, isolating, namespace, NODE, node, pod } from '../../support/objects.js';
import { ScriptedApi } from './scripted-api.js';

const WAVE = 5000;

const OBJECTS = {
  nodes: [node(1)],
  namespaces: [namespace('default')],
  pods: [pod('server', addressesOf(2))],
  networkpolicies: [
    isolating('server', {
      ingress: [
        { from: [{ namespaceSelector: {}, podSelector: { matchLabels: { app: 'job' } } }] },
      ],
      egress: [{ ports: [{ port: 'web' }] }],
    }),
  ],
};

/**
 * A pod with a unique name, labels and addresses. It shares its namespace and port with few others.
 */
function job(n) {
  const addresses = [
    `10.${128 + (n >> 16)}.${(n >> 8) & 255}.${n & 255}`,
    `fd00:9::${n >> 12}:${n & 4095}`,
  ];
  return pod(`batch-${n >> 3}/job-${n}`, addresses, {
    node: 'node-2',
    uid: `uid-${n}`,
    labels: { app: 'job', run: `run-${n}` },
    ports: [{ name: 'web', containerPort: 1 + (n >> 6) }],
  });
}

export class Churn {
  #watches = new Map();
  #pods = 0;
  #version = 1;

  static async start(t) {
    const churn = new Churn();
    buildNode();
    addPod('server', addressesOf(2));
    const api = await ScriptedApi.start(t, (request) => {
      const plural = request.path.split('/').at(-1);
      if (!request.query.watch) return request.list(OBJECTS[plural] ?? [], '1');
      request.response.flushHeaders();
      return churn.#watches.set(plural, request);
    });
    churn.agent = new AgentProcess([
      `--kubeconfig=${api.kubeconfig}`,
      `--node=${NODE}`,
      `--pin-dir=${PIN_DIR}`,
      '--api-timeout=3600',
    ]);
    t.teardown(() => churn.agent.stop());
    await churn.agent.enforcing;
    await until('it watches pods', () => churn.#watches.has('pods'));
    churn.maps = new Pins(PIN_DIR).open();
    return churn;
  }

  /** Each of the pods is written to the kernel, and then removed. */
  async run(pods) {
    const resting = await this.maps.peers.count();
    for (let done = 0; done < pods; done += WAVE) {
      const wave = Array.from({ length: WAVE }, () => job(this.#pods++));
      await this.#tell('ADDED', wave, resting + 2 * WAVE);
      await this.#tell('DELETED', wave, resting);
    }
  }

  async #tell(type, pods, peers) {
    for (const object of pods) {
      object.metadata.resourceVersion = String(++this.#version);
      this.#watches.get('pods').send(type, object);
    }
    await until(`there are ${peers} peers`, async () => (await this.maps.peers.count()) === peers);
  }
}
