/** Notices links that were detached and pins that were removed, and restores them. */
import { setTimeout as sleep } from 'node:timers/promises';

import type { Logger } from 'pino';

import type { Loaded } from '../dataplane/bpf/load.js';
import { ServiceHooks } from '../dataplane/bpf/service-hooks.js';
import { importFlows, ON_UPLINKS } from '../dataplane/maps/import-flows.js';
import { PinKeeper } from '../dataplane/pins/pin-keeper.js';
import type { Pins } from '../dataplane/pins/pins.js';
import { messageOf, type Problem } from '../errors/problem.js';
import type { Interfaces } from './interfaces.js';
import type { AgentMetrics } from './metrics.js';

const CHECK_MS = 1000;
const NAMED_LOSSES = 3;

interface Deps {
  readonly pins: Pins;
  readonly loaded: Loaded;
  readonly interfaces: Interfaces;
  readonly log: Logger;
  readonly metrics: AgentMetrics;
}

export class Repairer {
  readonly serviceHooks: ServiceHooks;
  readonly #deps: Deps;
  readonly #keeper: PinKeeper;
  /** What is known to be lost. Only a reconciliation that has restored it takes it out. */
  #losses: readonly string[] = [];
  /** Why the pins could not be restored. */
  #failure: string | undefined;
  #isFirst = true;

  constructor(deps: Deps) {
    const { pins, loaded, interfaces } = deps;
    this.#deps = deps;
    this.serviceHooks = new ServiceHooks(pins, loaded.programs);
    this.#keeper = new PinKeeper(pins, loaded, [this.serviceHooks.links, interfaces.hooks.links]);
  }

  get problem(): Problem | undefined {
    if (this.#losses.length === 0) return undefined;
    const why = this.#failure === undefined ? '' : `; ${this.#failure}`;
    return { message: `lost ${summary(this.#losses)}${why}` };
  }

  /** Checks beside the main loop, so that readiness tells of a loss even while that loop is busy. */
  async watch(signal: AbortSignal, onLoss: () => void): Promise<void> {
    while (await sleep(CHECK_MS, true, { signal }).catch(() => false)) {
      try {
        const losses = await this.#findLosses();
        if (losses.length === 0) continue;
        this.#setLosses(losses);
        onLoss();
      } catch (error) {
        this.#deps.log.warn(`cannot check the links and pins: ${messageOf(error)}`);
      }
    }
  }

  /**
   * Runs a reconciliation, and repairs what is lost. `reconcile` itself attaches to the interfaces
   * that its scan finds without their programs.
   */
  async around(reconcile: () => Promise<void>): Promise<void> {
    const { interfaces, loaded, log, metrics } = this.#deps;
    if (this.#isFirst && !(await this.serviceHooks.areInherited())) interfaces.addGapsForAllPods();
    this.#isFirst = false;
    const losses = this.#losses;
    if (losses.length > 0) await this.#restore();
    await reconcile();

    const gaps = interfaces.closedGaps();
    if (gaps.length > 0) {
      const veths = new Set(interfaces.endpoints.map(({ veth }) => veth.ifindex));
      const keys = gaps.map(({ ifindex }) => (veths.has(ifindex) ? ifindex : ON_UPLINKS));
      const { knownPods, topology } = interfaces;
      await importFlows(loaded.maps, knownPods, topology.addresses, new Set(keys));
      interfaces.forgetGaps(gaps);
    }

    if (losses.length > 0) this.#setLosses(await this.#findLosses());
    const restored = new Set([
      ...losses.filter((loss) => !this.#losses.includes(loss)),
      ...gaps.map(({ name }) => hooksOf(name)),
    ]);
    if (restored.size === 0) return;
    metrics.repairs.inc(restored.size);
    log.warn(`restored ${summary([...restored])}`);
  }

  /** Call before exiting: a link without a pin is detached when its descriptor closes. */
  async restorePins(): Promise<void> {
    if (this.#keeper.missing().length > 0) await this.#restore();
    if (this.#failure) this.#deps.log.error(`enforcement ends with this process: ${this.#failure}`);
  }

  /** The netfilter links come first. Pins that cannot be restored hold up no change of policy. */
  async #restore(): Promise<void> {
    this.#failure = undefined;
    const fail = (error: unknown): void => {
      this.#failure = messageOf(error);
    };
    const detached = await this.serviceHooks.detached();
    if (detached.length > 0) this.#deps.interfaces.addGapsForAllPods();
    await this.serviceHooks.attach(detached).catch(fail);
    await this.#keeper.restore().catch(fail);
  }

  async #findLosses(): Promise<string[]> {
    const [services, interfaces] = await Promise.all([
      this.serviceHooks.detached(),
      this.#deps.interfaces.detached(),
    ]);
    return [...services, ...interfaces.map(hooksOf), ...this.#keeper.missing()];
  }

  #setLosses(losses: readonly string[]): void {
    this.#losses = losses;
    this.#deps.metrics.losses.set(losses.length);
  }
}

function hooksOf(name: string): string {
  return `enforcement on ${name}`;
}

function summary(losses: readonly string[]): string {
  const more = losses.length - NAMED_LOSSES;
  return losses.slice(0, NAMED_LOSSES).join(', ') + (more > 0 ? ` and ${more} more` : '');
}
