import {
  closeSync,
  existsSync,
  fstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { UserError } from '../../errors/problem.js';
import { addon, closeFd, type Fd } from '../bpf/addon.js';
import { AbsentMap, BpfMap, type Maps } from '../bpf/map.js';
import { isAbsentIn, layoutIn, PIN_VERSION, PINNED_MAP_NAMES } from './pin-format.js';

/**
 * The folder in a BPF file system that keeps a node's maps and links alive: `ROOT/v3` for format 3.
 * During a migration, the root holds two such folders (see migration.ts).
 */
export class Pins {
  readonly root: string;
  readonly version: number;
  /** Whether a migration has replaced these pins, and has yet to remove them. */
  readonly isRetired: boolean;
  readonly folder: string;
  readonly maps: string;
  /** Every format keeps all its links here, so that any release can detach any other. */
  readonly links: string;
  /** The program that answers `explain --live`. */
  readonly inquiry: string;
  /** A folder for each monitor's slot, to lock. */
  readonly monitors: string;
  /** The root as `claim` locked it. */
  #lock: Fd | undefined;

  constructor(root: string, version = PIN_VERSION, isRetired = false) {
    this.root = root;
    this.version = version;
    this.isRetired = isRetired;
    this.folder = join(root, `${isRetired ? 'retired-' : ''}v${version}`);
    this.maps = join(this.folder, 'maps');
    this.links = join(this.folder, 'links');
    this.inquiry = join(this.folder, 'inquiry');
    this.monitors = join(this.folder, 'monitors');
  }

  /** The pins of every format under `root`, oldest first. */
  static all(root: string): Pins[] {
    if (!existsSync(root) || !statSync(root).isDirectory()) return [];
    return readdirSync(root, { withFileTypes: true })
      .filter((entry) => entry.isDirectory())
      .flatMap(({ name }) => {
        const [, retired, version] = /^(retired-)?v([1-9]\d*)$/.exec(name) ?? [];
        return version ? new Pins(root, Number(version), retired !== undefined) : [];
      })
      .sort((a, b) => a.version - b.version);
  }

  /** The pins that enforce: an earlier format's until a migration retires them, else this format's. */
  static inForce(root: string): Pins {
    const all = Pins.all(root);
    const newer = all.find(({ version }) => version > PIN_VERSION);
    if (newer) {
      throw new UserError(
        `${newer.folder} was pinned by a newer release, and this one knows formats up to v${PIN_VERSION}: ` +
          'run the newer release, or remove the pins with "bitfence detach", which ends enforcement until an agent starts',
      );
    }
    return all.find((pins) => !pins.isRetired && pins.linkNames().length > 0) ?? new Pins(root);
  }

  exists(): boolean {
    return existsSync(this.folder);
  }

  linkNames(): string[] {
    return existsSync(this.links) ? readdirSync(this.links) : [];
  }

  makeFolders(): void {
    for (const folder of [this.maps, this.links])
      mkdirSync(folder, { recursive: true, mode: 0o700 });
  }

  /** Locks the root, and so the pins of every format. The lock ends with the process. */
  async claim(): Promise<Fd> {
    mkdirSync(this.root, { recursive: true, mode: 0o700 });
    const fd = openSync(this.root, 'r');
    // A command that asks whether an agent runs holds the lock for an instant.
    for (let attempt = 0; attempt < 10; attempt++) {
      if (addon().tryLock(fd, true)) return (this.#lock = fd);
      await sleep(50);
    }
    closeSync(fd);
    throw new UserError(`an agent is running on ${this.root}: stop it first`);
  }

  /** False if the root that `claim` locked has since been removed, replaced or unmounted. */
  isClaimIntact(): boolean {
    const root = statSync(this.root, { bigint: true, throwIfNoEntry: false });
    if (!root || this.#lock === undefined) return false;
    const locked = fstatSync(this.#lock, { bigint: true });
    return root.dev === locked.dev && root.ino === locked.ino;
  }

  /** Claims the present root. The old lock may be all that keeps an unmounted file system. */
  async reclaim(): Promise<void> {
    const old = this.#lock;
    await this.claim();
    if (old !== undefined) await closeFd(old);
  }

  isClaimed(): boolean {
    const fd = openSync(this.root, 'r');
    try {
      return !addon().tryLock(fd, false);
    } finally {
      closeSync(fd);
    }
  }

  /** Opens the maps that are there. An agent that crashed may have pinned only some. */
  openPinned(): Partial<Maps> {
    const maps = PINNED_MAP_NAMES.flatMap((name) => {
      const layout = layoutIn(this.version, name);
      const path = join(this.maps, layout.name);
      if (isAbsentIn(this.version, name) || !existsSync(path)) return [];
      const map = new BpfMap(addon().openPin(path), layout);
      if (map.info.keySize !== layout.key.size || map.info.valueSize !== layout.value.size)
        throw new UserError(`${path} is not bitfence's: run "bitfence detach"`);
      return [[name, map] as const];
    });
    return Object.fromEntries(maps);
  }

  /** For the reading commands, which keep the descriptors until they exit. */
  open(): Maps {
    const absent = PINNED_MAP_NAMES.filter((name) => isAbsentIn(this.version, name)).map(
      (name) => [name, new AbsentMap(layoutIn(this.version, name))] as const,
    );
    const maps = { ...Object.fromEntries(absent), ...this.openPinned() };
    if (Object.keys(maps).length === PINNED_MAP_NAMES.length) return maps as Maps;
    throw new UserError(
      `nothing is pinned in ${this.root}: start "bitfence agent", or give --pin-dir`,
    );
  }
}
