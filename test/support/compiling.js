// The compiler without a kernel: it keeps the rows of each update, and looks flows up in them.
import assert from 'node:assert/strict';

import { noteRows } from '../../dist/dataplane/maps/notes.js';
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { parseAddress } from '../../dist/net/address.js';
import { patternsMatching } from '../../dist/net/domain-name.js';
import { prefixOf } from '../../dist/net/prefix.js';
import { PORT_PROTOCOLS } from '../../dist/net/protocol.js';
import { TABLE_NAMES } from '../../dist/policy/compiler/blocks.js';
import { Compiler } from '../../dist/policy/compiler/compiler.js';
import { CLOSED, OPEN, RESERVED } from '../../dist/policy/compiler/rule-set.js';
import { MAX_CLASS_PARTS } from '../../dist/policy/compiler/terms.js';
import { NODE, put, snapshotOf } from './objects.js';

export const range = (length) => Array.from({ length }, (_, index) => index);

/** The defaults of bpf/rules.h and bpf/maps.h. */
export const CAPACITIES = {
  ruleSets: 2048,
  ruleCounters: 32_768,
  cidrs: 131_072,
  ports: 131_072,
  names: 131_072,
  notes: 32_768,
  classes: 131_072,
  classParts: 262_144,
  namedPorts: 32_768,
  peers: 524_288,
};

const KEYS = {
  ruleSets: ({ id }) => id,
  ruleCounters: String,
  cidrs: ({ ruleSet, prefix }) => `${ruleSet} ${prefix.address} ${prefix.length}`,
  ports: ({ ruleSet, protocol, port, length }) => `${ruleSet} ${protocol} ${port} ${length}`,
  names: ({ list, pattern }) => `${list} ${pattern}`,
  notes: ({ id }) => id,
  classes: ({ ruleSet, classId }) => `${ruleSet} ${classId}`,
  classParts: ({ id }) => id,
  namedPorts: ({ classId, protocol, port }) => `${classId} ${protocol} ${port}`,
};

/** How many rows an update touches, for each table that it touches at all. */
export function writes(update) {
  const counts = TABLE_NAMES.map((name) => [
    name,
    update[name].added.length + update[name].removed.length,
  ]);
  counts.push(['peers', update.peers.placed.length + update.peers.gone.length]);
  return Object.fromEntries(counts.filter(([, count]) => count > 0));
}

export class Compiling {
  store = new ManifestStore();
  /** The work done so far: rule lists lowered, and rule sets or shared lists compiled. */
  lowerings = 0;
  compilations = 0;
  now = 0;
  #ids = new Map();
  #options;
  #compiler;
  #maps;
  #update;

  constructor(capacities = {}, snapshot = {}) {
    const { lower, ...scope } = snapshotOf(this.store.cluster, snapshot);
    this.#options = {
      ...scope,
      lower: (...subject) => (this.lowerings++, lower(...subject)),
      noteRows: (note) => (this.compilations++, noteRows(note)),
      now: () => this.now,
      capacities: { ...CAPACITIES, ...capacities },
      firstId: 0,
    };
    this.restart();
  }

  /** A new compiler, which inherits the rules in force. */
  restart() {
    const assignments = this.#update?.assignments;
    const inherited = (id, direction) => {
      const set = assignments?.get(id)?.[direction] ?? CLOSED;
      return set === OPEN ? 'open' : set === CLOSED ? undefined : set.list;
    };
    this.#compiler = new Compiler({ ...this.#options, inherited });
    this.#maps = Object.fromEntries([...TABLE_NAMES, 'peers'].map((name) => [name, new Map()]));
  }

  get rows() {
    const sizes = Object.fromEntries(TABLE_NAMES.map((name) => [name, this.#maps[name].size]));
    const notes = [...this.#maps.notes.values()].reduce((sum, note) => sum + noteRows(note), 0);
    return { ...sizes, notes };
  }

  /** Makes these the objects of one file. Checks that the update is consistent, and fits. */
  apply(objects, file) {
    const changes = put(this.store, objects, file);
    const subjects = [...this.store.cluster.podsOn(NODE)].map((pod) => {
      const name = `${pod.namespace}/${pod.name}`;
      if (!this.#ids.has(name)) this.#ids.set(name, this.#ids.size + 1);
      return [this.#ids.get(name), pod];
    });
    const update = (this.#update = this.#compiler.update(changes, new Map(subjects)));
    for (const name of TABLE_NAMES) {
      const [map, keyOf] = [this.#maps[name], KEYS[name]];
      for (const row of update[name].added) {
        assert(!map.has(keyOf(row)), `a row of ${name} is added twice`);
        map.set(keyOf(row), row);
      }
      for (const row of update[name].removed) assert(map.delete(keyOf(row)), `no row in ${name}`);
    }
    for (const [name, rows] of Object.entries(this.rows))
      assert(rows <= this.#options.capacities[name], `${name} has ${rows} rows`);
    for (const { selections } of update.classParts.added)
      assert(selections.length <= MAX_CLASS_PARTS);
    for (const address of update.peers.gone) this.#maps.peers.delete(`${address}`);
    for (const { address, peerClass } of update.peers.placed)
      this.#maps.peers.set(`${address}`, peerClass.id);
    return update;
  }

  /**
   * The steps of bpf/policy.h for a pod's flow with `peer`, an address that is in no country. The pod
   * has looked up that address under `names`.
   */
  allows(pod, direction, peer, port, protocol = 'tcp', names = []) {
    const set = this.#update.assignments.get(this.#ids.get(pod))[direction];
    if (set === OPEN || set === CLOSED) return set === OPEN;
    const [address, number] = [parseAddress(peer), PORT_PROTOCOLS[protocol]];
    const get = (name, row) => this.#maps[name].get(KEYS[name](row));
    const ofClass = (classId, ruleSet = set.id) =>
      get('classes', { ruleSet, classId })?.rules ?? 0n;
    const longest = (name, bits, rowOf) => {
      const find = (ruleSet) =>
        range(bits + 1).reduce((row, n) => get(name, { ruleSet, ...rowOf(n) }) ?? row, undefined);
      const shared = set.lists[name].map((list) => ofClass(find(list)?.rules));
      return shared.reduce((a, b) => a | b, find(set.id)?.rules ?? 0n);
    };

    const id = this.#maps.peers.get(`${address}`);
    const { selections = [id], ports = id } = get('classParts', { id }) ?? {};
    const isUnknown = id === RESERVED.unplaced;
    let byPeer = set.anyPeer | longest('cidrs', 128, (n) => ({ prefix: prefixOf(address, n) }));
    for (const part of selections) byPeer |= ofClass(part) | ofClass(part, set.upperTiers);
    for (const list of set.lists.names) {
      for (const name of names) {
        const rows = patternsMatching(name).map((pattern) => get('names', { list, pattern }));
        byPeer |= ofClass(rows.find(Boolean)?.classId);
      }
    }
    const named = get('namedPorts', { classId: ports, protocol: number, port });
    const byPort =
      set.anyPort |
      ofClass(isUnknown ? id : named?.names) |
      longest('ports', 16, (length) => {
        const first = (port >> (16 - length)) << (16 - length);
        return { protocol: number, port: first, length };
      });

    let passed;
    for (const [bit, { action, tier, audited }] of set.list.rules.entries()) {
      if (audited || tier === passed || !(((byPeer & byPort) >> BigInt(bit)) & 1n)) continue;
      if (action === 'pass' && !isUnknown) passed = tier;
      else if (action !== 'log') return action === 'allow';
    }
    return set.list.isolatedBy.length === 0;
  }
}
