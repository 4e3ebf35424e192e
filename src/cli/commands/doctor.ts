import { closeSync } from 'node:fs';
import { release } from 'node:os';

import { addon, OBJECT_PATH } from '../../dataplane/bpf/addon.js';
import { type HostCheck, hostChecks } from '../../dataplane/host/checks.js';
import { hasRouteOutside } from '../../dataplane/host/link-stack.js';
import { readTopology } from '../../dataplane/host/topology.js';
import { messageOf } from '../../errors/problem.js';
import type { CniFlags, PinOptions } from '../flags/common.js';
import { print, table } from '../output/print.js';

interface CheckResult {
  readonly check: string;
  readonly result: 'ok' | 'failed' | 'skipped';
  readonly detail: string;
}

async function checkPrograms(): Promise<string> {
  const { maps, programs } = await addon().loadObject(OBJECT_PATH, {}, {});
  for (const fd of Object.values({ ...maps, ...programs })) closeSync(fd);
  return `Linux ${release()} accepts all ${Object.keys(programs).length}`;
}

async function describeNetwork(): Promise<string> {
  const { links, veths } = await readTopology();
  const uplinks = links.filter(hasRouteOutside);
  const names = uplinks.map(({ name }) => name).join(', ') || 'none, so give --uplink';
  const others = veths.filter((veth) => !hasRouteOutside(veth));
  return `default uplinks: ${names}; veths to other namespaces: ${others.length}`;
}

export type DoctorFlags = PinOptions & Pick<CniFlags, 'cniConfDir'>;

export async function doctor(options: DoctorFlags): Promise<void> {
  const checks: HostCheck[] = [
    ...hostChecks(options.pinDir, options.cniConfDir),
    { name: 'programs', needs: ['privileges', 'build'], run: checkPrograms },
    { name: 'network', needs: ['privileges', 'build'], run: describeNetwork },
  ];
  const results: CheckResult[] = [];
  for (const { name: check, needs = [], run } of checks) {
    if (results.some((earlier) => needs.includes(earlier.check) && earlier.result !== 'ok')) {
      results.push({ check, result: 'skipped', detail: '' });
      continue;
    }
    try {
      results.push({ check, result: 'ok', detail: await run() });
    } catch (error) {
      results.push({ check, result: 'failed', detail: messageOf(error) });
    }
  }

  const ok = results.every(({ result }) => result === 'ok');
  print(options, { ok, checks: results }, () =>
    table([
      ['CHECK', 'RESULT', 'DETAIL'],
      ...results.map(({ check, result, detail }) => [check, result, detail]),
    ]),
  );
  process.exitCode = ok ? 0 : 2;
}
