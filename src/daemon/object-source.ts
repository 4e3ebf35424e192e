import type { Problem } from '../errors/problem.js';
import type { Change, Cluster } from '../model/store/cluster.js';
import { ManifestStore } from '../model/store/manifest-store.js';
import type { Resource } from '../source/kube/resources.js';
import type { FileContents } from '../source/manifests/documents.js';
import type { ManifestReader } from '../source/manifests/reader.js';

/** Where a daemon's objects come from. What arrives waits for `take`, so the cluster stands still. */
export interface ObjectSource {
  readonly cluster: Cluster;
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The manifests that have objects. */
  readonly files: readonly string[];
  /** The GeoBlocking's ConfigMaps have been asked for, and that they are missing says nothing yet. */
  readonly isWaiting: boolean;
  /** Calls back whenever there is something to take or to report, until the signal. */
  follow(signal: AbortSignal, onChange: () => void): void;
  take(): Change[];
  /** Whether the cluster has the objects of a resource that is followed only while it is needed. */
  has(resource: Resource): boolean;
  /** Resolves once a namespace and the policies that may apply in it, as they are now, are there to be taken. */
  catchUp(namespace: string, signal: AbortSignal): Promise<void>;
  /** Tells the objects' owners of their problems. */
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

  /** Files have no order among them to keep. */
  catchUp(): Promise<void> {
    return Promise.resolve();
  }

  publish(): void {
    // The log and the status are all that a file's owner has.
  }
}
