// Lookups and connections as crafted frames, for the tests of rules with domain names.
import { dnsCounts } from '../../dist/dataplane/inspect/counters.js';
import { answer, be16, query } from './dns.js';
import { frame, PROTOCOL, segment, tcp } from './frames.js';
import { addressesOf } from './objects.js';

/** NodeLocal DNSCache, which is trusted by default. */
export const RESOLVER = '169.254.20.10';

export const datagram = (from, to, data) =>
  segment(PROTOCOL.udp, [...[from, to, 8 + data.length, 0].flatMap(be16), ...data]);

let lastPort = 1024;
export const freshPort = () => (lastPort = 1025 + ((lastPort - 1024) % 64_000));

/** Pod number `n` of a rig. */
export class DnsPod {
  constructor(rig, n, resolver = RESOLVER) {
    Object.assign(this, { rig, n, resolver });
  }

  addressFor(other) {
    return addressesOf(this.n)[Number(other.includes(':'))];
  }

  /** Each of `segments` may be [segment, options]. Returns whether each passes. */
  async send(to, ...segments) {
    return this.#run('pod_egress_tc', this.addressFor(to), to, segments);
  }

  async receive(from, ...segments) {
    return this.#run('pod_ingress_tc', from, this.addressFor(from), segments);
  }

  /** Each lookup is [name, records, options for `answer`]. */
  async lookUpAll(lookups) {
    const port = freshPort();
    for (let first = 0; first < lookups.length; first += 100) {
      const batch = lookups.slice(first, first + 100);
      const queries = batch.map(([name], id) => query(name, id));
      await this.send(this.resolver, ...queries.map((each) => datagram(port, 53, each)));
      const answers = batch.map(([, ...rest], id) => answer(queries[id], ...rest));
      await this.receive(this.resolver, ...answers.map((each) => datagram(53, port, each)));
    }
  }

  lookUp(...lookup) {
    return this.lookUpAll([lookup]);
  }

  /** How many of the addresses a new connection may reach. */
  async reaches(addresses, port = 443) {
    const frames = [addresses]
      .flat()
      .map((to) => frame(this.addressFor(to), to, tcp(freshPort(), port)));
    const { passed } = await this.rig.run('pod_egress_tc', `pod${this.n}`, frames);
    return passed.filter(Boolean).length;
  }

  async #run(program, from, to, segments) {
    const frames = segments.map((each) => frame(from, to, ...[each].flat()));
    return (await this.rig.run(program, `pod${this.n}`, frames)).passed;
  }
}

/** The DNS counters that an action moves, with their increments. */
export async function counted(rig, action) {
  const read = async () => Object.assign({}, ...Object.values(await dnsCounts(rig.maps)));
  const before = await read();
  await action();
  const moves = Object.entries(await read()).map(([name, count]) => [name, count - before[name]]);
  return Object.fromEntries(moves.filter(([, count]) => count > 0));
}

/** Makes every grant and every flow's opening seem this much older. Flows stay alive. */
export async function age({ maps }, seconds) {
  // The machine may have booted a moment ago, and 0 has a meaning of its own.
  const earlier = (time) => (time > BigInt(seconds * 1e9) ? time - BigInt(seconds * 1e9) : 1n);
  const shift = async (map, fields) =>
    map.set(
      (await map.entries()).map(([key, row]) => [
        key,
        { ...row, ...Object.fromEntries(fields.map((name) => [name, earlier(row[name])])) },
      ]),
    );
  await shift(maps.grants, ['createdAt', 'answeredAt', 'expiresAt']);
  await shift(maps.conntrack, ['openedAt']);
}
