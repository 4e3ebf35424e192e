import type { Address } from '../net/address.js';
import { coversAddress, type RuleList, type RulePeer } from './rules.js';

/**
 * Whether what these ingress rules deny at the uplink is sure to be denied at the veth too. On the
 * way a packet may be masqueraded to one of the node's addresses, and that must not help it. So a
 * rule may treat all peers alike, or allow some that the node is not among. A Log needs the veth.
 */
export function allowsEarlyDrop({ rules }: RuleList, nodeAddresses: readonly Address[]): boolean {
  const mayBeNode = (peer: RulePeer): boolean => {
    switch (peer.type) {
      case 'cidr':
        return nodeAddresses.some((address) => coversAddress(peer, address));
      case 'countries':
      case 'nodes':
        return true;
      case 'domainNames':
      case 'pods':
      case 'workloads':
        return false;
    }
  };
  return rules.every(
    ({ audited, action, peers }) =>
      audited ||
      (peers === 'any' ? action !== 'log' : action === 'allow' && !peers.some(mayBeNode)),
  );
}
