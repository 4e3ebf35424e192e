/** Puts back the pins that something removes while the agent runs, from the agent's descriptors. */
import { existsSync, readdirSync, readlinkSync, realpathSync } from 'node:fs';
import { symlink } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';

import { messageOf } from '../../errors/problem.js';
import { addon, type Fd } from '../bpf/addon.js';
import { type Loaded, programNamed } from '../bpf/load.js';
import { isInBpffs } from '../host/checks.js';
import type { HeldLinks } from './held-links.js';
import { PINNED_MAP_NAMES } from './pin-format.js';
import type { Pins } from './pins.js';

export class PinKeeper {
  readonly #pins: Pins;
  readonly #maps: ReadonlyMap<string, Fd>;
  readonly #programs: ReadonlyMap<string, Fd>;
  readonly #links: readonly HeldLinks[];
  /** The symbolic links that keep older agents out, as paths and targets. */
  readonly #aliases: readonly (readonly [string, string])[];
  readonly #mountPoint: string;

  /** `pins` must be claimed. */
  constructor(pins: Pins, { maps, programs }: Loaded, links: readonly HeldLinks[]) {
    this.#pins = pins;
    this.#maps = new Map(PINNED_MAP_NAMES.map((name) => [maps[name].layout.name, maps[name].fd]));
    this.#programs = new Map([[basename(pins.inquiry), programNamed(programs, 'trace_flow')]]);
    this.#links = links;
    this.#aliases = readdirSync(pins.root, { withFileTypes: true })
      .filter((entry) => entry.isSymbolicLink())
      .map(({ name }) => join(pins.root, name))
      .map((path) => [path, readlinkSync(path)]);
    let folder = realpathSync(pins.root);
    while (isInBpffs(dirname(folder))) folder = dirname(folder);
    this.#mountPoint = folder;
  }

  /** The paths that are missing. If the lock has gone with the root, that is the only one. */
  missing(): string[] {
    if (!this.#pins.isClaimIntact()) return [this.#pins.root];
    return [...this.#missingPins(), ...this.#missingAliases()].map(([path]) => path);
  }

  async restore(): Promise<void> {
    if (!this.#pins.isClaimIntact()) {
      if (!isInBpffs(this.#pins.root)) await this.#mount();
      await this.#pins.reclaim();
    }
    this.#pins.makeFolders();
    for (const [path, object] of this.#missingPins()) await addon().pin(object, path);
    for (const [path, target] of this.#missingAliases()) await symlink(target, path);
  }

  async #mount(): Promise<void> {
    try {
      await addon().mountBpffs(this.#mountPoint);
    } catch (cause) {
      const remedy = `run "mount -t bpf bpf ${this.#mountPoint}"`;
      throw new Error(`the BPF file system is gone (${messageOf(cause)}): ${remedy}`, { cause });
    }
  }

  /** The links come last, since an agent that finds links relies on the maps beside them. */
  #missingPins(): [path: string, object: Fd][] {
    const { maps, folder, links } = this.#pins;
    return [
      ...missingIn(maps, this.#maps),
      ...missingIn(folder, this.#programs),
      ...this.#links.flatMap(({ all }) => missingIn(links, all)),
    ];
  }

  #missingAliases(): (readonly [string, string])[] {
    const present = namesIn(this.#pins.root);
    return this.#aliases.filter(([path]) => !present.has(basename(path)));
  }
}

function missingIn(folder: string, objects: ReadonlyMap<string, Fd>): [string, Fd][] {
  const present = namesIn(folder);
  return [...objects]
    .filter(([name]) => !present.has(name))
    .map(([name, object]) => [join(folder, name), object]);
}

function namesIn(folder: string): Set<string> {
  return new Set(existsSync(folder) ? readdirSync(folder) : []);
}
