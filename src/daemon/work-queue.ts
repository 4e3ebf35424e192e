export interface Work {
  /** Whether the node's interfaces may have changed. */
  readonly rescan: boolean;
  /** When the first of the merged events was posted, in `performance.now()` time. */
  readonly since: number;
}

/** Merges the events posted while the consumer is busy into one piece of work. */
export class WorkQueue {
  #work: Work | undefined;
  #wake: (() => void) | undefined;

  post({ rescan = false } = {}): void {
    const { since = performance.now(), rescan: earlier = false } = this.#work ?? {};
    this.#work = { rescan: rescan || earlier, since };
    this.#wake?.();
  }

  async take(): Promise<Work> {
    while (!this.#work) await new Promise<void>((resolve) => (this.#wake = resolve));
    const work = this.#work;
    this.#work = undefined;
    return work;
  }
}
