// Pod events, policy edits and list swaps, each followed until the kernel acts on it.
import {
  clientPolicy,
  list,
  passingPod,
  PROBE_PORTS,
  probePods,
  rightAccess,
  rightAdmin,
  serverPolicy,
} from './cluster.js';
import { OUTSIDE, PODS, PROBE_PAIRS, REMOTE_POD } from './network.js';
import { Probe } from './probe.js';

const POPULATION = 2000;
const BURST = 250;
/** The policies that are edited in turn, each with the name of its probe. */
const EDITED = Object.entries({ policy: serverPolicy, access: rightAccess, admin: rightAdmin });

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
    const [[server], [right]] = [PODS.server, PODS.right];
    const fromEach = (sources, port) => sources.map((source) => ({ source, port }));
    const toEach = ([source], ports) => ports.map((port) => ({ source, port }));
    const flows = {
      pods: [server, fromEach(PROBE_PAIRS.pods, PROBE_PORTS.pods)],
      policy: [server, toEach(OUTSIDE, PROBE_PORTS.policy)],
      access: [right, toEach(REMOTE_POD, PROBE_PORTS.access)],
      admin: [right, toEach(REMOTE_POD, PROBE_PORTS.admin)],
      list: [server, fromEach(PROBE_PAIRS.listed, PROBE_PORTS.list)],
    };
    this.#probes = Object.fromEntries(
      Object.entries(flows).map(([name, target]) => [name, new Probe(lab, name, ...target)]),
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
      const [name, policyOf] = EDITED[this.done.policyEdits++ % EDITED.length];
      await this.#probes[name].flip((side) => this.#api.put(policyOf(side, this.#random.policy)));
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
    for (const [name, policyOf] of EDITED)
      await this.#probes[name].flip((side) => this.#api.put(policyOf(side)));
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
