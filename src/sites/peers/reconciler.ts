/** Reconciles one Peer on the leader: its stream, the PeerSlices for agents, and its status. */
import { isDeepStrictEqual } from 'node:util';

import { z } from 'zod';

import { messageOf } from '../../errors/problem.js';
import type { Peer, Workload } from '../../model/kinds/peer.js';
import { isWithin } from '../../model/store/remote-sites.js';
import { addressKey } from '../../net/address.js';
import { formatPrefix } from '../../net/prefix.js';
import type { Json } from '../../source/kube/client.js';
import { conditionOf, type PeerState, rangeCondition, reachability } from '../conditions.js';
import type { TlsCredentials } from '../credentials.js';
import { type CachedObject, type ObjectCache, ownedBy } from '../object-cache.js';
import { ThrottledLoop } from '../throttled-loop.js';
import { entryKey, HEARTBEAT_MS, workloadToJson } from '../wire.js';
import type { Admission } from './range-admission.js';
import { assignToSlices } from './slices.js';
import { StreamClient } from './stream-client.js';

/** Every agent receives each renewal, so one is written only after this fraction of the expiry. */
const RENEW_AFTER = 1 / 10;
/** Every agent also receives each write of a slice, so a Peer's changes are rate-limited. */
const MIN_PAUSE_MS = 200;

const sliceSpec = z
  .object({
    workloads: z.array(z.object({ namespace: z.string(), name: z.string() })),
  })
  .catch({ workloads: [] });

export interface PeerConfig extends Admission {
  readonly stored: CachedObject;
  readonly peer: Peer;
  /** The validation errors of the stored object, if `peer` is its last good version. */
  readonly invalid?: string;
}

export interface PeerReconcilerDeps {
  readonly peers: ObjectCache;
  readonly slices: ObjectCache;
  readonly credentials: () => TlsCredentials | undefined;
  readonly onChange: () => void;
}

export class PeerReconciler {
  readonly stream: StreamClient;
  /** Why the last attempt to write failed. */
  failure: string | undefined;
  /** The Peer's workloads that are within its ranges, by key, as they were last stored. */
  workloads = new Map<string, Workload>();
  #config: PeerConfig;
  readonly #deps: PeerReconcilerDeps;
  readonly #loop = new ThrottledLoop(HEARTBEAT_MS, MIN_PAUSE_MS);
  readonly #startedAt = Date.now();
  #rejected: Workload[] = [];
  /** The time until which agents have been told to trust the Peer's slices. */
  #expiresAt: number;
  /** By slice name: its workloads, and the version of the object that was seen to hold them. */
  #written = new Map<string, { stored?: CachedObject; members: Workload[] }>();
  /** The inputs from which `workloads` was last computed. */
  #inputs: unknown;

  constructor(config: PeerConfig, deps: PeerReconcilerDeps) {
    this.#config = config;
    this.#deps = deps;
    this.#expiresAt = config.peer.expiresAt;
    const { credentials } = deps;
    this.stream = new StreamClient({
      peer: () => this.#config.peer,
      credentials,
      onChange: this.#loop.wake,
    });
  }

  get config(): PeerConfig {
    return this.#config;
  }

