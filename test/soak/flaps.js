// Interfaces that go down and come back.
import { setTimeout as sleep } from 'node:timers/promises';

import { ip } from '../../dist/demo/network.js';
import { lowerSpare, raisePod, raiseSpare } from './network.js';

const DOWN_MS = 300;

export class Flaps {
  done = { uplinkFlaps: 0, vethFlaps: 0 };
  #random;

  constructor(randomFor) {
    this.#random = { uplink: randomFor(), veth: randomFor() };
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

  async #flap(lower, raise, { count, held, random }) {
    for (let n = 0; n < count; n++) {
      lower();
      await Promise.all([held, sleep(random.below(DOWN_MS))]);
      raise();
      await sleep(random.below(DOWN_MS));
    }
  }
}
