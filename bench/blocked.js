// Real packets from blocked countries: the agent, nftables and ipset, each against a drop-all rule.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';

import { addNamespace, ip, UPLINK } from '../dist/demo/network.js';
import { IPV4_BASE } from '../dist/net/address.js';
import { formatPrefix } from '../dist/net/prefix.js';
import { inProject } from '../test/cluster/support/daemon.js';
import { Agent } from '../test/support/agent.js';
import { geoBlocking, node } from '../test/support/objects.js';
import { ns, ratio } from './measure.js';
import { netnsOf, runOn } from './nodes.js';
import { draws, realPrefixes } from './prefixes.js';

const NODE = '10.0.0.1';
const SOURCES = 65_536;
/** Must match flood.c. */
const BURST = 32_768;
const ROUNDS = 25;

const nft = (name, body, rule) =>
  runOn(
    name,
    ['nft', '-f', '-'],
    `table netdev geo { ${body}
       chain inbound { type filter hook ingress device ${UPLINK} priority 0; ${rule} drop; }; }\n`,
  );
const raw = (name, ...match) =>
  runOn(name, ['iptables', '-t', 'raw', '-A', 'PREROUTING', '-i', UPLINK, ...match, '-j', 'DROP']);

/** How each node is set up to block the list. */
const SETUPS = {
  ours: (lines) => Agent.start([node(1), ...geoBlocking({ block: lines })]),
  'ours-floor': () => runOn('ours-floor', [process.execPath, inProject('bench/drop-all.js')]),
  nftables: (lines) =>
    nft(
      'nftables',
      `set blocked { type ipv4_addr; flags interval; auto-merge; elements = { ${lines.join(',\n')} }; };`,
      'ip saddr @blocked',
    ),
  'nftables-floor': () => nft('nftables-floor', '', ''),
  ipset(lines) {
    const members = lines.map((line) => `add blocked ${line}\n`).join('');
    runOn(
      'ipset',
      ['ipset', 'restore'],
      `create blocked hash:net hashsize 131072 maxelem 262144\n${members}`,
    );
    raw('ipset', '-m', 'set', '--match-set', 'blocked', 'src');
  },
  'ipset-floor': () => raw('ipset-floor'),
};
const NAMES = Object.keys(SETUPS);

function wire(name) {
  if (netnsOf(name)) addNamespace(name);
  else ip(undefined, 'link set lo up', `netns attach ours ${process.pid}`);
  addNamespace(`${name}-world`);
  ip(
    name,
    `link add name ${UPLINK} address 02:00:00:00:00:00 up type veth peer name eth0 netns ${name}-world`,
    `address add ${NODE}/24 dev ${UPLINK}`,
  );
  ip(`${name}-world`, 'link set eth0 up');
  ip(name, 'route add 0.0.0.0/0 via 10.0.0.254');
}

/** For each node: nanoseconds per packet in each round, and how many packets it let in. */
function flood(addresses, rounds) {
  const delivered = () =>
    NAMES.map((name) => {
      const [names, counts] = runOn(name, ['cat', '/proc/net/snmp']).split('\n');
      return Number(counts.split(' ')[names.split(' ').indexOf('InDelivers')]);
    });
  const input = Buffer.alloc(4 * addresses.length);
  addresses.forEach((address, n) => input.writeUInt32BE(Number(address - IPV4_BASE), 4 * n));
  const pairs = NAMES.flatMap((name) => [`/run/netns/${name}-world`, `/run/netns/${name}`, NODE]);

  const before = delivered();
  const lines = execFileSync(inProject('build/flood'), [`${rounds}`, '443', ...pairs], {
    input,
    encoding: 'utf8',
    timeout: 120_000,
  })
    .trim()
    .split('\n');
  const column = (index) => lines.map((line) => Number(line.split(' ')[index]));
  return {
    times: Object.fromEntries(NAMES.map((name, index) => [name, column(index)])),
    passed: delivered().map((count, index) => count - before[index]),
  };
}

export async function* blocked() {
  const { ranges, prefixes } = realPrefixes('geoip');
  const lines = prefixes.map(formatPrefix);
  for (const name of NAMES) wire(name);
  const agent = await SETUPS.ours(lines);
  for (const name of NAMES.slice(1)) SETUPS[name](lines);
  assert.equal(agent.json('status').uplinks[0].hook, 'xdp');

  // The address just before a range is not in any range.
  const unlisted = ranges.slice(1, 1025).map(({ first }) => first - 1n);
  const expected = NAMES.map((name) => (name.endsWith('floor') ? 0 : BURST));
  assert.deepEqual(flood(unlisted, 1).passed, expected, 'an unlisted source was dropped');

  for (const [manner, draw] of Object.entries(draws(ranges, prefixes))) {
    const before = agent.count('geo_blocked');
    const { times, passed } = flood(Array.from({ length: SOURCES }, draw), ROUNDS);
    assert.deepEqual(
      passed,
      NAMES.map(() => 0),
      'a listed source got in',
    );
    assert.equal(agent.count('geo_blocked') - before, ROUNDS * BURST);
    const added = (name) => times[name].map((time, round) => time - times[`${name}-floor`][round]);
    for (const peer of ['nftables', 'ipset']) {
      yield {
        measure: `Time added to a blocked packet, sources ${manner}: ours / ${peer}`,
        ratio: ratio(added('ours'), added(peer)),
        atMost: 0.2,
        detail: `${ns(added('ours'))} / ${ns(added(peer))}; in all, with sending, ${ns(times.ours)} / ${ns(times[peer])}`,
      };
    }
  }
}
