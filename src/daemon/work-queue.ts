export interface Work {
  /** Whether the node's interfaces may have changed. */
  readonly rescan: boolean;
  /** When the first of its events came, in `performance.now()` time. */
  readonly since: number;
}

/** Gathers what happens while the agent is busy, so that a burst of events is one piece of work. */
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
