/** The netfilter links that run bpf/post_nat.h, at input and postrouting, for IPv4 and IPv6. */
import { codeOf } from '../../errors/problem.js';
import { HeldLinks } from '../pins/held-links.js';
import type { Pins } from '../pins/pins.js';
import { addon, closeFd, type Fd } from './addon.js';
import { type Loaded, programNamed } from './load.js';

const NFPROTO = { ipv4: 2, ipv6: 10 };
const NF_INET = { input: 1, postrouting: 4 };

/** After all NAT, IPVS's too, and before conntrack confirms the flow, so a drop leaves no entry. */
const PRIORITY = { first: 110, last: 199 };

interface Place {
  /** The start of the pin's name, which ends in a serial number. */
  readonly name: string;
  readonly family: number;
  readonly hook: number;
}

const PLACES: readonly Place[] = Object.entries(NFPROTO).flatMap(([familyName, family]) =>
  Object.entries(NF_INET).map(([hookName, hook]) => ({
    name: `service-${familyName}-${hookName}`,
    family,
    hook,
  })),
);

export function pinnedServiceHooks(pins: Pins): string[] {
  return pins.linkNames().filter((name) => name.startsWith('service-'));
}

/** Attaches the program, and leaves its links to their pins. */
export async function attachServiceHooks(pins: Pins, programs: Loaded['programs']): Promise<void> {
  const hooks = new ServiceHooks(pins, programs);
  try {
    await hooks.attach();
  } finally {
    await hooks.links.close();
  }
}

export class ServiceHooks {
  readonly links: HeldLinks;
  readonly #program: Fd;
  /** The priority at which this process has attached the program, in each place. */
  readonly #attached = new Map<Place, number>();
  #lastTask: Promise<unknown> = Promise.resolve();

  constructor(pins: Pins, programs: Loaded['programs']) {
    this.links = new HeldLinks(pins, pinnedServiceHooks(pins));
    this.#program = programNamed(programs, 'service_netfilter');
  }

  /** Whether there is a link at every place, from this process or an earlier one. */
  get isWhole(): boolean {
    const names = [...this.links.all.keys()];
    return PLACES.every((place) => names.some((name) => name.startsWith(place.name)));
  }

  /**
   * Attaches at the places with these names, or else at all. A netfilter link cannot be updated, so
   * a new one is attached before the old one is removed.
   */
  attach(names?: readonly string[]): Promise<void> {
    return this.#inTurn(() => this.#attach(names));
  }

  /**
   * The names of the places whose link has been detached. The kernel reports such a link as it does
   * a live one, but its priority is free again.
   */
  detached(): Promise<string[]> {
    return this.#inTurn(() => this.#probe());
  }

  /** One probe holds a free priority for a moment, and to another it would look like a live link. */
  #inTurn<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.#lastTask.then(task, task);
    this.#lastTask = result;
    return result;
  }

  async #attach(names?: readonly string[]): Promise<void> {
    const earlier = [...this.links.all.keys()];
    const serial = 1 + Math.max(0, ...earlier.map((name) => Number(name.split('-').at(-1))));
    for (const place of PLACES.filter(({ name }) => names?.includes(name) ?? true)) {
      const { link, priority } = await this.#linkAtFreePriority(place);
      await this.links.add(`${place.name}-${serial}`, link);
      this.#attached.set(place, priority);
      for (const name of earlier) if (name.startsWith(place.name)) await this.links.remove(name);
    }
  }

  async #probe(): Promise<string[]> {
    const free = [];
    for (const [place, priority] of this.#attached) {
      const probe = await this.#tryLink(place, priority);
      if (probe === undefined) continue;
      await closeFd(probe);
      free.push(place.name);
    }
    return free;
  }

  async #linkAtFreePriority(place: Place): Promise<{ link: Fd; priority: number }> {
    for (let priority = PRIORITY.first; priority <= PRIORITY.last; priority++) {
      const link = await this.#tryLink(place, priority);
      if (link !== undefined) return { link, priority };
    }
    throw new Error(`${place.name}: priorities ${PRIORITY.first} to ${PRIORITY.last} are taken`);
  }

  /** Undefined if the priority is taken: a BPF program may not share one with any other hook. */
  async #tryLink({ family, hook }: Place, priority: number): Promise<Fd | undefined> {
    try {
      return await addon().linkNetfilter(this.#program, family, hook, priority);
    } catch (error) {
      if (codeOf(error) !== 'EBUSY') throw error;
      return undefined;
    }
  }
}
