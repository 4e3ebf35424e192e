import { type FSWatcher, watch } from 'node:fs';
import { stat } from 'node:fs/promises';
import { relative, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { pause } from '../backoff.js';
import type { FileContents } from './documents.js';
import { identityOf, listFiles, type Listing, PIPE } from './list-files.js';
import { isWriting, type Writer } from './open-writers.js';
import { failed, type FileHistory, type FileResult, readManifest } from './read-file.js';

/** How long a file must be unchanged before it is read, so that it is not read half-written. */
const QUIET_MS = 100;
/** How long to wait for all files to settle, before reading only those that have. */
const MAX_SETTLE_MS = 1000;
/** Notifications miss some changes: on network mounts, and behind symbolic links. */
const POLL_MS = 1000;
/** How many times `read` starts again because files changed while it was reading them. */
const MAX_RETRIES = 5;
/** To save, Vim, Emacs and JetBrains IDEs rename a file with such a suffix, then recreate it. */
const SAVING_SUFFIXES = ['~', '___jb_old___'];

/** The manifests at some paths, read again as they change. */
export class ManifestReader {
  readonly #paths: readonly string[];
  /** For each path, the stamp or the failure that was last reported. */
  readonly #reported = new Map<string, string>();
  readonly #histories = new Map<string, FileHistory>();
  readonly #writers = new Map<string, Writer>();
  readonly #watchers = new Map<string, FSWatcher>();

  constructor(paths: readonly string[]) {
    this.#paths = paths;
  }

  /** Absolute paths. It is an error for one of these files to become blank. */
  get filesWithObjects(): string[] {
    return [...this.#histories.keys()].map((path) => resolve(path));
  }

  /** The files changed since the last call. A deleted file has no objects and no problems. */
  async read(): Promise<FileContents[]> {
    const changed = new Map<string, FileContents>();
    let listing = await this.#list();
    for (let retries = 0; this.#changedPaths(listing).length > 0; retries++) {
      const results = await this.#readPaths(this.#changedPaths(listing), listing);
      const later = retries < MAX_RETRIES ? await this.#list() : listing;
      for (const contents of this.#commit(results, listing, later))
        changed.set(contents.file, contents);
      listing = later;
    }
    return [...changed.values()];
  }

  /** Yields each later batch of changes, until the signal aborts. */
  async *follow(signal: AbortSignal): AsyncGenerator<FileContents[]> {
    try {
      while (!signal.aborted) {
        const woken = new AbortController();
        const wake = (): void => {
          woken.abort();
        };
        signal.addEventListener('abort', wake);
        const listing = await this.#list();
        this.#watch(listing.folders, wake);
        if (this.#changedPaths(listing).length > 0) {
          const changed = await this.#readSettled(listing);
          if (changed.length > 0) yield changed;
        } else {
          await pause(POLL_MS, woken.signal);
          // Frequent writes to other files in a watched folder must not make this loop spin.
          await sleep(QUIET_MS / 5);
        }
        signal.removeEventListener('abort', wake);
      }
    } finally {
      this.#watch(new Set(), () => undefined);
    }
  }

  async #list(): Promise<Listing> {
    const listing = await listFiles(this.#paths);
    const { files, failures, skipped } = listing;
    for (const [path, reason] of skipped) {
      // The skipped path held manifests before, so it is a folder that can no longer be read.
      if ([...this.#histories.keys()].some((file) => isWithin(path, file)))
        failures.set(path, reason);
    }
    for (const [path, { identity }] of this.#histories) {
      const backup = files.has(path) ? undefined : await findEditorBackup(path, identity);
      if (!backup) continue;
      const reason = `was moved to ${backup}, as by an editor that is saving it, so its objects stay`;
      failures.set(path, reason);
    }
    // If every file disappears at once, the folder is probably being replaced.
    if (files.size + failures.size === 0 && this.#histories.size > 0) {
      for (const path of this.#paths)
        failures.set(path, 'has no manifests left, so its objects stay');
    }
    // Closing a file does not change its stamp, so force another read.
    for (const [path, writer] of this.#writers) {
      if (isWriting(writer)) continue;
      this.#writers.delete(path);
      this.#reported.set(path, 'closed');
    }
    return listing;
  }

  /** Lists until two listings in a row are equal, or time runs out. Returns the last two. */
  async #settle(first: Listing): Promise<[latest: Listing, earlier: Listing]> {
    for (let earlier = first, waited = 0; ; waited += QUIET_MS) {
      await sleep(QUIET_MS);
      const latest = await this.#list();
      if (waited >= MAX_SETTLE_MS || isDeepStrictEqual(latest, earlier)) return [latest, earlier];
      earlier = latest;
    }
  }

  #changedPaths(listing: Listing): string[] {
    const paths = [
      ...listing.files.keys(),
      ...listing.failures.keys(),
      ...listing.skipped.keys(),
      ...this.#reported.keys(),
    ];
    const failures = [...listing.failures.keys()];
    // Files in a folder that cannot be listed are not known to be gone.
    const isHidden = (path: string): boolean =>
      stateOf(listing, path) === undefined && failures.some((folder) => isWithin(folder, path));
    return [...new Set(paths)].filter(
      (path) => stateOf(listing, path) !== this.#reported.get(path) && !isHidden(path),
    );
  }

  async #readSettled(first: Listing): Promise<FileContents[]> {
    const [listing, earlier] = await this.#settle(first);
    if (!isDeepStrictEqual(listing.versions, earlier.versions)) return [];
    const settled = this.#changedPaths(listing).filter(
      (path) => stateOf(listing, path) === stateOf(earlier, path),
    );
    const results = await this.#readPaths(settled, listing);
    return this.#commit(results, listing, await this.#list());
  }

  async #readPaths(paths: readonly string[], listing: Listing): Promise<Map<string, FileResult>> {
    const results = new Map<string, FileResult>();
    for (const path of paths) results.set(path, await this.#readPath(path, listing));
    return results;
  }

  async #readPath(path: string, listing: Listing): Promise<FileResult> {
    const history = this.#histories.get(path);
    const file = listing.files.get(path);
    if (file)
      return readManifest(path, file, { listing, history, isNamed: this.#paths.includes(path) });
    const failure = listing.failures.get(path);
    if (failure !== undefined) return { contents: failed(path, failure), history };
    const message = listing.skipped.get(path);
    const warnings = message === undefined ? undefined : [{ file: path, message }];
    return { contents: { file: path, objects: [], problems: [], warnings } };
  }

  /** Accepts the results for the files that are unchanged in the `later` listing. */
  #commit(
    results: ReadonlyMap<string, FileResult>,
    listing: Listing,
    later: Listing,
  ): FileContents[] {
    const isSwapped = !isDeepStrictEqual(listing.versions, later.versions);
    const changed: FileContents[] = [];
    for (const [path, { contents, history, writer }] of results) {
      const state = stateOf(listing, path);
      if (state !== PIPE && (isSwapped || state !== stateOf(later, path))) continue;
      setOrDelete(this.#reported, path, state);
      setOrDelete(this.#histories, path, history);
      setOrDelete(this.#writers, path, writer);
      changed.push(contents);
    }
    return changed;
  }

  #watch(folders: ReadonlySet<string>, wake: () => void): void {
    for (const [folder, watcher] of this.#watchers) {
      if (folders.has(folder)) continue;
      watcher.close();
      this.#watchers.delete(folder);
    }
    for (const folder of folders) {
      try {
        const watcher = this.#watchers.get(folder) ?? watch(folder);
        this.#watchers.set(folder, watcher.removeAllListeners());
        watcher.on('change', wake).on('error', wake);
      } catch {
        // The inotify watches are used up, or the folder was just deleted. Polling covers both.
      }
    }
  }
}

function stateOf(listing: Listing, path: string): string | undefined {
  const skipped = listing.skipped.has(path) ? 'skipped' : undefined;
  return listing.files.get(path)?.stamp ?? listing.failures.get(path) ?? skipped;
}

function isWithin(folder: string, path: string): boolean {
  return !relative(folder, path).startsWith('..');
}

function setOrDelete<Value>(map: Map<string, Value>, key: string, value: Value | undefined): void {
  if (value === undefined) map.delete(key);
  else map.set(key, value);
}

/** Compares inodes, so that an older backup with the same name does not count. */
async function findEditorBackup(path: string, identity: string): Promise<string | undefined> {
  for (const suffix of SAVING_SUFFIXES) {
    const stats = await stat(path + suffix, { bigint: true }).catch(() => undefined);
    if (stats && identityOf(stats) === identity) return path + suffix;
  }
  return undefined;
}
