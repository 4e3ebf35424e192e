import { unlink } from 'node:fs/promises';
import { join } from 'node:path';

import { codeOf } from '../../errors/problem.js';
import { addon, closeFd, type Fd } from '../bpf/addon.js';
import type { Pins } from './pins.js';

function unlessMissing(error: unknown): void {
  if (codeOf(error) !== 'ENOENT') throw error;
}

/** Pinned links that this process also keeps open, so that the loss of a pin detaches nothing. */
export class HeldLinks {
  readonly #pins: Pins;
  readonly #links = new Map<string, Fd>();

  /** Takes over these links, which are pinned already. */
  constructor(pins: Pins, names: readonly string[]) {
    this.#pins = pins;
    for (const name of names) this.#links.set(name, addon().openPin(join(pins.links, name)));
  }

  /** By the name of the pin. */
  get all(): ReadonlyMap<string, Fd> {
    return this.#links;
  }

  /** If the folder is missing, the link is only held, until `PinKeeper` pins it. */
  async add(name: string, link: Fd): Promise<void> {
    try {
      await addon().pin(link, join(this.#pins.links, name)).catch(unlessMissing);
    } catch (error) {
      await closeFd(link);
      throw error;
    }
    this.#links.set(name, link);
  }

  /** Detaches explicitly, because a link stays attached while anything else refers to it. */
  async remove(name: string): Promise<void> {
    const link = this.#links.get(name);
    if (link === undefined) return;
    this.#links.delete(name);
    try {
      await addon().linkDetach(link);
      await unlink(join(this.#pins.links, name)).catch(unlessMissing);
    } finally {
      await closeFd(link);
    }
  }

  /** Leaves the links to their pins. */
  async close(): Promise<void> {
    const links = [...this.#links.values()];
    this.#links.clear();
    for (const link of links) await closeFd(link);
  }
}
