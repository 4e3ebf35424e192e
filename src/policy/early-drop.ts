import { isDeepStrictEqual } from 'node:util';

import type { IpBlock } from '../model/kinds/network-policy.js';
import type { Address } from '../net/address.js';
import { difference, EMPTY_SET, firstWithin, setOfPrefixes } from '../net/address-set.js';
import { prefixOf } from '../net/prefix.js';
import { rangeOf } from '../net/range.js';
import type { RuleList, RulePeer } from './rules.js';

/**
 * Decides whether every packet that ingress rules deny at the uplink would be denied at the veth
 * too. Between the two, a packet may be masqueraded to a node address, which must not change a deny
 * into an allow. So each enforced rule must treat all peers alike, or be an Allow whose peers
 * exclude the node. A Log rule needs the packet to reach the veth.
 */
export class EarlyDrops {
  #addresses: readonly Address[] = [];
  #node = EMPTY_SET;
  /** Keyed by rule list, and by the arrays of peers that lists share. */
  #known = new WeakMap<object, boolean>();

  setNodeAddresses(addresses: readonly Address[]): void {
    if (isDeepStrictEqual(addresses, this.#addresses)) return;
    this.#addresses = addresses;
    this.#node = setOfPrefixes(addresses.map((address) => prefixOf(address)));
    this.#known = new WeakMap();
  }

  allows(list: RuleList): boolean {
    return this.#remember(list, () =>
      list.rules.every(({ audited, action, peers }) => {
        if (audited) return true;
        if (peers === 'any') return action !== 'log';
        const excludesNode = (): boolean => !peers.some((peer) => this.#mayBeNode(peer));
        return action === 'allow' && this.#remember(peers, excludesNode);
      }),
    );
  }

  #remember(key: object, compute: () => boolean): boolean {
    const value = this.#known.get(key) ?? compute();
    this.#known.set(key, value);
    return value;
  }

  #mayBeNode(peer: RulePeer): boolean {
    switch (peer.type) {
      case 'cidr':
        return this.#coversNode(peer);
      case 'addresses':
        return this.#addresses.some((address) => peer.prefixes?.has(address));
      case 'countries':
      case 'nodes':
        return true;
      case 'domainNames':
      case 'pods':
      case 'workloads':
        return false;
    }
  }

  #coversNode({ cidr, except }: IpBlock): boolean {
    const range = rangeOf(cidr);
    if (firstWithin(this.#node, range) === undefined) return false;
    return firstWithin(difference(this.#node, setOfPrefixes(except)), range) !== undefined;
  }
}
