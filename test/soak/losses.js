// Pins that are removed and links that are detached, each followed until the agent has repaired it.
import { rmSync } from 'node:fs';
import { join } from 'node:path';

import { addon, withFd } from '../../dist/dataplane/bpf/addon.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { admin, PIN_DIR, until } from '../support/agent.js';
import { interfaceNames, SPARE } from './network.js';
import { pinNames } from './resource-usage.js';

const pins = new Pins(PIN_DIR);

/** The links whose pins' names match, once an interface's name stands in for its index. */
function links(pattern) {
  const names = interfaceNames();
  return pins
    .linkNames()
    .filter((pin) => pattern.test(pin.replace(/^\d+/, (index) => names.get(Number(index)))))
    .map((pin) => join(pins.links, pin));
}

const LINKS = [/^(server|left)-pod_/, /^service-/, new RegExp(`^(uplink|lan-port|${SPARE})-`)];
const PINS = [() => [PIN_DIR], () => [pins.maps], ...LINKS.map((each) => () => links(each))];

/** The visitor's links come and go with it. */
const lastingPins = () => pinNames().filter((pin) => !/links\/(visitor|\d+)-/.test(pin));

async function knowsOfNoLoss() {
  const response = await admin('/metrics');
  return /^bitfence_pending_repairs 0$/m.test(await response.text());
}

export class Losses {
  done = { pinsRemoved: 0, linksDetached: 0, slowestRepairMs: 0 };
  #agents;
  #expected = lastingPins();

  constructor(agents) {
    this.#agents = agents;
  }

  /** This opens no gap, provided that the agent is not killed before it has pinned them again. */
  async removePins() {
    const paths = PINS[this.done.pinsRemoved++ % PINS.length]();
    // The agent may add a pin to a folder that is being removed.
    await this.#repaired(() =>
      paths.forEach((path) => rmSync(path, { recursive: true, maxRetries: 5 })),
    );
  }

  /** This does open a gap, so no traffic may flow meanwhile. */
  async detachLinks() {
    const paths = links(LINKS[this.done.linksDetached++ % LINKS.length]);
    const { child } = this.#agents.current;
    // Paused, so that one repair covers all of the links.
    await this.#repaired(async () => {
      child.kill('SIGSTOP');
      for (const path of paths) await withFd(addon().openPin(path), addon().linkDetach);
      child.kill('SIGCONT');
    });
  }

  async #repaired(damage) {
    const { log } = this.#agents.current;
    const from = log.length;
    await damage();
    const began = Date.now();
    const lastRepair = () => log.slice(from).findLast((line) => line.includes('"msg":"restored'));
    await until('the agent has repaired the loss', () => {
      if (!lastRepair()) return false;
      const present = lastingPins();
      return this.#expected.every((pin) => present.includes(pin)) && knowsOfNoLoss();
    });
    // By the agent's clock, since this process may have been busy.
    const ms = Date.parse(JSON.parse(lastRepair()).time) - began;
    this.done.slowestRepairMs = Math.max(this.done.slowestRepairMs, ms);
  }
}
