/** A rule's peers and ports, in words. */
import type { NamedAddresses } from '../model/kinds/ordered-policy.js';
import { formatSelector, type Selector } from '../model/selector.js';
import { formatPrefix } from '../net/prefix.js';
import type { Port, Rule, RulePeer } from './rules.js';

export function formatPeers({ peers }: Rule): string {
  return peers === 'any' ? 'any peer' : peers.map(formatPeer).join('; ') || 'no peer';
}

function selected(noun: string, selector: Selector): string {
  return selector.length === 0 ? `all ${noun}` : `${noun} ${formatSelector(selector)}`;
}

export function nameOfAddresses({ group }: NamedAddresses): string {
  return group === null ? 'the API server' : `address group ${group}`;
}

export function countPrefixes(count: number): string {
  return `${count} prefix${count === 1 ? '' : 'es'}`;
}

function formatAddresses(peer: NamedAddresses): string {
  const { group, prefixes, failsClosed } = peer;
  const name = nameOfAddresses(peer);
  if (failsClosed) return `any address, since those of ${name} are unknown`;
  if (!prefixes) return `${name} (addresses unknown)`;
  if (group !== null) return `${name} (${countPrefixes(prefixes.size)})`;
  return `${name} (${prefixes.prefixes().map(formatPrefix).join(', ') || 'not on these ports'})`;
}

export function formatPeer(peer: RulePeer): string {
  switch (peer.type) {
    case 'cidr': {
      const except = peer.except.map(formatPrefix).join(', ');
      return `${formatPrefix(peer.cidr)}${except && ` except ${except}`}`;
    }
    case 'addresses':
      return formatAddresses(peer);
    case 'countries':
      return `countries ${peer.countries.join(', ')}`;
    case 'domainNames':
      return `domain names ${peer.domainNames.join(', ')}`;
    case 'nodes':
      return selected('nodes', peer.nodes);
    case 'workloads':
      return selected('workloads', peer.workloads);
    case 'pods': {
      const { namespaces, pods } = peer;
      const where =
        typeof namespaces === 'string' ? namespaces : selected('namespaces', namespaces);
      return `${selected('pods', pods)} in ${where}`;
    }
  }
}

export function formatPorts({ ports }: Rule): string {
  if (ports === 'any') return 'any port';
  // A port name without a protocol was expanded to TCP, UDP and SCTP. Print it once.
  const names = ports.flatMap((port) => ('name' in port ? port.name : []));
  const isBare = (name: string): boolean => names.filter((each) => each === name).length >= 3;
  const texts = ports.map((port) =>
    'name' in port && isBare(port.name) ? port.name : formatPort(port),
  );
  return [...new Set(texts)].join(', ') || 'no port (the pod has none of that name)';
}

function formatPort(port: Port): string {
  if ('name' in port) return `${port.name}/${port.protocol}`;
  if (port.first === 0 && port.last === 65535) return `all of ${port.protocol}`;
  return `${port.first}${port.last > port.first ? `-${port.last}` : ''}/${port.protocol}`;
}
