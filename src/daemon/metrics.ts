import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client';

import type { Reflector } from '../source/kube/reflector.js';

const ERROR_KINDS = ['api', 'cni', 'kernel'] as const;

type Reflectors = () => readonly Pick<Reflector<unknown>, 'resource' | 'heardAt' | 'lists'>[];

/** The metrics that every daemon has. */
export class DaemonMetrics {
  readonly registry = new Registry();
  readonly #sources: Reflectors[] = [];
  readonly #errors = new Counter({
    name: 'bitfence_errors_total',
    help: 'Failed API requests, pods that were not let start, and failed updates of the kernel.',
    labelNames: ['kind'],
    registers: [this.registry],
  });

  constructor() {
    collectDefaultMetrics({ register: this.registry });
    for (const kind of ERROR_KINDS) this.#errors.inc({ kind }, 0);
  }

  countError(kind: (typeof ERROR_KINDS)[number]): void {
    this.#errors.inc({ kind });
  }

  trackReflectors(more: Reflectors): void {
    if (this.#sources.push(more) > 1) return;
    const reflectors: Reflectors = () => this.#sources.flatMap((source) => source());
    new Counter({
      name: 'bitfence_api_lists_total',
      help: 'Whole lists fetched: one at start, and one whenever a watch could not be resumed.',
      labelNames: ['resource'],
      registers: [this.registry],
      collect(): void {
        this.reset();
        for (const { resource, lists } of reflectors())
          this.inc({ resource: resource.plural }, lists);
      },
    });
    new Gauge({
      name: 'bitfence_api_silence_seconds',
      help: 'Since the API server was last heard on each watch. A healthy one is heard within --api-timeout.',
      labelNames: ['resource'],
      registers: [this.registry],
      collect(): void {
        this.reset();
        for (const { resource, heardAt } of reflectors().toSorted((a, b) => b.heardAt - a.heardAt))
          this.set({ resource: resource.plural }, (performance.now() - heardAt) / 1000);
      },
    });
  }
}
