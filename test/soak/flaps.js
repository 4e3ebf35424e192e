// Interfaces that go down and come back, and a veth that is deleted and recreated.
import { setTimeout as sleep } from 'node:timers/promises';

import { attachedHooks } from '../../dist/dataplane/bpf/hooks.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { addPod, ip } from '../../dist/demo/network.js';
import { PIN_DIR, until } from '../support/agent.js';
import { localPod } from './cluster.js';
import { interfaceNames, lowerSpare, PODS, raisePod, raiseSpare } from './network.js';

const DOWN_MS = 300;

export class Flaps {
  done = { uplinkFlaps: 0, vethFlaps: 0, vethsRemade: 0 };
  #api;
  #random;

  constructor(api, randomFor) {
    this.#api = api;
    this.#random = { uplink: randomFor(), veth: randomFor(), visitor: randomFor() };
  }

  /** The first time, the link stays down until `held` resolves. */
  async uplink(count, held) {
    await this.#flap(lowerSpare, raiseSpare, { count, held, random: this.#random.uplink });
    this.done.uplinkFlaps += count;
  }

  async veth(count, held) {
    const lower = () => ip(undefined, 'link set bystander down');
    const raise = () => raisePod('bystander');
    await this.#flap(lower, raise, { count, held, random: this.#random.veth });
    this.done.vethFlaps += count;
  }

  /** No stream goes to this pod: without the CNI plugin, a new veth is open until it is found. */
  async remake(count) {
    for (let n = 0; n < count; n++) {
      await sleep(this.#random.visitor.below(DOWN_MS));
      ip(undefined, 'link delete visitor', 'netns delete visitor');
      this.#api.put(localPod('visitor', ++this.done.vethsRemade));
      addPod('visitor', PODS.visitor);
    }
    const pins = new Pins(PIN_DIR);
    const names = interfaceNames();
    const isIt = (hook) => names.get(hook.ifindex) === 'visitor';
    await until(
      'the new veth is hooked',
      async () => (await attachedHooks(pins)).filter(isIt).length === 2,
    );
  }

  async #flap(lower, raise, { count, held, random }) {
    for (let n = 0; n < count; n++) {
      lower();
      await Promise.all([held, sleep(random.below(DOWN_MS))]);
      raise();
      await sleep(random.below(DOWN_MS));
    }
  }
}
