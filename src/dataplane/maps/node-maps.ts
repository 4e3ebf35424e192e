/** The maps of bpf/node.h. */
import { isDeepStrictEqual } from 'node:util';

import type { Address } from '../../net/address.js';
import { OPEN, type RuleSet } from '../../policy/compiler/rule-set.js';
import type { Maps } from '../bpf/map.js';
import type { Topology } from '../host/topology.js';
import { MapSync } from './map-sync.js';
import { always, fromNextEpoch, type Versioned } from './versioned.js';

/** The node's id among the compiler's subjects. No endpoint has this id. */
export const NODE_SUBJECT = -1;

export interface NodePlan {
  readonly ingress: RuleSet;
  readonly topology: Topology;
}

export function nodeRuleSet(maps: Maps): Versioned {
  return maps.nodeRules.get(0)?.ingress ?? always(OPEN.id);
}

export class NodeMaps {
  readonly #maps: Maps;
  readonly #addresses: MapSync<Address, number>;
  #written: readonly Address[] | undefined;

  constructor(maps: Maps) {
    this.#maps = maps;
    this.#addresses = new MapSync(maps.nodeAddresses);
  }

  /** Writes the rule set for the next epoch. True if it changed. */
  async write({ ingress, topology }: NodePlan, epoch: number): Promise<boolean> {
    // Without rules the addresses are left as they are: the current epoch may still have rules.
    if (ingress !== OPEN) await this.#writeAddresses([...topology.addresses, ...topology.shared]);
    const before = nodeRuleSet(this.#maps);
    const after = fromNextEpoch(before, epoch, ingress.id);
    if (after !== before) await this.#maps.nodeRules.setInPlace([[0, { ingress: after }]]);
    return after !== before;
  }

  /** With IPVS there are thousands, and encoding them costs far more than comparing them. */
  async #writeAddresses(addresses: readonly Address[]): Promise<void> {
    if (isDeepStrictEqual(addresses, this.#written)) return;
    await this.#addresses.write(addresses.map((address) => [address, 1]));
    this.#written = addresses;
  }
}
