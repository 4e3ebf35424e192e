/** Refreshes an object's downloaded lists. A bad download never replaces a good version. */
import { isDeepStrictEqual } from 'node:util';

import { messageOf } from '../../errors/problem.js';
import {
  ACCEPT_ANNOTATION,
  type GeoBlocking,
  type RemoteList,
} from '../../model/kinds/geoblocking.js';
import { backoffs, pause } from '../../source/backoff.js';
import { type Download, sha256 } from '../cache/entry.js';
import type { CompileError, ListStats } from '../compile.js';
import { MAX_LIST_BYTES } from '../formats/limits.js';
import { compileInWorker } from '../jobs.js';
import { describeListError } from '../lists.js';
import { type HttpAnswer, redact, request } from './http.js';
import type { ListService } from './list-service.js';

/** A check is delayed by up to this share of its period, so programs sharing a cache take turns. */
const JITTER = 0.1;
/** Retries are slower once a list is loaded, because some feeds ban clients that ask often. */
const RETRY_MS = { withoutList: 2000, withList: 60_000, most: 600_000 };
/** A list with at least this many entries is refused if it loses more than half of them. */
const GUARDED_ENTRIES = 10;
/** A list is refused if its addresses double and gain this many: a truncated /24 reads as /2. */
const SUDDEN_ADDRESSES = 2 ** 26;
const PLAIN_HEADER = /^[ -~]{1,200}$/;

export type CheckResult = 'success' | 'failure' | 'unchanged';

export function idOf({ url, isFromService }: RemoteList): string {
  return sha256(`${String(isFromService)} ${url}`).slice(0, 16);
}

export function hasShrunk(before: number, after: number): boolean {
  return before >= GUARDED_ENTRIES && 2 * after < before;
}

interface Task {
  readonly settings: unknown;
  readonly stop: AbortController;
  /** The first attempt to load the list has finished. */
  hasTried: boolean;
  failure?: string;
}

/** A GeoBlocking or an AddressGroup. */
export interface DownloadOwner extends Pick<GeoBlocking, 'uid' | 'accepted'> {
  readonly kind: string;
  readonly spec:
    { readonly remotes: readonly RemoteList[]; readonly service?: unknown } | undefined;
}

type Inspect = (
  content: Uint8Array,
  list: RemoteList,
  signal: AbortSignal,
) => Promise<ListStats | CompileError | undefined>;

interface Deps<Owner> {
  readonly cache: { read(owner: Owner): Promise<{ downloads: readonly Download[] } | undefined> };
  readonly service?: ListService;
  /** Validates a download. By default it is read as a part of a blocklist. */
  readonly inspect?: Inspect;
}

const inspectBlocklist: Inspect = async (content, { action }, signal) => {
  const compiled = await compileInWorker({ lists: [{ action, isOwn: false, content }] }, signal);
  return 'message' in compiled ? compiled : compiled.lists[0];
};

export class Downloader<Owner extends DownloadOwner = GeoBlocking> {
  /** The last good version of each list, by id. */
  readonly lastGood = new Map<string, Download>();
  readonly counts: Record<CheckResult, number> = { success: 0, failure: 0, unchanged: 0 };
  onChange: (() => void) | undefined;
  readonly #deps: Deps<Owner>;
  readonly #tasks = new Map<string, Task>();

  constructor(deps: Deps<Owner>) {
    this.#deps = deps;
  }

