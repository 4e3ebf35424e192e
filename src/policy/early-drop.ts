import type { Address } from '../net/address.js';
import { coversAddress, type RuleList, type RulePeer } from './rules.js';

/**
 * Whether every packet that these ingress rules deny at the uplink would be denied at the veth too.
 * Between the two, a packet may be masqueraded to a node address, which must not change a deny into
 * an allow. So each enforced rule must treat all peers alike, or be an Allow whose peers exclude
 * the node. A Log rule needs the packet to reach the veth.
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
