import { mapFill } from '../../dataplane/bpf/load.js';
import { packetCounts, ruleCounts } from '../../dataplane/inspect/counters.js';
import { decodeReports } from '../../dataplane/inspect/reports.js';
import { EXEMPT_KEY_BITS } from '../../dataplane/maps/geo-maps.js';
import { readStatus } from '../../dataplane/maps/notes.js';
import { SCOPE_BITS } from '../../dataplane/maps/source-range-map.js';
import { inForce } from '../../dataplane/maps/versioned.js';
import { quote, UserError } from '../../errors/problem.js';
import { suggestion } from '../../errors/suggest.js';
import { formatAddress } from '../../net/address.js';
import { formatPrefix } from '../../net/prefix.js';
import type { PinOptions } from '../flags/common.js';
import { type Cell, print, table } from '../output/print.js';
import { openPinned, type Pinned } from '../pinned.js';
import { endpointTable, endpointViews } from './endpoints.js';
import { flowTable, flowViews } from './flows.js';
import { BITMAP_MAPS, ruleSetLines, ruleSetViews } from './maps-bitmaps.js';
import { grantTable, grantViews } from './maps-grants.js';

interface Decoded {
  readonly rows: readonly object[];
  readonly lines: () => string[];
}

function shown<Row extends object>(rows: Row[], format: (rows: Row[]) => string[]): Decoded {
  return { rows, lines: () => format(rows) };
}

/** A table with one column for each field of the rows. */
function plain(rows: object[]): Decoded {
  const [first] = rows;
  const heading = Object.keys(first ?? {}).map((name) =>
    name.replace(/[A-Z]/g, ' $&').toUpperCase(),
  );
  return shown(rows, () =>
    first ? table([heading, ...rows.map((row) => Object.values(row) as Cell[])]) : ['empty'],
  );
}

const DECODERS: Readonly<Record<string, (pinned: Pinned) => Promise<Decoded> | Decoded>> = {
  endpoints: async (pinned) => shown(await endpointViews(pinned), endpointTable),
  conntrack: async (pinned) => shown(await flowViews(pinned, 'conntrack'), flowTable),
  outbound: async (pinned) => shown(await flowViews(pinned, 'outbound'), flowTable),
  inbound: async (pinned) => shown(await flowViews(pinned, 'inbound'), flowTable),
  grants: async (pinned) => shown(await grantViews(pinned), grantTable),
  resolvers: async ({ maps }) =>
    plain(
      (await maps.resolvers.keys())
        .sort((a, b) => Number(a - b))
        .map((address) => ({ address: formatAddress(address) })),
    ),
  counters: async ({ maps }) => plain(await packetCounts(maps)),
  rule_counters: async ({ maps }) => plain(await ruleCounts(maps)),
  reports: async ({ maps }) =>
    plain(
      decodeReports(maps, await maps.reports.entries()).map((report) => ({
        ...report,
        fromPod: report.fromPod ?? '',
        toPod: report.toPod ?? '',
        toName: report.toName ?? '',
        port: report.port ?? 0,
        by: report.by ?? '',
      })),
    ),
  peers: async ({ maps, epoch }) =>
    plain(
      (await maps.peers.entries())
        .sort(([a], [b]) => Number(a - b))
        .map(([address, { pod, classId }]) => ({
          address: formatAddress(address),
          pod,
          class: inForce(classId, epoch),
        })),
    ),
  // The map is gone (see RETIRED_MAP).
  frontends: () => plain([]),
  source_ranges: async ({ maps }) =>
    plain(
      (await maps.sourceRanges.entries())
        .filter(([{ scope }, { gateway }]) => scope >>> 1 === gateway.veth)
        .map(([{ address, prefixLength }, { gateway }]) => ({
          pod: maps.endpoints.get(gateway.veth)?.pod ?? '',
          range: formatPrefix({ address, length: prefixLength - SCOPE_BITS }),
        })),
    ),
  geo: ({ maps }) => {
    const summary = readStatus(maps)?.geoblocking;
    if (!summary) return plain([]);
    const { policy, mode, ipv4Ranges, ipv6Ranges } = summary;
    return plain([{ policy, mode, ipv4Ranges, ipv6Ranges }]);
  },
  geo_exempt: async ({ maps }) =>
    plain(
      (await maps.geoExempt.keys()).map(({ address, prefixLength }) => ({
        prefix: formatPrefix({ address, length: prefixLength - EXEMPT_KEY_BITS }),
      })),
    ),
};

export async function maps(name: string | undefined, options: PinOptions): Promise<void> {
  const names = [...BITMAP_MAPS, ...Object.keys(DECODERS)];
  if (name !== undefined && !names.includes(name)) {
    const help = suggestion(name, names) || `; there are ${names.join(', ')}`;
    throw new UserError(`there is no map ${quote(name)} to show${help}`);
  }
  const pinned = openPinned(options);

  const decoded = await DECODERS[name ?? '']?.(pinned);
  if (decoded) {
    print(options, { map: name, rows: decoded.rows }, decoded.lines);
    return;
  }

  const ruleSets = await ruleSetViews(pinned, name);
  const sizes = (await mapFill(pinned.maps)).filter((map) => map.name === (name ?? map.name));
  const fill = plain(sizes);
  const grants = name === undefined ? await grantViews(pinned) : undefined;
  print(options, { ruleSets, maps: sizes, grants }, () => [
    ...ruleSetLines(ruleSets),
    ...(grants?.length ? [...grantTable(grants), ''] : []),
    ...fill.lines(),
  ]);
}
