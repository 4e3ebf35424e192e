import type { Direction } from '../../model/kinds/network-policy.js';
import { addressKey } from '../../net/address.js';
import type { CompilerOptions, Update } from '../../policy/compiler/compiler.js';
import { OPEN } from '../../policy/compiler/rule-set.js';
import { TABLE_NAMES } from '../../policy/compiler/tables.js';
import type { RuleList } from '../../policy/rules.js';
import { addon, withFd } from '../bpf/addon.js';
import { u32 } from '../bpf/codec.js';
import { capacitiesOf } from '../bpf/load.js';
import type { LoadedMaps } from '../bpf/map.js';
import { EndpointMaps, type EndpointPlan } from './endpoint-maps.js';
import { NODE_SUBJECT, NodeMaps, type NodePlan, nodeRuleSet } from './node-maps.js';
import { type ListCache, noteRows, readRules, STATUS_SHARE } from './notes.js';
import { addRows, removeRows, writePeers } from './policy-maps.js';
import { sweep } from './sweep.js';
import { always, inForce } from './versioned.js';

export interface CommitPlan {
  readonly endpoints: readonly EndpointPlan[];
  readonly node: NodePlan;
  /** An input other than the rules has changed, so open flows must be evaluated again. */
  readonly isStale: boolean;
}

/**
 * Writes one compiler's updates to the kernel, each atomically (see bpf/epoch.h). If a write fails,
 * the current epoch is unaffected, and a new Committer and compiler start again from it.
 */
export class Committer {
  readonly endpoints: EndpointMaps;
  /** Where the compiler's ids must start. */
  readonly firstId: number;
  readonly #maps: LoadedMaps;
  readonly #node: NodeMaps;
  /** The shared lists that the previous agent left, which many of its rule sets may name. */
  readonly #lists: ListCache = new Map();
  #epoch: number;
  /** The first update is the whole state, and replaces whatever was there. */
  #isFirst = true;

  private constructor(maps: LoadedMaps, epoch: number, firstId: number, endpoints: EndpointMaps) {
    this.#maps = maps;
    this.#node = new NodeMaps(maps);
    this.#epoch = epoch;
    this.firstId = firstId;
    this.endpoints = endpoints;
  }

  static async adopt(maps: LoadedMaps): Promise<Committer> {
    const epoch = maps.epoch.get(0) ?? 0;
    await gracePeriod(maps);
    return new Committer(maps, epoch, await sweep(maps, epoch), await EndpointMaps.read(maps));
  }

  /** What a compiler must know about the kernel, for this committer to write its updates. */
  compilerOptions(): Pick<CompilerOptions, 'capacities' | 'firstId' | 'inherited' | 'noteRows'> {
    const capacities = capacitiesOf(this.#maps);
    return {
      capacities: { ...capacities, notes: Math.floor(capacities.notes * (1 - STATUS_SHARE)) },
      firstId: this.firstId,
      inherited: (subject, direction) => this.rulesInForce(subject, direction),
      noteRows,
    };
  }

  rulesInForce(subject: number, direction: Direction): RuleList | 'open' | undefined {
    const row =
      subject === NODE_SUBJECT
        ? { ingress: nodeRuleSet(this.#maps), egress: always(OPEN.id) }
        : [...this.endpoints.rows.values()].find(({ id }) => id === subject);
    if (!row) return undefined;
    const ruleSet = inForce(row[direction], this.#epoch);
    return ruleSet === OPEN.id ? 'open' : readRules(this.#maps, ruleSet, this.#lists);
  }

  /** `whenInForce` runs as soon as the update applies, before the old rows are deleted. */
  async commit(update: Update, plan: CommitPlan, whenInForce?: () => Promise<void>): Promise<void> {
    const maps = this.#maps;
    const { placed, gone } = this.#isFirst ? await this.#withStalePeers(update) : update.peers;

    this.#lists.clear();
    await addRows(maps, update);
    await writePeers(maps, { placed, gone }, this.#epoch);
    const endpointsChanged = await this.endpoints.write(plan.endpoints, this.#epoch);
    const nodeChanged = await this.#node.write(plan.node, this.#epoch);
    const changed =
      this.#isFirst ||
      plan.isStale ||
      endpointsChanged ||
      nodeChanged ||
      placed.length + gone.length > 0 ||
      TABLE_NAMES.some((name) => update[name].removed.length > 0);
    if (changed) await maps.epoch.set([[0, ++this.#epoch]]);

    await whenInForce?.();
    if (!changed) return;
    await gracePeriod(maps);
    await removeRows(maps, update);
    if (this.#isFirst) await sweep(maps, this.#epoch);
    this.#isFirst = false;
  }

  /** Marks as gone the peers that an earlier agent wrote and this one does not know. */
  async #withStalePeers({ peers: { placed } }: Update): Promise<Update['peers']> {
    const present = await this.#maps.peers.keys();
    const stale = new Map(present.map((address) => [addressKey(address), address]));
    for (const { address } of placed) stale.delete(addressKey(address));
    return { placed, gone: [...stale.values()] };
  }
}

/** Waits for an RCU grace period: every program run that was in progress has then finished. */
export async function gracePeriod(maps: LoadedMaps): Promise<void> {
  const filler = await addon().createArray('filler', u32.size, 1, 0);
  await withFd(filler, () => maps.gracePeriod.set([[0, filler]]));
}
