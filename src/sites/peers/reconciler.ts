/** The leader's work for one Peer: its stream, the slices that agents read, and its status. */
import { isDeepStrictEqual } from 'node:util';

import { z } from 'zod';

import { messageOf } from '../../errors/problem.js';
import type { Peer, Workload } from '../../model/kinds/peer.js';
import { isWithin } from '../../model/store/remote-sites.js';
import { addressKey } from '../../net/address.js';
import { formatPrefix } from '../../net/prefix.js';
import type { Json } from '../../source/kube/client.js';
import { checked, type Connection, rangeFinding, reachability } from '../conditions.js';
import type { Credentials } from '../credentials.js';
import { type Mirror, ownedBy, type Stored } from '../object-cache.js';
import { Pacer } from '../throttled-loop.js';
import { entryKey, HEARTBEAT_MS, workloadToJson } from '../wire.js';
import type { Admission } from './range-admission.js';
import { deal } from './slices.js';
import { Link } from './stream-client.js';

/** Every agent hears of a renewal, so one is written only after this part of the expiry. */
const RENEW_AFTER = 1 / 10;
/** So does each write of a slice, and no Peer may make those without pause. */
const REST_MS = 200;

const sliceSpec = z
  .object({
    workloads: z.array(z.object({ namespace: z.string(), name: z.string() })),
  })
  .catch({ workloads: [] });

export interface Terms extends Admission {
  readonly stored: Stored;
  readonly peer: Peer;
  /** What is wrong with an object whose last good version this is. */
  readonly invalid?: string;
}

export interface KeeperParts {
  readonly peers: Mirror;
  readonly slices: Mirror;
  readonly credentials: () => Credentials | undefined;
  readonly onNews: () => void;
}

export class PeerKeeper {
  readonly link: Link;
  /** Why the last attempt to write failed. */
  failure: string | undefined;
  /** Its workloads within its ranges, by key, as they were last stored. */
  workloads = new Map<string, Workload>();
  #terms: Terms;
  readonly #parts: KeeperParts;
  readonly #pacer = new Pacer(HEARTBEAT_MS, REST_MS);
  readonly #startedAt = Date.now();
  #strays: Workload[] = [];
  /** Until when agents have been told to believe its slices. */
  #expiresAt: number;
  /** By slice: the object that was last found to hold these workloads. */
  #written = new Map<string, { stored?: Stored; members: Workload[] }>();
  /** What `workloads` was last made from. */
  #basis: unknown;

