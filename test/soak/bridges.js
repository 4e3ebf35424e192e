// The soak's two bridges: one for pods, and one that has an address of the node and leads outside.
import { addAddress, addNamespace, ip } from '../../dist/demo/network.js';
import { nft } from '../support/lab.js';

/** The node's addresses on the bridge that leads outside. */
export const NODE_ON_BRIDGE = ['10.0.2.1', 'fd00:2::1'];
/** Behind that bridge's port. Whatever is sent to a forged address is dropped there. */
export const CAMPUS = {
  outside: ['198.51.100.3', '3fff::3'],
  blocked: ['192.0.2.3', '2001:db8::3'],
  forged: ['198.51.100.4', '3fff::4', '198.51.100.5', '3fff::5'],
};
const ROUTER = ['10.0.2.254', 'fd00:2::254'];

const POD_BRIDGE = 'cni0';
const POD_GATEWAYS = ['10.244.1.1', 'fe80::1'];
const EVERYWHERE = ['0.0.0.0/0', '::/0'];

const familyOf = (address) => Number(address.includes(':'));
const onLink = (address, device) => addAddress(`${address}/${familyOf(address) ? 64 : 24}`, device);
/** Without an address of its own, a bridge takes a port's, and so changes it as ports come and go. */
const addBridge = (name, mac) => `link add name ${name} address ${mac} up type bridge`;

export function addBridges(lab) {
  const addresses = Object.values(CAMPUS).flat();
  addNamespace('campus');
  ip(
    undefined,
    addBridge(POD_BRIDGE, '02:00:00:00:00:02'),
    addAddress(POD_GATEWAYS[0], POD_BRIDGE),
    onLink(POD_GATEWAYS[1], POD_BRIDGE),
    addBridge('lan', '02:00:00:00:00:03'),
    'link add name lan-port master lan up type veth peer name eth0 netns campus',
  );
  ip(
    'campus',
    'link set eth0 up',
    ...ROUTER.map((address) => onLink(address, 'eth0')),
    ...addresses.map((address) => addAddress(address, 'eth0')),
    ...NODE_ON_BRIDGE.map((hop, family) => `route add ${EVERYWHERE[family]} via ${hop}`),
  );
  ip(
    undefined,
    ...NODE_ON_BRIDGE.map((address) => onLink(address, 'lan')),
    `route add ${EVERYWHERE[0]} via ${ROUTER[0]} metric 3000`,
    ...addresses.map((address) => `route add ${address} via ${ROUTER[familyOf(address)]}`),
  );
  const drops = CAMPUS.forged.map((each) => `${familyOf(each) ? 'ip6' : 'ip'} daddr ${each} drop;`);
  nft(
    `table inet forged { chain input { type filter hook input priority 0; ${drops.join(' ')} }; }`,
    'campus',
  );
  lab.addHost('campus', addresses);
  lab.addHost(undefined, NODE_ON_BRIDGE);
}

/** Connects a pod as the bridge plugin does. Frames to `neighbours` are bridged, not routed. */
export function addBridgedPod(name, addresses, neighbours = []) {
  addNamespace(name);
  ip(
    undefined,
    `link add name ${name} master ${POD_BRIDGE} up type veth peer name eth0 netns ${name}`,
    ...addresses.map((address) => `route replace ${address} dev ${POD_BRIDGE}`),
    ...addresses.map((address) => `neighbour flush to ${address} dev ${POD_BRIDGE}`),
  );
  ip(
    name,
    'link set eth0 up',
    ...addresses.map((address) => addAddress(address, 'eth0')),
    ...neighbours.map((address) => `route add ${address} dev eth0`),
    ...POD_GATEWAYS.map(
      (hop, family) => `route add ${EVERYWHERE[family]} via ${hop} dev eth0 onlink`,
    ),
  );
}
