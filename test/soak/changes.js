// Pod events, policy edits and list swaps, each followed until the kernel acts on it.
import { clientPolicy, list, passingPod, PROBE_PORTS, serverPolicy, probePods } from './cluster.js';
import { OUTSIDE, PROBE_PAIRS } from './network.js';
import { Probe } from './probe.js';

const POPULATION = 2000;
const BURST = 250;

export class Changes {
  done = { podEvents: 0, policyEdits: 0, listSwaps: 0 };
  #api;
  #random;
  #probes;
  /** The short-lived pods that exist, each with its number. */
  #pods = [];
  #lastPod = 0;

  constructor(lab, api, randomFor) {
    this.#api = api;
    this.#random = { pods: randomFor(), policy: randomFor(), list: randomFor() };
    const flows = {
      pods: PROBE_PAIRS.pods.map((source) => ({ source, port: PROBE_PORTS.pods })),
      policy: PROBE_PORTS.policy.map((port) => ({ source: OUTSIDE[0], port })),
      list: PROBE_PAIRS.listed.map((source) => ({ source, port: PROBE_PORTS.list })),
    };
    this.#probes = Object.fromEntries(
      Object.entries(flows).map(([name, pair]) => [name, new Probe(lab, name, pair)]),
    );
  }

  async churnPods(count) {
    for (let left = count; left > 0; left -= BURST) {
      for (let n = Math.min(left, BURST); n > 0; n--) this.#podEvent();
      await this.#flipPods();
    }
  }

  async editPolicies(count) {
    for (let n = 0; n < count; n++) {
      await this.#probes.policy.flip((side) =>
        this.#api.put(serverPolicy(side, this.#random.policy)),
      );
      this.done.policyEdits++;
    }
  }

  async swapLists(count) {
    for (let n = 0; n < count; n++) {
      await this.#probes.list.flip((side) => this.#api.put(list(side, this.#random.list)));
      this.done.listSwaps++;
    }
  }

  /** Ends with objects that need as many rows as the initial objects did. */
  async undo() {
    for (const { pod } of this.#pods.splice(0)) this.#api.delete(pod);
    this.#api.put(clientPolicy());
    await this.#flipPods();
    await this.#probes.policy.flip((side) => this.#api.put(serverPolicy(side)));
    await this.#probes.list.flip((side) => this.#api.put(list(side)));
  }

  async leaks() {
    return (await Promise.all(Object.values(this.#probes).map((probe) => probe.leaks()))).flat();
  }

  /** A watch is ordered, so this also shows that every earlier pod event has been applied. */
  #flipPods() {
    return this.#probes.pods.flip((side) => probePods(side).forEach((pod) => this.#api.put(pod)));
  }

  #podEvent() {
    const random = this.#random.pods;
    this.done.podEvents++;
    const index = random.below(POPULATION);
    const [known] = this.#pods.splice(index, 1);
    if (known && random() < 0.6) return this.#api.delete(known.pod);
    const number = known?.number ?? ++this.#lastPod;
    const pod = passingPod(number, random);
    this.#pods.push({ number, pod });
    this.#api.put(pod);
  }
}
