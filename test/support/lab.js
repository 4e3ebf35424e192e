// One node, its pods and the outside world.
import { execFileSync } from 'node:child_process';

import { addPod, addToWorld, buildNode, WORLD } from '../../dist/demo/network.js';
import { Traffic } from './traffic.js';

/** Applies nftables rules on the node, or in a namespace. */
export function nft(rules, namespace) {
  const enter = `--net=${namespace ? `/run/netns/${namespace}` : '/proc/self/ns/net'}`;
  return execFileSync('nsenter', [enter, 'nft', '-f', '-'], { input: rules, encoding: 'utf8' });
}

export class Lab extends Traffic {
  constructor(t, worldAddresses = []) {
    super(t);
    buildNode();
    addToWorld(worldAddresses);
    this.addHost(undefined, ['10.0.0.1', 'fd00::1', '10.244.1.1']);
    this.addHost(WORLD, worldAddresses);
  }

  addPod(name, addresses) {
    addPod(name, addresses);
    this.addHost(name, addresses);
  }
}