  /** A new leader gives each Peer its timeout to answer, and changes nothing until then. */
  get state(): PeerState {
    const { timeoutMs, expiryMs } = this.#config.peer;
    const { heardAt } = this.stream;
    if (Date.now() - heardAt < Math.min(timeoutMs, expiryMs)) return 'reachable';
    if (heardAt === 0 && Date.now() - this.#startedAt < timeoutMs) return 'connecting';
    return Date.now() < Math.max(this.#expiresAt, heardAt + expiryMs) ? 'unreachable' : 'expired';
  }

  reconfigure(config: PeerConfig): void {
    const { peer, stored } = this.#config;
    this.#config = config;
    if (config.peer.host !== peer.host || config.peer.port !== peer.port) this.stream.redial();
    if (config.stored.generation !== stored.generation) this.#loop.wake();
  }

  /** Runs until the signal. */
  async run(signal: AbortSignal): Promise<void> {
    const stream = this.stream.run(signal);
    let reported: unknown;
    await this.#loop.run(signal, async () => {
      const config = this.#config;
      const attempt = (work: Promise<void>): Promise<string | undefined> =>
        work.then(() => undefined, messageOf);
      const failure = await attempt(this.#store(config));
      const unreported = await attempt(this.#report(config, failure));
      this.failure = failure ?? unreported;
      const current = [this.state, this.failure, this.stream.failure, this.#inputs];
      if (!isDeepStrictEqual(current, reported)) this.#deps.onChange();
      reported = current;
    });
    await stream;
  }

  /** Writes the slices, and extends their expiry only once all of them are written. */
  async #store(config: PeerConfig): Promise<void> {
    const { received, heardAt } = this.stream;
    const { state } = this;
    if (state !== 'expired' && heardAt === 0) return;
    const inputs = [state === 'expired' || received.revision, config.ranges];
    if (!isDeepStrictEqual(inputs, this.#inputs)) {
      [this.workloads, this.#rejected] = [new Map<string, Workload>(), []];
      const taken = new Set<string>();
      for (const [key, entry] of state === 'expired' ? [] : received.entries()) {
        if (entry.type !== 'workload') continue;
        const { workload } = entry;
        const keys = workload.addresses.map(addressKey);
        if (!isWithin(config, workload.addresses) || keys.some((each) => taken.has(each))) {
          this.#rejected.push(workload);
          continue;
        }
        this.workloads.set(key, workload);
        for (const each of keys) taken.add(each);
      }
      await this.#writeSlices(config);
      this.#inputs = inputs;
    } else if (this.#hasDrifted()) {
      await this.#writeSlices(config);
    }
    if (state === 'expired') return;
    const { expiryMs } = config.peer;
    const isDue = Math.abs(heardAt + expiryMs - this.#expiresAt) > RENEW_AFTER * expiryMs;
    if (isDue || state === 'unreachable') this.#expiresAt = heardAt + expiryMs;
  }

  #ownSlices(): CachedObject[] {
    const prefix = `${this.#config.peer.name}.`;
    return [...this.#deps.slices.objects.values()].filter(({ name }) => name.startsWith(prefix));
  }

  #hasDrifted(): boolean {
    const own = this.#ownSlices();
    return (
      own.length !== this.#written.size ||
      own.some(({ name, version }) => this.#written.get(name)?.stored?.version !== version)
    );
  }

  async #writeSlices({ peer, stored: owner }: PeerConfig): Promise<void> {
    const { slices } = this.#deps;
    const keysIn = ({ name, version, value }: CachedObject): string[] => {
      const { stored, members } = this.#written.get(name) ?? {};
      const held = stored?.version === version ? members : sliceSpec.parse(value.spec).workloads;
      return (held ?? []).map((each) => entryKey('workload', each));
    };
    const own = this.#ownSlices();
    const before = new Map(own.map((stored) => [stored.name, keysIn(stored)]));
    const after = assignToSlices(peer.name, before, this.workloads.keys());

    // An address should lose its old owner before it gains a new one.
    for (const stored of own) if (!after.has(stored.name)) await slices.remove(stored);
    for (const name of this.#written.keys()) if (!after.has(name)) this.#written.delete(name);
    const loses = ([name]: [string, unknown]): number =>
      Number(before.get(name)?.some((key) => !this.workloads.has(key)) ?? false);
    for (const [name, keys] of [...after].sort((a, b) => loses(b) - loses(a))) {
      const members = keys.flatMap((key) => this.workloads.get(key) ?? []);
      const last = this.#written.get(name);
      const isKnown = last !== undefined && last.stored?.version === slices.get({ name })?.version;
      if (isKnown && isDeepStrictEqual(last.members, members)) continue;
      const spec = { peer: peer.name, workloads: members.map(workloadToJson) };
      const isSame = (value: Json): boolean => isDeepStrictEqual(value.spec, spec);
      await slices.apply({ name }, { metadata: { ownerReferences: ownedBy(owner) }, spec }, isSame);
      this.#written.set(name, { stored: slices.get({ name }), members });
    }
  }

  async #report(config: PeerConfig, failure: string | undefined): Promise<void> {
    const { peers } = this.#deps;
    const { state } = this;
    const stored = peers.get(config.stored);
    if (stored?.uid !== config.stored.uid) return;
    const isKnown = this.stream.heardAt > 0 || state === 'expired';
    const conditions = [
      conditionOf('Accepted', 'Invalid', config.invalid ?? config.refusal),
      reachability(state, this.stream.failure),
      conditionOf('Stored', 'NotStored', failure),
      rangeCondition(this.#rejected),
    ];
    // These conditions describe the generation that `config` came from.
    if (stored.generation !== config.stored.generation) return;
    await peers.writeStatus(stored, conditions, {
      connection: state,
      ranges: config.ranges.map(formatPrefix),
      expiresAt: this.#expiresAt > 0 ? new Date(this.#expiresAt).toISOString() : undefined,
      workloads: isKnown ? this.workloads.size : undefined,
      slices: this.#ownSlices().length,
    });
  }
}
