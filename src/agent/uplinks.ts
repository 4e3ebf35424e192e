/** Chooses the interfaces that get the uplink programs, and names those that go without. */
import { hasRouteOutside, isOverlay, LinkStack } from '../dataplane/host/link-stack.js';
import type { Link, Topology } from '../dataplane/host/topology.js';
import { type Problem, quote } from '../errors/problem.js';
import type { Node } from '../model/kinds/namespace-node.js';

/** Validates the interfaces that --uplink names. */
export function uplinkProblems(names: readonly string[], { links }: Topology): Problem[] {
  return names.flatMap((name) => {
    const link = links.find((candidate) => candidate.name === name);
    const message = link ? 'is the loopback interface' : 'is not an interface of this node';
    const isValid = link && link.kind !== 'loopback';
    return isValid ? [] : { field: '--uplink', message: `${quote(name)} ${message}` };
  });
}

export class Uplinks {
  stack = new LinkStack([]);
  /** The uplinks, and the veths that count as uplinks until a pod is found behind them. */
  candidates: readonly Link[] = [];
  readonly #names: readonly string[];
  /** The interfaces that are named, or that have had a route outside. */
  #chosen = new Set<number>();
  #overlays = new WeakMap<Link, boolean>();

  /** Without `names`, the routes decide. */
  constructor(names: readonly string[]) {
    this.#names = names;
  }

  /** `hooked` have uplink programs. They keep them if their routes go, even across a restart. */
  update({ links }: Topology, hooked: ReadonlySet<number>): void {
    const isChosen = (link: Link): boolean =>
      this.#names.length > 0
        ? this.#names.includes(link.name) && link.kind !== 'loopback'
        : hasRouteOutside(link) || this.#chosen.has(link.ifindex) || hooked.has(link.ifindex);
    const chosen = links.filter(isChosen);
    this.#chosen = new Set(chosen.map(({ ifindex }) => ifindex));
    this.stack = new LinkStack(links);
    this.candidates = this.stack.hookPoints(chosen);
  }

  /**
   * Whether a veth is an uplink whatever is behind it. Any other candidate may be a pod's: a bridge
   * has pods among its ports, and policy routing can lead to a pod that is a gateway.
   */
  isCertain({ name, hasDefaultRoute }: Link): boolean {
    return this.#names.length > 0 ? this.#names.includes(name) : hasDefaultRoute;
  }

  /** The names of the ways into the node other than `covered`, and than the CNI's overlay. */
  unguarded(covered: ReadonlySet<number>, nodes: Iterable<Node>): string[] {
    const isCniOverlay = (link: Link): boolean => {
      const answer = this.#overlays.get(link) ?? isOverlay(link, nodes);
      this.#overlays.set(link, answer);
      return answer;
    };
    return this.stack
      .uncovered((link) => covered.has(link.ifindex) || isCniOverlay(link))
      .map(({ name }) => name);
  }
}
