/** `maps grants`: the addresses that each pod has looked up. */
import { podIdOf } from '../../dataplane/inspect/grants.js';
import { formatAddress } from '../../net/address.js';
import { table } from '../output/print.js';
import type { Pinned } from '../pinned.js';

interface GrantView {
  readonly pod: string;
  readonly name: string;
  readonly address: string;
  /** Whether a rule of the pod had the name when the pod last looked it up. */
  readonly matched: boolean;
  /** Negative once the grant has expired. It then serves only the flows that are already open. */
  readonly secondsLeft: number;
}

export async function grantViews({ maps }: Pinned): Promise<GrantView[]> {
  const pods = new Map((await maps.endpoints.entries()).map(([, row]) => [podIdOf(row), row.pod]));
  const grants = (await maps.grants.entries()).sort(([a], [b]) => Number(a.address - b.address));
  const now = process.hrtime.bigint();
  return grants
    .flatMap(([key, { name, pattern, expiresAt }]) => {
      const pod = pods.get(key.pod);
      if (pod === undefined || expiresAt === 0n) return [];
      const secondsLeft = Math.floor(Number(expiresAt - now) / 1e9);
      return {
        pod,
        name,
        address: formatAddress(key.address),
        matched: pattern !== 0,
        secondsLeft,
      };
    })
    .sort((a, b) => a.pod.localeCompare(b.pod, 'en') || a.name.localeCompare(b.name, 'en'));
}

export function grantTable(views: readonly GrantView[]): string[] {
  if (views.length === 0) return ['empty'];
  return table([
    ['POD', 'NAME', 'ADDRESS', 'IN A RULE', 'EXPIRES'],
    ...views.map(({ pod, name, address, matched, secondsLeft }) => [
      pod,
      name,
      address,
      matched ? 'yes' : 'no',
      secondsLeft < 0 ? `${-secondsLeft}s ago` : `in ${secondsLeft}s`,
    ]),
  ]);
}