  get isPending(): boolean {
    return [...this.#tasks.values()].some(({ hasTried }) => !hasTried);
  }

  failureOf(list: RemoteList): string | undefined {
    return this.#tasks.get(idOf(list))?.failure;
  }

  /** Starts and stops downloads to match the policy. Undefined stops them all. */
  follow(policy: Owner | undefined): void {
    const wanted = new Map(policy?.spec?.remotes.map((list) => [idOf(list), list]));
    const settingsOf = (list?: RemoteList): unknown =>
      list && [
        list.refreshMs,
        policy?.uid,
        policy?.accepted,
        list.isFromService && policy?.spec?.service,
      ];
    for (const [id, { settings, stop }] of this.#tasks) {
      if (isDeepStrictEqual(settings, settingsOf(wanted.get(id)))) continue;
      stop.abort();
      this.#tasks.delete(id);
    }
    for (const id of this.lastGood.keys()) if (!wanted.has(id)) this.lastGood.delete(id);
    for (const [id, list] of wanted) {
      if (!policy || this.#tasks.has(id)) continue;
      const task = { settings: settingsOf(list), stop: new AbortController(), hasTried: false };
      this.#tasks.set(id, task);
      void this.#refreshLoop(policy, list, task);
    }
  }

  async #refreshLoop(policy: Owner, list: RemoteList, task: Task): Promise<void> {
    const { signal } = task.stop;
    const id = idOf(list);
    // A check time far in the future comes from a wrong clock, so the check is due at once.
    const dueInMs = (): number => {
      const age = Date.now() - (this.lastGood.get(id)?.checkedAt ?? 0);
      return age < -list.refreshMs ? 0 : list.refreshMs - age;
    };
    for (let retries: Generator<number, never> | undefined; ;) {
      const cached = await this.#deps.cache.read(policy).catch(() => undefined);
      if (signal.aborted) return;
      const stored = cached?.downloads.find((download) => download.id === id);
      if (stored && stored.checkedAt > (this.lastGood.get(id)?.checkedAt ?? 0))
        this.lastGood.set(id, stored);
      this.onChange?.();

      const failure = dueInMs() > 0 ? undefined : await this.#check(policy, list, signal);
      Object.assign(task, { failure, hasTried: true });
      this.onChange?.();
      const first = this.lastGood.has(id) ? RETRY_MS.withList : RETRY_MS.withoutList;
      const most = Math.min(RETRY_MS.most, list.refreshMs);
      retries = failure ? (retries ?? backoffs({ first, most })) : undefined;
      const jitterMs = JITTER * list.refreshMs * Math.random();
      await pause(retries?.next().value ?? Math.max(dueInMs(), 0) + jitterMs, signal);
    }
  }

  /** Returns the error message if the download failed. */
  async #check(policy: Owner, list: RemoteList, signal: AbortSignal): Promise<string | undefined> {
    const id = idOf(list);
    const before = this.lastGood.get(id);
    const outcome = await this.#download(policy, list, before, signal).catch(messageOf);
    if (signal.aborted) return undefined;
    const error = typeof outcome === 'string' ? outcome : undefined;
    if (typeof outcome !== 'string') this.lastGood.set(id, outcome);

    const after = this.lastGood.get(id);
    const result = error ? 'failure' : after?.bytes === before?.bytes ? 'unchanged' : 'success';
    this.counts[result]++;
    if (list.isFromService)
      this.#deps.service?.post({
        type: 'list',
        result,
        listVersion: after?.version ?? null,
        error,
      });
    return error;
  }

  async #download(
    { kind, accepted }: Owner,
    list: RemoteList,
    before: Download | undefined,
    signal: AbortSignal,
  ): Promise<Download> {
    const headers: Record<string, string> = before?.etag ? { 'if-none-match': before.etag } : {};
    const options = { url: list.url, headers, maxBytes: MAX_LIST_BYTES, signal };
    const { service, inspect = inspectBlocklist } = this.#deps;
    const answer = await (list.isFromService && service
      ? service.request(options)
      : request(options));
    const { status, bytes } = answer;
    const refuse = (why: string): Error => new Error(`${redact(list.url)}: ${why}`);
    const checkedAt = Date.now();
    if (status === 304 && before?.etag) return { ...before, checkedAt };
    if (status !== 200) throw refuse(`HTTP ${status}`);
    const etag = headerOf(answer, 'etag') ?? '';
    if (before && bytes.equals(before.bytes)) return { ...before, etag, checkedAt };

    const stats = await inspect(bytes, list, signal);
    if (stats && 'message' in stats) throw refuse(describeListError(stats));
    const { entries = 0, publicIPv4 = 0, hash = '' } = stats ?? {};
    const suspicion = suspiciousChange({ entries, publicIPv4 }, before);
    if (suspicion && !accepted.includes(hash))
      throw refuse(
        `${suspicion}; if that is meant, annotate the ${kind} with ${ACCEPT_ANNOTATION}=${hash}`,
      );
    const version = headerOf(answer, 'x-list-version') ?? hash;
    const id = idOf(list);
    return { id, bytes, version, etag, entries, publicIPv4, checkedAt, updatedAt: checkedAt };
  }
}

type Size = Pick<Download, 'entries' | 'publicIPv4'>;

function suspiciousChange(
  { entries, publicIPv4 }: Size,
  before: Size | undefined,
): string | undefined {
  if (entries === 0 || hasShrunk(before?.entries ?? 0, entries))
    return `the list has ${entries} entries${before ? `, and had ${before.entries}` : ''}`;
  if (before && publicIPv4 > 2 * before.publicIPv4 + SUDDEN_ADDRESSES)
    return `the list has ${publicIPv4} IPv4 addresses, and had ${before.publicIPv4}`;
  return undefined;
}

function headerOf({ headers }: HttpAnswer, name: string): string | undefined {
  return PLAIN_HEADER.exec(headers.get(name) ?? '')?.[0];
}
