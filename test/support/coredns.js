// The real CoreDNS, in a network namespace of the test's own.
import { mkdtempSync, writeFileSync } from 'node:fs';

import { Daemon, tool } from '../cluster/support/daemon.js';
import { until } from './agent.js';

/** The root zone with these records. A server that has it needs to forward nothing. */
export function rootZone(records) {
  const file = `${mkdtempSync('/run/zone-')}/root`;
  const origin = '. 300 SOA ns.example.com. admin.example.com. 1 300 300 300 300';
  writeFileSync(file, [origin, ...records, ''].join('\n'));
  return `file ${file}`;
}

/** Serves port 53 with these lines of a Corefile, in a namespace or on the node. */
export async function startCoreDns(namespace, ...plugins) {
  const file = `${mkdtempSync('/run/coredns-')}/Corefile`;
  writeFileSync(file, ['. {', ...plugins, '}', ''].join('\n'));
  const enter = namespace ? ['nsenter', `--net=/run/netns/${namespace}`] : [];
  const server = new Daemon([...enter, tool('coredns'), '-conf', file]);
  await until('CoreDNS serves', () => server.assertRunning() ?? server.output.includes('CoreDNS-'));
  return server;
}
