import type { Problem } from '../errors/problem.js';
import type { Change, Cluster } from '../model/store/cluster.js';
import { ManifestStore } from '../model/store/manifest-store.js';
import type { Resource } from '../source/kube/resources.js';
import type { FileContents } from '../source/manifests/documents.js';
import type { ManifestReader } from '../source/manifests/reader.js';

/** Where a daemon's objects come from. `cluster` changes only during a call to `take`. */
export interface ObjectSource {
  readonly cluster: Cluster;
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The manifest files that contain objects. */
  readonly files: readonly string[];
  /** Whether on-demand resources, such as the GeoBlocking's ConfigMaps, are still loading. */
  readonly isWaiting: boolean;
  /** Calls `onChange` whenever there is something to take or to report, until the signal. */
  follow(signal: AbortSignal, onChange: () => void): void;
  take(): Change[];
  /** Whether an on-demand resource has been loaded into `cluster`. */
  has(resource: Resource): boolean;
  /** Resolves once `take` would return the namespace and the current policies that apply in it. */
  catchUp(namespace: string, signal: AbortSignal): Promise<void>;
  /** Reports problems on the objects that they concern. */
  publish(problems: readonly Problem[]): void;
}

export class ManifestSource implements ObjectSource {
  readonly isWaiting = false;
  readonly #manifests: ManifestReader;
  readonly #store = new ManifestStore();
  readonly #arrived = new Map<string, FileContents>();
  readonly cluster = this.#store.cluster;

  constructor(manifests: ManifestReader, files: readonly FileContents[]) {
    this.#manifests = manifests;
    this.#store.apply(files);
  }

  get problems(): Problem[] {
    return this.#store.problems;
  }

  get warnings(): Problem[] {
    return this.#store.warnings;
  }

  get files(): string[] {
    return this.#manifests.filesWithObjects;
  }

  follow(signal: AbortSignal, onChange: () => void): void {
    void (async (): Promise<void> => {
      for await (const files of this.#manifests.follow(signal)) {
        for (const contents of files) this.#arrived.set(contents.file, contents);
        onChange();
      }
    })();
  }

  take(): Change[] {
    const files = [...this.#arrived.values()];
    this.#arrived.clear();
    return this.#store.apply(files);
  }

  has(): boolean {
    return true;
  }

  /** Files have no creation order, so there is nothing to wait for. */
  catchUp(): Promise<void> {
    return Promise.resolve();
  }

  publish(): void {
    // Problems in files are reported only in the log and the status.
  }
}
