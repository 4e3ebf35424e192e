/** Loads every AddressGroup: in the controller on a cluster, and in each process with `-f`. */
import { formatProblem, messageOf, type Problem } from '../../errors/problem.js';
import type { AddressGroup, GroupState, LoadedList } from '../../model/kinds/address-group.js';
import type { Change, Cluster } from '../../model/store/cluster.js';
import { pause } from '../../source/backoff.js';
import { readGroupInWorker } from '../jobs.js';
import type { GroupFiles } from './files.js';
import { type Found, GroupSource, type SourceDeps } from './source.js';

const POLL_MS = 10;

export interface LoaderDeps {
  readonly cluster: Cluster;
  /** The namespaces whose ConfigMaps a group may name. If empty, all of them. */
  readonly namespaces: readonly string[];
  /** Whether a ConfigMap that is not in `cluster` is known not to exist. By default it is. */
  readonly canRead?: (namespace: string, name: string) => boolean;
  /** By default, every group is loaded. */
  readonly isWanted?: (group: AddressGroup) => boolean;
  readonly files?: GroupFiles;
  /** Missing for one-off commands, which only read `files`. */
  readonly warn?: (message: string) => void;
}

interface Entry {
  readonly uid: string;
  /** Missing while the cache is being read. */
  source?: GroupSource;
  saved?: LoadedList;
}

/** The text is shown as the group's own, so only a place in its ConfigMap is part of it. */
function describe(problem: Problem): string {
  return problem.field?.startsWith('spec') ? problem.message : formatProblem(problem);
}

export class GroupLoader {
  onChange: (() => void) | undefined;
  readonly #deps: LoaderDeps;
  readonly #signal: AbortSignal;
  readonly #entries = new Map<string, Entry>();
  #queue: Promise<unknown> = Promise.resolve();

  constructor(deps: LoaderDeps, signal: AbortSignal) {
    this.#deps = deps;
    this.#signal = signal;
    signal.addEventListener('abort', () => {
      for (const { source } of this.#entries.values()) source?.stop();
    });
  }

  /** The failures that only an edit of the objects can fix. */
  get mistakes(): Problem[] {
    return [...this.#entries.values()].flatMap(({ source }) =>
      source?.failure?.isMistake ? source.failure.problem : [],
    );
  }

  /** Resolves once every source has been tried, or after `waitMs` for the downloads. */
  async start(waitMs: number): Promise<void> {
    this.refresh();
    for (const end = performance.now() + waitMs; !this.#signal.aborted;) {
      const awaited = [...this.#entries].filter(
        ([name, { source }]) =>
          !source ||
          (source.isPending && (performance.now() < end || !this.#find(name)?.spec?.feed)),
      );
      if (awaited.length === 0) return;
      await pause(POLL_MS, this.#signal);
    }
  }

  /** Starts and stops loading, to match the groups and ConfigMaps that the cluster now has. */
  refresh(): void {
    if (this.#signal.aborted) return;
    const { cluster, isWanted } = this.#deps;
    for (const [name, { uid, source }] of this.#entries) {
      if (this.#find(name)?.uid === uid) continue;
      source?.stop();
      this.#entries.delete(name);
      this.#save(name, undefined);
    }
    for (const group of cluster.all('AddressGroup')) {
      const entry = this.#entries.get(group.name);
      if (entry) entry.source?.follow(group, this.#configMapOf(group));
      else if (isWanted?.(group) ?? true) void this.#open(group);
    }
  }

  /** Undefined until the group's last good version has been looked for. */
  stateOf(name: string): (GroupState & { readonly isPending: boolean }) | undefined {
    const { source } = this.#entries.get(name) ?? {};
    if (!source) return undefined;
    const { loaded, failure, isPending } = source;
    const outcome = loaded ? '; the last good version stays' : '';
    return {
      loaded,
      isPending,
      failure: failure && describe(failure.problem) + outcome,
    };
  }

  /** Puts what has been loaded into the cluster's groups, as a controller would in their status. */
  apply(): Change[] {
    return [...this.#entries.keys()].flatMap((name) => {
      const state = this.stateOf(name);
      if (!state) return [];
      const { loaded, failure } = state;
      return this.#deps.cluster.setGroupState(name, { loaded, failure }) ?? [];
    });
  }

  #find(name: string): AddressGroup | undefined {
    return this.#deps.cluster.find('AddressGroup', name);
  }

  #configMapOf({ spec }: AddressGroup): Found {
    if (!spec?.configMap) return undefined;
    const { cluster, namespaces, canRead } = this.#deps;
    const { namespace, name } = spec.configMap;
    if (namespaces.length > 0 && !namespaces.includes(namespace))
      return `is not in a namespace for lists: ${namespaces.join(', ')}`;
    if (canRead?.(namespace, name) === false)
      return 'cannot be read: is it in the chart value geoblocking.configMaps?';
    return cluster.find('ConfigMap', name, namespace);
  }

  async #open({ name, uid, loaded }: AddressGroup): Promise<void> {
    const entry: Entry = { uid };
    this.#entries.set(name, entry);
    const onChange = (): void => {
      const current = entry.source?.loaded;
      if (current !== entry.saved) this.#save(name, (entry.saved = current));
      this.onChange?.();
    };
    const parse: SourceDeps['parse'] = (input) =>
      this.#inTurn(() => readGroupInWorker(input, this.#signal));
    entry.saved = await this.#deps.files?.read(name);
    const group = this.#find(name);
    if (this.#entries.get(name) !== entry || !group || this.#signal.aborted) return;
    entry.source = new GroupSource(entry.saved ?? loaded, { parse, onChange });
    entry.source.follow(group, this.#configMapOf(group));
    onChange();
  }

  #save(name: string, list: LoadedList | undefined): void {
    const { files, warn } = this.#deps;
    if (!files || !warn) return;
    this.#inTurn(() => files.write(name, list)).catch((error: unknown) => {
      warn(`cannot cache AddressGroup ${name}: ${messageOf(error)}`);
    });
  }

  /** One worker thread at a time bounds the memory, and keeps the writes of a file in order. */
  #inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#queue.then(work);
    this.#queue = result.catch(() => undefined);
    return result;
  }
}
