// SYNs from forged addresses to an allowed port, more than the pod's quota and the overflow hold.
import { overflowedFlows } from '../../dist/dataplane/inspect/counters.js';
import { TCP } from '../support/frames.js';
import { sendSegments } from '../support/raw-tcp.js';
import { SOCKETS } from '../support/traffic.js';
import { CAMPUS } from './bridges.js';
import { OUTSIDE, PODS, SYN_FLOOD_PORT } from './network.js';

/** Each forged address sends a batch from each of these ports on. The streams use lower ports. */
const [BATCH, FIRST_PORTS] = [30_000, [5000, 35_000]];

export class SynFlood {
  done = { syns: 0, idleConnections: 0 };
  #lab;
  #maps;
  #random;

  constructor(lab, maps, randomFor) {
    this.#lab = lab;
    this.#maps = maps;
    this.#random = randomFor();
  }

  /** An honest connection opens before each batch, and is then idle until the flood has ended. */
  async run(t) {
    const before = overflowedFlows(this.#maps).conntrack;
    const honest = [];
    for (const source of CAMPUS.forged) {
      const family = Number(source.includes(':'));
      const address = PODS.target[family];
      await this.#lab.call(address, SOCKETS, 'listen', {
        protocol: 'tcp',
        address,
        port: SYN_FLOOD_PORT,
      });
      for (const firstPort of FIRST_PORTS) {
        honest.push(await this.#lab.converse('tcp', OUTSIDE[family], address));
        await sendSegments('campus', source, address, this.#syns(firstPort));
      }
    }
    const overflowed = overflowedFlows(this.#maps).conntrack - before;
    const slots = this.#maps.conntrack.info.maxEntries / 4;
    t.ok(overflowed > slots, `${overflowed} SYNs took turns in the ${slots} overflow slots`);

    // The rows are read first, because a packet may restore an evicted one.
    const rows = await this.#maps.conntrack.entries();
    const answered = (port) =>
      rows.filter(([key, flow]) => key.localPort === port && flow.answered).length;
    t.equal(answered(SYN_FLOOD_PORT), 0, 'none of them is established');
    for (const { name, port, answers, asks, reset } of honest) {
      t.same(
        [answered(port), await answers(), await asks()],
        [1, 'pass', 'pass'],
        `idle ${name} survives`,
      );
      await reset();
    }
    this.done.idleConnections += honest.length;
  }

  #syns(firstPort) {
    this.done.syns += BATCH;
    const seq = this.#random.below(2 ** 32);
    return Array.from({ length: BATCH }, (_, n) => ({
      from: firstPort + n,
      to: SYN_FLOOD_PORT,
      flags: TCP.SYN,
      seq,
    }));
  }
}
