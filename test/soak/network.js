// The soak's hosts. A second uplink takes the flaps and the flood, so that neither a link that is
// down nor a veth's full ring can lose a packet that should pass.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

import { addAddress, addNamespace, addPod, ip } from '../../dist/demo/network.js';
import { Lab, nft } from '../support/lab.js';
import { addressesOf } from '../support/objects.js';
import { addBridgedPod, addBridges, CAMPUS } from './bridges.js';

export const PODS = {
  client: addressesOf(2),
  server: addressesOf(3),
  stranger: addressesOf(4),
  bystander: addressesOf(5),
  visitor: addressesOf(6),
  target: addressesOf(7),
  left: addressesOf(8),
  right: addressesOf(9),
};
export const REMOTE_POD = addressesOf(2, 2);
export const OUTSIDE = ['198.51.100.1', '3fff::1'];
export const BLOCKED = ['192.0.2.1', '2001:db8::1'];
/** Behind the second uplink. */
export const FAR = { outside: ['198.51.100.2', '3fff::2'], blocked: ['192.0.2.2', '2001:db8::2'] };
export const SERVICE = ['10.96.0.10', 'fd00:96::10'];
/** Of each pair, the soak's changes admit one at a time. */
export const PROBE_PAIRS = {
  pods: ['10.244.2.3', '10.244.2.4'],
  listed: ['203.0.113.1', '203.0.113.2'],
};
export const FLOOD_PORTS = [20_000, 29_999];
export const SYN_FLOOD_PORT = 443;

export const SPARE = 'spare';
const SPARE_MAC = '02:00:00:00:00:01';

export function buildLab(t) {
  // Sources behind the second uplink have no route back through it.
  for (const scope of ['all', 'default'])
    writeFileSync(`/proc/sys/net/ipv4/conf/${scope}/rp_filter`, '0');
  const lab = new Lab(t, [
    ...OUTSIDE,
    ...BLOCKED,
    ...REMOTE_POD,
    ...Object.values(PROBE_PAIRS).flat(),
  ]);
  const { visitor, left, right, ...hosts } = PODS;
  for (const [name, addresses] of Object.entries(hosts)) lab.addPod(name, addresses);
  addPod('visitor', visitor);
  ip(undefined, 'route add blackhole 10.244.1.0/24', 'route add blackhole fd00:244:1::/64');
  addSpare(lab);
  addBridges(lab);
  addBridgedPod('left', left, right);
  addBridgedPod('right', right, left);
  lab.addHost('left', left);
  lab.addHost('right', right);
  // The floods are untracked, or netfilter's own table would fill and drop what should pass.
  nft(`table inet proxy {
    chain raw {
      type filter hook prerouting priority -300;
      udp dport ${FLOOD_PORTS.join('-')} notrack;
      tcp dport ${SYN_FLOOD_PORT} notrack;
      tcp sport ${SYN_FLOOD_PORT} notrack;
    }
    chain masquerading {
      type nat hook postrouting priority 100;
      ip daddr ${CAMPUS.blocked[0]} masquerade;
      ip6 daddr ${CAMPUS.blocked[1]} masquerade;
    }
    chain services {
      type nat hook prerouting priority -100;
      ip daddr ${SERVICE[0]} dnat ip to ${PODS.server[0]};
      ip6 daddr ${SERVICE[1]} dnat ip6 to ${PODS.server[1]};
    }
  }`);
  return lab;
}

function addSpare(lab) {
  const addresses = Object.values(FAR).flat();
  addNamespace('far');
  ip(undefined, `link add name ${SPARE} address ${SPARE_MAC} type veth peer name eth0 netns far`);
  raiseSpare();
  // With fixed neighbours, packets arrive from the instant that the link is back.
  ip(
    'far',
    'link set eth0 up',
    ...addresses.map((address) => addAddress(address, 'eth0')),
    ...['10.0.1.1', 'fe80::1'].map((hop) => `neighbour add ${hop} lladdr ${SPARE_MAC} dev eth0`),
    'route add 0.0.0.0/0 via 10.0.1.1 dev eth0 onlink',
    'route add ::/0 via fe80::1 dev eth0',
  );
  lab.addHost('far', addresses);
}

/**
 * The far end is muted meanwhile, since a veth that is being set down runs without its native XDP
 * program.
 */
export function lowerSpare() {
  const queue = (...words) => execFileSync('tc', ['-netns', 'far', 'qdisc', ...words]);
  queue('add', 'dev', 'eth0', 'root', 'pfifo', 'limit', '0');
  ip(undefined, `link set ${SPARE} down`);
  queue('delete', 'dev', 'eth0', 'root');
}

/** A link that goes down loses its routes. */
export function raiseSpare() {
  ip(
    undefined,
    `link set ${SPARE} up`,
    addAddress('10.0.1.1/24', SPARE),
    `route add 0.0.0.0/0 via 10.0.1.254 dev ${SPARE} metric 2000`,
  );
}

export function raisePod(name) {
  ip(
    undefined,
    `link set ${name} up`,
    addAddress('fe80::1/64', name),
    ...PODS[name].map((address) => `route replace ${address} dev ${name}`),
  );
}

/** The node's interfaces' names, by index. */
export function interfaceNames() {
  const links = JSON.parse(execFileSync('ip', ['-json', 'link'], { encoding: 'utf8' }));
  return new Map(links.map(({ ifindex, ifname }) => [ifindex, ifname]));
}
