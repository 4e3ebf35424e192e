// Shows that a change took effect: it opens one of two flows and closes the other.
import { until } from '../support/agent.js';
import { SOCKETS } from '../support/traffic.js';

export class Probe {
  flips = 0;
  #lab;
  #name;
  #address;
  #flows;
  #side = 0;
  /** The messages that were sent on a flow after it had been closed. */
  #forbidden = [];

  /** `flows` are two of { source, port }, to `address`. The first is open at the start. */
  constructor(lab, name, address, flows) {
    this.#lab = lab;
    this.#name = name;
    this.#address = address;
    this.#flows = flows.map((flow) => ({ ...flow, protocol: 'udp', address }));
  }

  /** `change` gets the side to open. Returns once the kernel enforces the change. */
  async flip(change) {
    this.#side = 1 - this.#side;
    const [open, closed] = [this.#flows[this.#side], this.#flows[1 - this.#side]];
    for (const flow of this.#flows) await this.#lab.call(this.#address, SOCKETS, 'listen', flow);
    change(this.#side);
    const word = `${this.#name} ${++this.flips}`;
    await this.#deliver(open, `${word} opens`);
    this.#forbidden.push(`${word} closes`);
    await this.#send(closed, `${word} closes`);
    // Sent after the forbidden message, so that the next change cannot overtake that message.
    await this.#deliver(open, `${word} stays`);
  }

  async leaks() {
    const arrived = await Promise.all(this.#forbidden.map((word) => this.#hasArrived(word)));
    return this.#forbidden.filter((_, index) => arrived[index]);
  }

  #deliver(flow, word) {
    return until(`${word} its flow`, async () => {
      await this.#send(flow, word);
      return this.#hasArrived(word);
    });
  }

  #send(flow, payload) {
    return this.#lab.call(flow.source, SOCKETS, 'attempt', { ...flow, payload, timeoutMs: 5 });
  }

  #hasArrived(word) {
    return this.#lab.call(this.#address, SOCKETS, 'hasReceived', word);
  }
}
