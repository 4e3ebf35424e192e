// The time to parse and enforce a list: against ipset and nftables, and as the list grows.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { stringify } from 'yaml';

import { buildNode } from '../dist/demo/network.js';
import { formatAddress, IPV4_BASE } from '../dist/net/address.js';
import { formatPrefix } from '../dist/net/prefix.js';
import { Agent } from '../test/support/agent.js';
import { geoBlocking, node } from '../test/support/objects.js';
import { seeded } from '../test/support/random.js';
import { interleave, median, ratio } from './measure.js';
import { PREFIXES, realPrefixes } from './prefixes.js';

const ms = (samples) => `${median(samples).toFixed(0)} ms`;

function manifest(lines) {
  const [policy, configMap] = geoBlocking({});
  const data = { block: `${lines.join('\n')}\n` };
  return [node(1), policy, { ...configMap, data }].map((object) => stringify(object)).join('---\n');
}

/** From the write of a manifest until the agent says that its list is in the kernel. */
async function timeAgent(agent, text) {
  const { log, child } = agent.process;
  const [from, began] = [log.length, performance.now()];
  agent.write(text, 'lists.yaml');
  while (!log.slice(from).some((line) => line.includes('list in force')))
    await once(child.stdout, 'data', { signal: AbortSignal.timeout(120_000) });
  return performance.now() - began;
}

function timeCommand(command, ...args) {
  const began = performance.now();
  execFileSync(command, args);
  return performance.now() - began;
}

async function* againstPeers() {
  const lines = realPrefixes('geoip').prefixes.slice(0, PREFIXES).map(formatPrefix);
  const texts = [manifest(lines), manifest(lines.toReversed().slice(1))];
  writeFileSync(
    '/run/list.ipset',
    `create blocked hash:net hashsize 131072 maxelem 262144\n${lines.map((line) => `add blocked ${line}\n`).join('')}`,
  );
  writeFileSync(
    '/run/list.nft',
    `table ip geo { set blocked { type ipv4_addr; flags interval; elements = { ${lines.join(',\n')} }; }
       chain inbound { type filter hook prerouting priority raw; ip saddr @blocked drop; }; }\n`,
  );
  const agent = await Agent.start([node(1)]);
  // The kernel frees each old set in the background.
  const settled = (time) => async () => sleep(500).then(time);
  const { ours, ipset, nft } = await interleave(9, {
    ours: settled(() => timeAgent(agent, texts.reverse()[0])),
    ipset: settled(
      () =>
        [
          timeCommand('ipset', 'restore', '-f', '/run/list.ipset'),
          timeCommand('ipset', 'destroy'),
        ][0],
    ),
    nft: settled(
      () => [timeCommand('nft', '-f', '/run/list.nft'), timeCommand('nft', 'flush ruleset')][0],
    ),
  });
  assert.ok(agent.json('status').geoblocking.lists[0].entries >= PREFIXES - 1);
  await agent.remove();
  for (const [name, theirs] of Object.entries({ 'ipset restore': ipset, 'nft -f': nft })) {
    yield {
      measure: `200,000 prefixes from text to enforced: ${name} / ours`,
      ratio: ratio(theirs, ours),
      atLeast: 1,
      detail: `${ms(theirs)} / ${ms(ours)}`,
    };
  }
}

/** Starts a new agent each time. The list's memory cost is the rise in the agent's peak. */
async function cost(text) {
  const agent = await Agent.start([node(1)]);
  const peak = () =>
    /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${agent.process.child.pid}/status`, 'utf8'))[1] /
    1024;
  const idle = peak();
  const time = await timeAgent(agent, text);
  const result = { time, memory: peak() - idle, idle };
  await agent.remove();
  return result;
}

async function* growth() {
  const random = seeded(3);
  const draws = {
    IPv4: () => formatAddress(IPV4_BASE + random.bits(32)),
    IPv6: () => `${formatAddress((0x2n << 124n) | (random.bits(45) << 80n))}/48`,
  };
  for (const [family, draw] of Object.entries(draws)) {
    const texts = [10, 1].map((times) => manifest(Array.from({ length: times * PREFIXES }, draw)));
    const { large, small } = await interleave(3, {
      large: () => cost(texts[0]),
      small: () => cost(texts[1]),
    });
    for (const [name, unit] of [
      ['time', 'ms'],
      ['memory', 'MiB'],
    ]) {
      const [many, few] = [large, small].map((samples) => samples.map((sample) => sample[name]));
      yield {
        measure: `Scattered ${family} entries, ${name}: 2,000,000 / 200,000`,
        ratio: ratio(many, few),
        atMost: 12,
        detail: `${median(many).toFixed(0)} / ${median(few).toFixed(0)} ${unit}${name === 'memory' ? `, over ${small[0].idle.toFixed(0)} MiB idle` : ''}`,
      };
    }
  }
}

export async function* listLoad() {
  buildNode();
  yield* againstPeers();
  yield* growth();
}