  constructor(terms: Terms, parts: KeeperParts) {
    this.#terms = terms;
    this.#parts = parts;
    this.#expiresAt = terms.peer.expiresAt;
    const { credentials } = parts;
    this.link = new Link({ peer: () => this.#terms.peer, credentials, onNews: this.#pacer.wake });
  }

  get terms(): Terms {
    return this.#terms;
  }

  /** A new leader gives each Peer its timeout to answer, and until then leaves all as it found it. */
  get state(): Connection {
    const { timeoutMs, expiryMs } = this.#terms.peer;
    const { heardAt } = this.link;
    if (Date.now() - heardAt < Math.min(timeoutMs, expiryMs)) return 'reachable';
    if (heardAt === 0 && Date.now() - this.#startedAt < timeoutMs) return 'connecting';
    return Date.now() < Math.max(this.#expiresAt, heardAt + expiryMs) ? 'unreachable' : 'expired';
  }

  revise(terms: Terms): void {
    const { peer, stored } = this.#terms;
    this.#terms = terms;
    if (terms.peer.host !== peer.host || terms.peer.port !== peer.port) this.link.redial();
    if (terms.stored.generation !== stored.generation) this.#pacer.wake();
  }

  /** Ends only with the signal. */
  async run(signal: AbortSignal): Promise<void> {
    const link = this.link.run(signal);
    let told: unknown;
    await this.#pacer.run(signal, async () => {
      const terms = this.#terms;
      const attempt = (work: Promise<void>): Promise<string | undefined> =>
        work.then(() => undefined, messageOf);
      const failure = await attempt(this.#store(terms));
      const unreported = await attempt(this.#report(terms, failure));
      this.failure = failure ?? unreported;
      const news = [this.state, this.failure, this.link.failure, this.#basis];
      if (!isDeepStrictEqual(news, told)) this.#parts.onNews();
      told = news;
    });
    await link;
  }

  /** Renews only what has been written in full. */
  async #store(terms: Terms): Promise<void> {
    const { received, heardAt } = this.link;
    const { state } = this;
    if (state !== 'expired' && heardAt === 0) return;
    const basis = [state === 'expired' || received.revision, terms.ranges];
    if (!isDeepStrictEqual(basis, this.#basis)) {
      [this.workloads, this.#strays] = [new Map<string, Workload>(), []];
      const taken = new Set<string>();
      for (const [key, entry] of state === 'expired' ? [] : received.entries()) {
        if (entry.type !== 'workload') continue;
        const { workload } = entry;
        const keys = workload.addresses.map(addressKey);
        if (!isWithin(terms, workload.addresses) || keys.some((each) => taken.has(each))) {
          this.#strays.push(workload);
          continue;
        }
        this.workloads.set(key, workload);
        for (const each of keys) taken.add(each);
      }
      await this.#writeSlices(terms);
      this.#basis = basis;
    } else if (this.#hasDrifted()) {
      await this.#writeSlices(terms);
    }
    if (state === 'expired') return;
    const { expiryMs } = terms.peer;
    const isDue = Math.abs(heardAt + expiryMs - this.#expiresAt) > RENEW_AFTER * expiryMs;
    if (isDue || state === 'unreachable') this.#expiresAt = heardAt + expiryMs;
  }

  #ownSlices(): Stored[] {
    const prefix = `${this.#terms.peer.name}.`;
    return [...this.#parts.slices.objects.values()].filter(({ name }) => name.startsWith(prefix));
  }

  #hasDrifted(): boolean {
    const own = this.#ownSlices();
    return (
      own.length !== this.#written.size ||
      own.some(({ name, version }) => this.#written.get(name)?.stored?.version !== version)
    );
  }

  async #writeSlices({ peer, stored: owner }: Terms): Promise<void> {
    const { slices } = this.#parts;
    const keysIn = ({ name, version, value }: Stored): string[] => {
      const { stored, members } = this.#written.get(name) ?? {};
      const held = stored?.version === version ? members : sliceSpec.parse(value.spec).workloads;
      return (held ?? []).map((each) => entryKey('workload', each));
    };
    const own = this.#ownSlices();
    const before = new Map(own.map((stored) => [stored.name, keysIn(stored)]));
    const after = deal(peer.name, before, this.workloads.keys());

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
      await slices.keep({ name }, { metadata: { ownerReferences: ownedBy(owner) }, spec }, isSame);
      this.#written.set(name, { stored: slices.get({ name }), members });
    }
  }

  async #report(terms: Terms, failure: string | undefined): Promise<void> {
    const { peers } = this.#parts;
    const { state } = this;
    const stored = peers.get(terms.stored);
    if (stored?.uid !== terms.stored.uid) return;
    const isKnown = this.link.heardAt > 0 || state === 'expired';
    const findings = [
      checked('Accepted', 'Invalid', terms.invalid ?? terms.refusal),
      reachability(state, this.link.failure),
      checked('Stored', 'NotStored', failure),
      rangeFinding(this.#strays),
    ];
    // These findings are of the generation that the terms came from.
    if (stored.generation !== terms.stored.generation) return;
    await peers.report(stored, findings, {
      connection: state,
      ranges: terms.ranges.map(formatPrefix),
      expiresAt: this.#expiresAt > 0 ? new Date(this.#expiresAt).toISOString() : undefined,
      workloads: isKnown ? this.workloads.size : undefined,
      slices: this.#ownSlices().length,
    });
  }
}
