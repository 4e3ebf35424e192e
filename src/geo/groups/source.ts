/** Follows the ConfigMap or the feed of one AddressGroup, and keeps its last good version. */
import { isDeepStrictEqual } from 'node:util';

import { messageOf, type Problem, quote } from '../../errors/problem.js';
import type { AddressGroup, GroupSpec, LoadedList } from '../../model/kinds/address-group.js';
import type { ConfigMap } from '../../model/kinds/config-map.js';
import type { RemoteList } from '../../model/kinds/geoblocking.js';
import { PrefixSet } from '../../net/prefix-set.js';
import { type Download, sha256 } from '../cache/entry.js';
import type { CompileError } from '../compile.js';
import { Downloader, type DownloadOwner, idOf } from '../download/downloader.js';
import { describeListError } from '../lists.js';
import type { GroupInput, ParsedGroup } from './read.js';

export interface SourceDeps {
  readonly parse: (input: GroupInput) => Promise<ParsedGroup | CompileError>;
  readonly onChange: () => void;
}

/** The group's ConfigMap, or why it is not available. */
export type Found = ConfigMap | string | undefined;

function sourceOf({ configMap, feed, filter }: GroupSpec): string {
  return sha256(JSON.stringify([configMap, feed?.url, filter])).slice(0, 16);
}

export class GroupSource {
  loaded: LoadedList | undefined;
  /** `isMistake` is set if only an edit of the objects can fix it. */
  failure: { readonly problem: Problem; readonly isMistake: boolean } | undefined;
  /** The present source has not been tried yet. */
  isPending = true;
  readonly #deps: SourceDeps;
  /** The content that is loaded, or being loaded, from a ConfigMap. */
  #reading: { input: GroupInput; source: string; error?: CompileError } | undefined;
  #feed: { source: string; downloader: Downloader<DownloadOwner> } | undefined;

  constructor(loaded: LoadedList | undefined, deps: SourceDeps) {
    this.loaded = loaded;
    this.#deps = deps;
  }

  follow(group: AddressGroup, found: Found): void {
    const { spec } = group;
    if (!spec || this.#feed?.source !== sourceOf(spec)) this.#stopFeed();
    if (!spec?.configMap) this.#reading = undefined;
    if (spec?.feed) this.#followFeed(group, spec, spec.feed);
    else if (spec?.configMap) this.#followConfigMap(group, spec, spec.configMap.key, found);
    else this.#settle();
  }

  stop(): void {
    this.#stopFeed();
    this.#reading = undefined;
  }

  #stopFeed(): void {
    if (this.#feed) this.#feed.downloader.onChange = undefined;
    this.#feed?.downloader.follow(undefined);
    this.#feed = undefined;
  }

  #settle(problem?: Problem, isMistake = true): void {
    this.failure = problem && { problem, isMistake };
    this.isPending = false;
  }

  #followConfigMap(group: AddressGroup, spec: GroupSpec, key: string, found: Found): void {
    const content = typeof found === 'object' ? found.values.get(key) : undefined;
    if (typeof found !== 'object' || !(typeof content === 'string' || content instanceof Buffer)) {
      const { namespace = '', name = '' } = spec.configMap ?? {};
      const lack = content === undefined ? 'has no key' : 'needs text, written with "|", under';
      const why = typeof found === 'object' ? `${lack} ${quote(key)}` : (found ?? 'does not exist');
      const message = `ConfigMap ${namespace}/${name} ${why}`;
      this.#reading = undefined;
      this.#settle({ ...group.origin.locate(['spec', 'configMap']), message });
      return;
    }

    const [input, source] = [{ content, filter: spec.filter }, sourceOf(spec)];
    const last = this.#reading;
    if (last?.source === source && isDeepStrictEqual(last.input, input)) {
      if (!last.error) return;
      const place =
        typeof content === 'string'
          ? found.origin.locate(['data', key], last.error.line)
          : found.origin.locate(['binaryData', key]);
      this.#settle({ ...place, message: describeListError(last.error) });
      return;
    }
    const reading: NonNullable<typeof last> = { input, source };
    [this.#reading, this.isPending] = [reading, true];
    void this.#deps
      .parse(input)
      .catch((error: unknown) => ({ message: `cannot be read: ${messageOf(error)}` }))
      .then((result) => {
        if (this.#reading !== reading) return;
        if ('message' in result) {
          reading.error = result;
          this.#followConfigMap(group, spec, key, found);
        } else {
          this.#take(source, { ...result, etag: '', checkedAt: 0 }, new PrefixSet(result.set));
          this.#settle();
        }
        this.#deps.onChange();
      });
  }

  #followFeed(group: AddressGroup, spec: GroupSpec, feed: NonNullable<GroupSpec['feed']>): void {
    const source = sourceOf(spec);
    const remote: RemoteList = {
      name: group.name,
      field: ['spec', 'feed', 'url'],
      url: feed.url,
      action: 'block',
      refreshMs: 1000 * feed.refreshInSeconds,
      isFromService: false,
    };
    this.#feed ??= { source, downloader: this.#downloaderOf(group, spec, remote) };
    this.#feed.downloader.follow({ ...group, spec: { remotes: [remote] } });
    this.isPending = this.#feed.downloader.isPending;
  }

  #downloaderOf(
    { origin }: AddressGroup,
    spec: GroupSpec,
    remote: RemoteList,
  ): Downloader<DownloadOwner> {
    const [id, source, { loaded }] = [idOf(remote), sourceOf(spec), this];
    const parsed = new WeakMap<Uint8Array, PrefixSet>();
    // With the stored version, a restart neither repeats a download nor skips its checks.
    const downloads: Download[] = [];
    if (loaded?.source === source) {
      const bytes = Buffer.from(loaded.prefixes.hash);
      downloads.push({ ...loaded, id, version: '', bytes });
      parsed.set(bytes, loaded.prefixes);
    }
    const downloader = new Downloader<DownloadOwner>({
      cache: { read: () => Promise.resolve({ downloads }) },
      inspect: async (content) => {
        const result = await this.#deps.parse({ content, filter: spec.filter });
        if ('set' in result) parsed.set(content, new PrefixSet(result.set));
        return result;
      },
    });
    downloader.onChange = (): void => {
      const download = downloader.lastGood.get(id);
      const prefixes = download && parsed.get(download.bytes);
      if (prefixes) this.#take(source, download, prefixes);
      const message = downloader.failureOf(remote);
      if (!downloader.isPending)
        this.#settle(message ? { ...origin.locate(remote.field), message } : undefined, false);
      this.#deps.onChange();
    };
    return downloader;
  }

  #take(
    source: string,
    version: Pick<LoadedList, 'etag' | 'entries' | 'publicIPv4' | 'checkedAt'>,
    prefixes: PrefixSet,
  ): void {
    const { etag, entries, publicIPv4, checkedAt } = version;
    const same = this.loaded?.prefixes.hash === prefixes.hash ? this.loaded : undefined;
    const content = {
      prefixes: same?.prefixes ?? prefixes,
      updatedAt: same?.updatedAt ?? Date.now(),
    };
    const next = { source, etag, entries, publicIPv4, checkedAt, ...content };
    if (!isDeepStrictEqual(next, this.loaded)) this.loaded = next;
  }
}
