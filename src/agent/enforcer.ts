import { isDeepStrictEqual } from 'node:util';

import type { LoadedMaps } from '../dataplane/bpf-map.js';
import { Committer } from '../dataplane/commit.js';
import type { EndpointPlan } from '../dataplane/endpoint-maps.js';
import { writeExempt } from '../dataplane/geo-maps.js';
import { importFlows, importServiceFlows } from '../dataplane/import-flows.js';
import { capacitiesOf } from '../dataplane/load.js';
import { NODE_SUBJECT } from '../dataplane/node-maps.js';
import { addGateway, ServiceMaps } from '../dataplane/service-maps.js';
import type { Change } from '../model/cluster.js';
import { bareNode, type Node } from '../model/infrastructure.js';
import type { Address } from '../net/address.js';
import { Compiler, type Update } from '../policy/compiler.js';
import { allowsEarlyDrop } from '../policy/early-drop.js';
import { frontendsOn, movesFrontends } from '../policy/frontends.js';
import { exemptRanges, movesExemptions } from '../policy/geoblocking.js';
import type { Scope } from '../policy/pod-sets.js';
import { CLOSED, OPEN, type RuleSet } from '../policy/rule-set.js';
import type { Lowering, Subject } from '../policy/rules.js';
import type { Problem } from '../source/problem.js';
import type { Geoblocker } from './geoblocker.js';
import type { Arrival, Interfaces } from './interfaces.js';
import type { Locator } from './locator.js';

const LINK_LOCAL_TOP_BITS = 0xfe80n >> 6n;

export interface EnforcerParts extends Scope {
  readonly node: string;
  readonly lower: Lowering;
  readonly maps: LoadedMaps;
  readonly interfaces: Interfaces;
  readonly geoblocker: Geoblocker;
  readonly locator: Locator;
  readonly earlyDrop: boolean;
  readonly audit: boolean;
  readonly attachServiceHooks: () => Promise<void>;
}

interface Pipeline {
  readonly compiler: Compiler;
  readonly committer: Committer;
  readonly services: ServiceMaps;
  /** The node's addresses, as the frontends map has them. */
  addresses?: readonly Address[];
}

/** Brings the kernel into line with the cluster and the node's interfaces. */
export class Enforcer {
  problems: readonly Problem[] = [];
  readonly #parts: EnforcerParts;
  /** It agrees with the kernel. After a failure it may not, so it is dropped and made anew. */
  #pipeline: Pipeline | undefined;
  #hasServiceHooks = false;
  /** As last seen: a Node that is deleted under a running agent keeps its labels, and so its rules. */
  #node: Node;
  /** Holds for the node's addresses as they were at the last scan. */
  #earlyDrops = new WeakMap<RuleSet, boolean>();

  constructor(parts: EnforcerParts) {
    this.#parts = parts;
    this.#node = bareNode(parts.node);
  }

