/** Resolves the peers that stand for addresses which a policy does not list itself. */
import { isDeepStrictEqual } from 'node:util';

import type { PortRange } from '../model/kinds/network-policy.js';
import {
  type NamedAddresses,
  namedIn,
  type OrderedRule,
  stopsFlows,
} from '../model/kinds/ordered-policy.js';
import type { ApiServer } from '../model/kinds/service.js';
import type { Cluster } from '../model/store/cluster.js';
import { EMPTY_SET, FULL_SET } from '../net/address-set.js';
import { PrefixSet } from '../net/prefix-set.js';
import { memoize } from './memoize.js';
import { peersOf, type Port, type Rule, type RulePeer } from './rules.js';

const [NOBODY, EVERYONE] = [new PrefixSet(EMPTY_SET), new PrefixSet(FULL_SET)];

/** The port of the `kubernetes` Service. */
const SERVICE_PORT = { number: 443, name: 'https' };

const tcp = (first: number, last = first): PortRange => ({ protocol: 'tcp', first, last });

/** Undefined if the group has never loaded, or the API server's addresses have never been seen. */
export function prefixesOfPeer(cluster: Cluster, { group }: NamedAddresses): PrefixSet | undefined {
  return group === null
    ? cluster.apiServer?.prefixes
    : cluster.find('AddressGroup', group)?.loaded?.prefixes;
}

/** The API server's ports that an egress rule means. The Service's port stands for all of them. */
export function apiServerPorts({ ports: own }: ApiServer, written: OrderedRule['ports']): Port[] {
  const has = (number: number): boolean =>
    written === 'any' ||
    written.some(
      (port) =>
        port.protocol === 'tcp' &&
        ('name' in port
          ? port.name === SERVICE_PORT.name
          : port.first <= number && number <= port.last),
    );
  const ports = own.length > 0 ? own : [SERVICE_PORT.number];
  return ports.filter((port) => has(port) || has(SERVICE_PORT.number)).map((port) => tcp(port));
}

const namedOf = memoize((rule: Rule) => namedIn(peersOf(rule)));

/** The result returns the same rules for as long as their addresses stay the same. */
export function addressResolver(cluster: Cluster): (rule: Rule) => Rule[] {
  const known = new WeakMap<Rule, { inputs: unknown; rules: Rule[] }>();
  return (rule) => {
    if (namedOf(rule).length === 0) return [rule];
    const inputs = namedOf(rule).map((peer) =>
      peer.group === null ? cluster.apiServer : prefixesOfPeer(cluster, peer),
    );
    const last = known.get(rule);
    if (last && isDeepStrictEqual(last.inputs, inputs)) return last.rules;
    const rules = splitByPorts(cluster, rule).flatMap((part) => resolve(cluster, part));
    known.set(rule, { inputs, rules });
    return rules;
  };
}

/** The API server's address is often a node's, so on egress it gets a rule for its own ports. */
function splitByPorts({ apiServer }: Cluster, rule: Rule): Rule[] {
  const isServer = (peer: RulePeer): boolean => peer.type === 'addresses' && peer.group === null;
  if (rule.field[0] !== 'egress' || !peersOf(rule).some(isServer)) return [rule];
  const ports = apiServer ? apiServerPorts(apiServer, rule.ports) : [tcp(0, 65535)];
  const peer = { type: 'addresses', group: null } as const;
  const own =
    ports.length > 0 ? { peers: [peer], ports } : { peers: [{ ...peer, prefixes: NOBODY }] };
  const others = peersOf(rule).filter((each) => !isServer(each));
  return [...(others.length > 0 ? [{ ...rule, peers: others }] : []), { ...rule, ...own }];
}

/**
 * Any address could be in a peer that is unknown. A Pass that matched such an address could skip a
 * Deny, and one that did not could reach an Allow, so both kinds of rule deny it.
 */
function resolve(cluster: Cluster, rule: Rule): Rule[] {
  const peers = peersOf(rule).map((peer) =>
    peer.type === 'addresses'
      ? { ...peer, prefixes: peer.prefixes ?? prefixesOfPeer(cluster, peer) }
      : peer,
  );
  const unknown = namedIn(peers).filter(({ prefixes }) => !prefixes);
  if (unknown.length === 0 || !stopsFlows(rule)) return [{ ...rule, peers }];
  const everyone = unknown.map((peer) => ({ ...peer, prefixes: EVERYONE, failsClosed: true }));
  const denial: Rule = { ...rule, action: 'deny', peers: everyone };
  const rest = peers.filter((peer) => peer.type !== 'addresses' || peer.prefixes);
  if (rule.action === 'deny') return [{ ...denial, peers: [...rest, ...everyone] }];
  return rest.length > 0 ? [{ ...rule, peers: rest }, denial] : [denial];
}
