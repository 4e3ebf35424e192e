export interface Work {
  /** Whether the node's interfaces may have changed. */
  readonly rescan: boolean;
  /** When the first of the merged events was posted, in `performance.now()` time. */
  readonly since: number;
}

/** Merges the events posted while the consumer is busy into one piece of work. */
export class WorkQueue {
  #work: Work | undefined;
  #resolve: (() => void) | undefined;

  readonly wake = (): void => {
    this.post();
  };

  post({ rescan = false } = {}): void {
    const { since = performance.now(), rescan: earlier = false } = this.#work ?? {};
    this.#work = { rescan: rescan || earlier, since };
    this.#resolve?.();
  }

  async take(): Promise<Work> {
    while (!this.#work) await new Promise<void>((resolve) => (this.#resolve = resolve));
    const work = this.#work;
    this.#work = undefined;
    return work;
  }

  /** Runs `work` at once, then after each post and every `periodMs`, until the signal. */
  async run(periodMs: number, signal: AbortSignal, work: () => Promise<void>): Promise<void> {
    const timer = setInterval(this.wake, periodMs);
    signal.addEventListener('abort', this.wake);
    for (; !signal.aborted; await this.take()) await work();
    clearInterval(timer);
  }
}
