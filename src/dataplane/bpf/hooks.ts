import { existsSync } from 'node:fs';
import { unlink } from 'node:fs/promises';
import { constants } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Pins } from '../pins/pins.js';
import { addon, type Fd, withFd } from './addon.js';
import { programNamed } from './load.js';

export type AttachMode = 'xdp' | 'xdp-generic' | 'tc';

/** Also the prefix of the program's name. A pod's egress is what its veth receives on the node. */
export type HookRole = 'pod_ingress' | 'pod_egress' | 'uplink_in' | 'uplink_out';

export interface Hook {
  readonly ifindex: number;
  readonly role: HookRole;
  readonly mode: AttachMode;
}

export const BPF_TCX_INGRESS = 46;
export const BPF_TCX_EGRESS = 47;
export const BPF_XDP = 37;
const BPF_F_BEFORE = 8;
export const XDP_FLAGS = { xdp: 4, 'xdp-generic': 2 };

/** A packet that had passed the XDP hook before it filtered may wait in a backlog on its way to tc. */
const XDP_TO_TC_MS = 20;

export function pinOf(pins: Pins, { ifindex, role, mode }: Hook): string {
  return join(pins.links, `${ifindex}-${role}-${mode}`);
}

/** Every pinned link, including those whose interface has gone. */
export function pinnedHooks(pins: Pins): Hook[] {
  return pins.linkNames().flatMap((name) => {
    const [, ifindex, role, mode] = /^(\d+)-(\w+)-(.+)$/.exec(name) ?? [];
    return ifindex
      ? { ifindex: Number(ifindex), role: role as HookRole, mode: mode as AttachMode }
      : [];
  });
}

/** The hooks whose interface still exists. */
export async function attachedHooks(pins: Pins, hooks = pinnedHooks(pins)): Promise<Hook[]> {
  const indexes = await addon().pinnedInterfaces(hooks.map((hook) => pinOf(pins, hook)));
  return hooks.filter(({ ifindex }, at) => indexes[at] === ifindex);
}

/** Creating a link fails with ENODEV, and updating one with ENOLINK, which libuv cannot name. */
export function meansInterfaceGone(error: unknown): boolean {
  const { errno } = error as NodeJS.ErrnoException;
  return errno === constants.errno.ENODEV || errno === constants.errno.ENOLINK;
}

/** Detaches explicitly, because removing the pin detaches only asynchronously. */
export async function unpinLink(pin: string): Promise<void> {
  await withFd(addon().openPin(pin), (link) => addon().linkDetach(link));
  await unlink(pin);
}

/** Attaches this process's programs, through links that outlive it. */
export class Hooks {
  readonly #pins: Pins;
  readonly #programs: Readonly<Record<string, Fd>>;
  /** The requested mode of each hook that runs this process's programs, by ifindex and role. */
  readonly #current = new Map<string, AttachMode>();

  constructor(pins: Pins, programs: Readonly<Record<string, Fd>>) {
    this.#pins = pins;
    this.#programs = programs;
  }

  /** The interfaces that have uplink programs, from this agent or an earlier one. */
  uplinks(): Set<number> {
    const hooks = pinnedHooks(this.#pins).filter(({ role }) => role.startsWith('uplink'));
    return new Set(hooks.map(({ ifindex }) => ifindex));
  }

  /** Removes dead links. Returns the indexes of deleted interfaces, which the kernel may reuse. */
  async prune(): Promise<Set<number>> {
    const pinned = pinnedHooks(this.#pins);
    const attached = new Set(await attachedHooks(this.#pins, pinned));
    const dead = pinned.filter((hook) => !attached.has(hook));
    await this.#remove(dead);
    // A crash in unpinLink() leaves a dead link on an interface that is still there.
    const present = new Set([...attached].map(({ ifindex }) => ifindex));
    return new Set(dead.map(({ ifindex }) => ifindex).filter((ifindex) => !present.has(ifindex)));
  }

  async release(unwanted: (hook: Hook) => boolean): Promise<void> {
    await this.#remove(pinnedHooks(this.#pins).filter(unwanted));
  }

  async #remove(hooks: readonly Hook[]): Promise<void> {
    for (const hook of hooks) {
      await unpinLink(pinOf(this.#pins, hook));
      this.#current.delete(`${hook.ifindex} ${hook.role}`);
    }
  }

  /**
   * Attaches in the `preferred` mode, or else with tc: the driver may lack XDP, or another program
   * may own the hook. Generic XDP is not a fallback, since it turns off GRO for all of the
   * interface's traffic. An old link is removed only after the new one is attached.
   */
  async ensure(ifindex: number, role: HookRole, preferred: AttachMode): Promise<void> {
    if (this.#current.get(`${ifindex} ${role}`) === preferred) return;

    const hook = { ifindex, role, mode: preferred };
    // The two XDP modes exclude each other, so a switch between them goes through tc.
    const otherXdp = { ...hook, mode: preferred === 'xdp' ? 'xdp-generic' : 'xdp' } as const;
    if (existsSync(pinOf(this.#pins, otherXdp))) await this.#switchTo({ ...hook, mode: 'tc' });
    await this.#switchTo(hook);
    this.#current.set(`${ifindex} ${role}`, preferred);
  }

  async #switchTo(hook: Hook): Promise<void> {
    const { ifindex, role, mode } = hook;
    try {
      await this.#attach(hook);
    } catch (error) {
      if (mode === 'tc') throw error;
      return this.#switchTo({ ...hook, mode: 'tc' });
    }
    if (mode !== 'tc' && existsSync(pinOf(this.#pins, { ...hook, mode: 'tc' })))
      await sleep(XDP_TO_TC_MS);
    await this.release(
      (other) => other.ifindex === ifindex && other.role === role && other.mode !== mode,
    );
  }

  async #attach(hook: Hook): Promise<void> {
    const { ifindex, role, mode } = hook;
    const program = programNamed(this.#programs, `${role}_${mode === 'tc' ? 'tc' : 'xdp'}`);
    const pin = pinOf(this.#pins, hook);
    if (existsSync(pin)) {
      await withFd(addon().openPin(pin), (link) => addon().linkUpdate(link, program));
      return;
    }

    const receives = role === 'pod_egress' || role === 'uplink_in';
    // Attach before all other programs, so that none can redirect a packet past this one.
    const [type, flags] =
      mode === 'tc'
        ? [receives ? BPF_TCX_INGRESS : BPF_TCX_EGRESS, BPF_F_BEFORE]
        : [BPF_XDP, XDP_FLAGS[mode]];
    await withFd(await addon().linkCreate(program, ifindex, type, flags), (link) =>
      addon().pin(link, pin),
    );
  }
}
