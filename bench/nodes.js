// Identical nodes, each with a client and a server pod, and the load generators for those pods.
import { execFileSync } from 'node:child_process';

import { addNamespace, addPod, buildNode } from '../dist/demo/network.js';
import { inProject } from '../test/cluster/support/daemon.js';
import { nft } from '../test/support/lab.js';
import { addressesOf } from '../test/support/objects.js';

export const [CLIENT, SERVER] = [addressesOf(10), addressesOf(20)];
export const VIP = '10.96.0.10';
export const FIRST_PORT = 5200;
export const LAST_PORT = 5399;

let port = FIRST_PORT;

/** Netfilter hooks are per namespace, so each contestant has its own node. Ours is this one. */
export const netnsOf = (name) => (name === 'ours' ? undefined : name);

export const on = (name, ...command) => ['nsenter', `--net=/run/netns/${name}`, ...command];

export function runOn(name, command, input) {
  const [program, ...args] = on(name, ...command);
  return execFileSync(program, args, { input, encoding: 'utf8', stdio: 'pipe' });
}

/** The node named "floor" gets programs that do nothing. */
export function buildNodes(names) {
  const forwarding = ['ipv4/ip_forward', 'ipv6/conf/all/forwarding'];
  buildNode();
  for (const name of names) {
    if (netnsOf(name)) {
      addNamespace(name);
      runOn(name, ['tee', ...forwarding.map((path) => `/proc/sys/net/${path}`)], '1');
    }
    addPod(`${name}-client`, CLIENT, netnsOf(name));
    addPod(`${name}-server`, SERVER, netnsOf(name));
    if (name === 'floor') runOn(name, [process.execPath, inProject('bench/floor.js')]);
  }
}

/** The least that kube-proxy does to a node: one NAT rule turns connection tracking on. */
export function addNat(name) {
  nft(
    `table ip proxy { chain services { type nat hook prerouting priority dstnat; ip daddr ${VIP} dnat to ${SERVER[0]}; }; }`,
    netnsOf(name),
  );
}

/** The arguments that describe a node's pair of pods to pairs.h. */
export const pairOf = (name) => [
  `/run/netns/${name}-client`,
  `/run/netns/${name}-server`,
  SERVER[0],
];

/** Each node's rate, round by round. Without `fixedPort`, each run has a server port of its own. */
export function generate(generator, names, options) {
  const { runs, rounds, leading = [], fixedPort, pair = pairOf } = options;
  const lines = Array.from({ length: runs }, () =>
    execFileSync(
      inProject(`build/${generator}`),
      [...leading, `${rounds}`, `${fixedPort ?? port++}`, ...names.flatMap(pair)],
      { encoding: 'utf8', timeout: 120_000 },
    )
      .trim()
      .split('\n'),
  ).flat();
  return Object.fromEntries(
    names.map((name, column) => [name, lines.map((line) => Number(line.split(' ')[column]))]),
  );
}