  /** The cluster already has the changes, and must stand still until this returns. */
  async reconcile(
    taken: readonly Change[],
    rescan: boolean,
    arrivals: readonly Arrival[] = [],
  ): Promise<void> {
    const { cluster, maps, interfaces, geoblocker, locator } = this.#parts;
    const isFresh = !this.#pipeline;
    const pipeline = this.#pipeline ?? (await this.#start());
    const { compiler, committer, services } = pipeline;
    this.#pipeline = undefined;

    const hasNewCountries = await locator.provide(cluster);
    if (rescan || isFresh || arrivals.length > 0) {
      await interfaces.rescan();
      this.#earlyDrops = new WeakMap();
    }
    interfaces.vouchFor(arrivals);
    const changes = [...taken, ...cluster.claim(interfaces.claims)];
    await interfaces.bind(cluster, committer.endpoints);
    const subjects = interfaces.endpoints.filter(({ contested }) => !contested);
    this.#node = cluster.find('Node', this.#node.name) ?? this.#node;
    const byId = new Map<number, Subject>(subjects.map(({ id, pod }) => [id, pod]));
    const update = compiler.update(changes, byId.set(NODE_SUBJECT, this.#node));

    // An address that joins or leaves the cluster loses or gains a country.
    const hasNewExemptions = isFresh || changes.some(movesExemptions);
    const isStale = hasNewCountries || hasNewExemptions;
    if (hasNewExemptions) await writeExempt(maps, exemptRanges(cluster));
    await this.#writeFrontends(pipeline, changes);
    const plans = this.#plans(update);
    const known = new Set([...committer.endpoints.rows.values()].map(({ id }) => id));
    const late = plans
      .filter(({ endpoint, egress }) => egress !== OPEN && !endpoint.vouched)
      .map(({ endpoint }) => endpoint)
      .filter(({ id, contested }) => !contested && !known.has(id));
    const { ingress = OPEN } = update.assignments.get(NODE_SUBJECT) ?? {};
    const node = { ingress, topology: interfaces.topology };
    // Audit begins before the new rules and ends after them, so that neither drops what it would not.
    if (isFresh && this.#parts.audit) await maps.auditAll.set([[0, 1]]);
    await committer.commit(update, { endpoints: plans, node, isStale }, async () => {
      if (isFresh && !this.#parts.audit) await maps.auditAll.set([[0, 0]]);
      await geoblocker.apply(maps.geo);
      if (maps.installedAt.get(0) === 0n) {
        await importFlows(maps, subjects, interfaces.topology.addresses);
        await maps.installedAt.set([[0, process.hrtime.bigint()]]);
      } else {
        await importServiceFlows(maps, late);
      }
      if (!this.#hasServiceHooks) await this.#parts.attachServiceHooks();
      this.#hasServiceHooks = true;
      await interfaces.attach((endpoint) => addGateway(maps, endpoint));
      await services.writeGateways(interfaces.attached);
    });
    const sets = [...update.assignments.values()].flatMap((each) => [each.ingress, each.egress]);
    await locator.release(sets.some(({ usesCountries }) => usesCountries));
    const isolated = plans.filter(({ ingress, egress }) => ingress !== OPEN || egress !== OPEN);
    this.problems = [
      ...update.problems,
      ...services.problems,
      ...(ingress !== OPEN && interfaces.uplinks.length === 0
        ? [{ message: "there is no uplink to apply the node's rules on: give --uplink" }]
        : []),
      ...interfaces.sideDoors(isolated.map(({ endpoint }) => endpoint)),
    ];
    this.#pipeline = pipeline;
  }

  async #start(): Promise<Pipeline> {
    const { cluster, site, lower, maps } = this.#parts;
    const committer = await Committer.adopt(maps);
    const compiler = new Compiler({
      cluster,
      site,
      lower,
      capacities: capacitiesOf(maps),
      firstId: committer.firstId,
      inherited: (id, direction) => committer.rulesInForce(id, direction),
    });
    return { compiler, committer, services: new ServiceMaps(maps) };
  }

  async #writeFrontends(pipeline: Pipeline, changes: readonly Change[]): Promise<void> {
    const { cluster, node, interfaces } = this.#parts;
    // Each veth brings a link-local address, on which no Service is served.
    const addresses = [...new Set(interfaces.topology.addresses)].filter(
      (address) => address >> 118n !== LINK_LOCAL_TOP_BITS,
    );
    const hasMoved = changes.some((change) => movesFrontends(change, node));
    if (!hasMoved && isDeepStrictEqual(addresses, pipeline.addresses)) return;
    await pipeline.services.writeFrontends(frontendsOn(cluster, node), addresses);
    pipeline.addresses = addresses;
  }

  #plans({ assignments }: Update): EndpointPlan[] {
    const { interfaces, earlyDrop } = this.#parts;
    return interfaces.endpoints.map((endpoint) => {
      const { ingress, egress } = assignments.get(endpoint.id) ?? {
        ingress: CLOSED,
        egress: CLOSED,
      };
      const isSafe =
        this.#earlyDrops.get(ingress) ??
        allowsEarlyDrop(ingress.list, interfaces.topology.addresses);
      this.#earlyDrops.set(ingress, isSafe);
      return { endpoint, ingress, egress, earlyDrop: earlyDrop && isSafe };
    });
  }
}
