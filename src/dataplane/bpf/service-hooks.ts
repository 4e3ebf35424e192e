/** The netfilter links that run bpf/post_nat.h, at input and postrouting, for IPv4 and IPv6. */
import { join } from 'node:path';

import { codeOf } from '../../errors/problem.js';
import type { Pins } from '../pins/pins.js';
import { addon, type Fd, withFd } from './addon.js';
import { unpinLink } from './hooks.js';
import { type Loaded, programNamed } from './load.js';

const NFPROTO = { ipv4: 2, ipv6: 10 };
const NF_INET = { input: 1, postrouting: 4 };

/** After all NAT, IPVS's too, and before conntrack confirms the flow, so a drop leaves no entry. */
const PRIORITY = { first: 110, last: 199 };

export function pinnedServiceHooks(pins: Pins): string[] {
  return pins.linkNames().filter((name) => name.startsWith('service-'));
}

/** A netfilter link cannot be updated, so a new one is attached before the old one is removed. */
export async function attachServiceHooks(pins: Pins, programs: Loaded['programs']): Promise<void> {
  const program = programNamed(programs, 'service_netfilter');
  const earlier = pinnedServiceHooks(pins);
  const serial = 1 + Math.max(0, ...earlier.map((name) => Number(name.split('-').at(-1))));
  for (const [familyName, family] of Object.entries(NFPROTO)) {
    for (const [hookName, hook] of Object.entries(NF_INET)) {
      const prefix = `service-${familyName}-${hookName}-`;
      const old = earlier.filter((name) => name.startsWith(prefix));
      const link = await linkAtFreePriority(program, family, hook);
      await withFd(link, () => addon().pin(link, join(pins.links, `${prefix}${serial}`)));
      for (const name of old) await unpinLink(join(pins.links, name));
    }
  }
}

/** No two hooks may share a priority, if one of them is a BPF program. */
async function linkAtFreePriority(program: Fd, family: number, hook: number): Promise<Fd> {
  for (let priority = PRIORITY.first; ; priority++) {
    try {
      return await addon().linkNetfilter(program, family, hook, priority);
    } catch (error) {
      if (codeOf(error) !== 'EBUSY' || priority === PRIORITY.last) throw error;
    }
  }
}
