// Stacks of bridges, bonds, VLANs and VRFs, which need kernel modules that a test host may lack.
import t from 'tap';

import { Uplinks } from '../../dist/agent/uplinks.js';
import { parseCidr } from '../../dist/net/cidr.js';

/** Each row is "NAME KIND", and then any of master=NAME, parent=NAME and route=CIDR. */
function topologyOf(rows) {
  const words = rows.map((row) => row.split(' '));
  const indexOf = (name) => words.findIndex(([first]) => first === name) + 1 || undefined;
  const links = words.map(([name, kind, ...rest]) => {
    const { master, parent, route } = Object.fromEntries(rest.map((word) => word.split('=')));
    return {
      ifindex: indexOf(name),
      name,
      kind: kind === 'card' ? '' : kind,
      isUp: true,
      master: indexOf(master),
      parent: indexOf(parent),
      routes: route ? [{ to: parseCidr(route) }] : [],
    };
  });
  return { links };
}

const DEFAULT = 'route=0.0.0.0/0';
const BONDED = ['eth0 card master=bond0', 'eth1 card master=bond0'];

for (const [name, rows, guarded, unguarded] of [
  ['a bond', [...BONDED, `bond0 bond ${DEFAULT}`], ['bond0'], []],
  [
    'a bond below a bridge',
    [...BONDED, 'bond0 bond master=br0', `br0 bridge ${DEFAULT}`],
    ['bond0'],
    [],
  ],
  [
    'a VLAN above a bridge',
    ['eth0 card master=br0', 'br0 bridge', `v7 vlan parent=br0 ${DEFAULT}`, 'v8 vlan parent=br0'],
    ['eth0'],
    [],
  ],
  [
    'a VLAN below a bridge',
    ['eth0 card', 'v7 vlan parent=eth0 master=br0', `br0 bridge ${DEFAULT}`],
    ['v7'],
    ['eth0'],
  ],
  [
    'a bond above a bridge',
    [
      'eth0 card master=br0',
      'br0 bridge master=bond0',
      'eth1 card master=bond0',
      `bond0 bond ${DEFAULT}`,
    ],
    ['eth0', 'eth1'],
    [],
  ],
  [
    'a route into a VRF',
    ['eth0 card master=red', `red vrf ${DEFAULT}`, 'eth1 card master=blue', 'blue vrf'],
    ['eth0'],
    ['eth1', 'blue'],
  ],
  [
    'an ordinary node',
    [
      'lo loopback',
      `eth0 card ${DEFAULT}`,
      'kube-ipvs0 dummy',
      'nodelocaldns dummy',
      'docker0 bridge',
      'tunl0 ipip',
      'vxlan.calico vxlan',
      'wg-pods wireguard route=10.244.2.0/24',
    ],
    ['eth0'],
    [],
  ],
  [
    'a VPN and a second network',
    [
      `eth0 card ${DEFAULT}`,
      'wg0 wireguard route=10.9.0.0/24',
      'eth1 card master=br1',
      'br1 bridge',
    ],
    ['eth0'],
    ['wg0', 'eth1', 'br1'],
  ],
]) {
  t.test(name, async (t) => {
    const uplinks = new Uplinks([]);
    uplinks.update(topologyOf(rows), new Set());
    const covered = new Set(uplinks.candidates.map(({ ifindex }) => ifindex));
    const nodes = [{ podRanges: [parseCidr('10.244.2.0/24')] }];
    t.same(
      uplinks.candidates.map((link) => link.name),
      guarded,
    );
    t.same(uplinks.unguarded(covered, nodes), unguarded);
  });
}
