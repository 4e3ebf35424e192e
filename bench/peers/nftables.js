// NetworkPolicy as nftables, for one namespace's pod selectors, ipBlocks and numbered ports.
//
// A later packet matches one rule. A first packet costs, for each end, one verdict map and one hash
// set, however many policies there are. Port ranges are expanded, since interval sets are slower.
// Nothing is counted, and source addresses are not checked.
import { NODE } from '../../test/support/objects.js';
import { matches } from '../../test/support/reference.js';

/** One table for each family, since a shared table would test the family in every rule. */
const FAMILIES = [
  { ip: 'ip', type: 'ipv4_addr', has: (address) => !address.includes(':') },
  { ip: 'ip6', type: 'ipv6_addr', has: (address) => address.includes(':') },
];
const DIRECTIONS = [
  { name: 'egress', type: 'Egress', own: 'saddr', other: 'daddr', peers: 'to' },
  { name: 'ingress', type: 'Ingress', own: 'daddr', other: 'saddr', peers: 'from' },
];
const SERVICE = 'meta l4proto . th dport';

const addressesOf = (pod, family) => pod.status.podIPs.map(({ ip }) => ip).filter(family.has);
const elements = (items) => (items.length > 0 ? `elements = { ${[...new Set(items)]} };` : '');

const servicesOf = ({ ports }) =>
  ports.flatMap(({ protocol, port, endPort = port }) =>
    Array.from({ length: endPort - port + 1 }, (_, n) => `${protocol.toLowerCase()} . ${port + n}`),
  );

function blockRule({ cidr, except }, services, field) {
  const holes = except.length > 0 ? `${field} != { ${except} }` : '';
  return `${field} ${cidr} ${holes} ${SERVICE} { ${services} } return`;
}

/** A chain that returns for what the rules allow, and drops the rest. */
function chain(name, rules, pods, family, direction) {
  const field = `${family.ip} ${direction.other}`;
  const grants = rules.flatMap((rule) =>
    rule[direction.peers].map((peer) => ({ ...peer, services: servicesOf(rule) })),
  );
  const exact = grants
    .filter(({ podSelector }) => podSelector)
    .flatMap(({ podSelector, services }) =>
      pods
        .filter(({ metadata }) => matches(podSelector, metadata.labels))
        .flatMap((pod) => addressesOf(pod, family))
        .flatMap((address) => services.map((service) => `${address} . ${service}`)),
    );
  const blocks = grants
    .filter(({ ipBlock }) => ipBlock && family.has(ipBlock.cidr))
    .map(({ ipBlock, services }) => blockRule(ipBlock, services, field));
  // With a size, the kernel takes its fixed hash table, which is faster than the one that grows.
  return `
    set ${name} {
      type ${family.type} . inet_proto . inet_service; size ${2 * exact.length + 1}; ${elements(exact)}
    }
    chain ${name} {
      ${field} . ${SERVICE} @${name} return
      ${blocks.join('\n')}
      drop
    }`;
}

function chainsAndMap(objects, family, direction) {
  const pods = objects.filter(({ kind }) => kind === 'Pod');
  const isolated = pods
    .filter(({ spec }) => spec.nodeName === NODE)
    .map((pod) => ({
      pod,
      name: `${direction.name}-${pod.metadata.name}`,
      policies: objects.filter(
        ({ kind, spec }) =>
          kind === 'NetworkPolicy' &&
          spec.policyTypes.includes(direction.type) &&
          matches(spec.podSelector, pod.metadata.labels),
      ),
    }))
    .filter(({ policies }) => policies.length > 0);
  const chains = isolated.map(({ name, policies }) => {
    const rules = policies.flatMap(({ spec }) => spec[direction.name] ?? []);
    return chain(name, rules, pods, family, direction);
  });
  const jumps = isolated.flatMap(({ pod, name }) =>
    addressesOf(pod, family).map((address) => `${address} : jump ${name}`),
  );
  return `${chains.join('\n')}
    map ${direction.name} { type ${family.type} : verdict; size 256; ${elements(jumps)} }`;
}

export function rulesetOf(objects) {
  return FAMILIES.map(
    (family) => `
      table ${family.ip} policy_peer {
        ${DIRECTIONS.map((direction) => chainsAndMap(objects, family, direction)).join('\n')}
        chain forward {
          type filter hook forward priority filter
          ct state established,related accept
          ${DIRECTIONS.map(({ name, own }) => `${family.ip} ${own} vmap @${name}`).join('\n')}
        }
      }`,
  ).join('\n');
}
