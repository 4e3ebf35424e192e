import { ownDatabases } from '../../daemon/options.js';
import {
  type Losses,
  MonitorSlot,
  type Subscription,
} from '../../dataplane/inspect/monitor-slot.js';
import { RuleNames } from '../../dataplane/inspect/rule-names.js';
import {
  decodeVerdict,
  type NameLookup,
  type VerdictView,
} from '../../dataplane/inspect/verdicts.js';
import { readStatus } from '../../dataplane/maps/notes.js';
import { withoutKind } from '../../dataplane/maps/policy-tag.js';
import { printable, UserError } from '../../errors/problem.js';
import { PUBLIC } from '../../geo/compile.js';
import { CountryDb, sourceProblems } from '../../geo/country-db.js';
import { countryOf } from '../../geo/formats/country-rows.js';
import { has } from '../../net/address-set.js';
import { wordsOf } from '../../net/address-words.js';
import { geoAddress } from '../../net/embedded-ipv4.js';
import { pause } from '../../source/backoff.js';
import { geoOptionsOf } from '../flags/common.js';
import type { MonitorFlags } from '../flags/monitor.js';
import type { Highlights } from '../output/colour.js';
import { describeVerdict } from '../output/kernel-text.js';
import { plural, printLines, warn } from '../output/print.js';
import { openPinned } from '../pinned.js';
import { untilTerminated } from '../signals.js';
import { subscriptionOf } from './monitor-filter.js';
import { OutputWatcher } from './monitor-reader.js';

const POLL_MS = 50;
const RENEW_MS = 1000;

const HIGHLIGHTS: Highlights = [
  [/(?<=^\S+ +)ALLOW/g, 'green'],
  [/(?<=^\S+ +)DENY/g, 'red'],
  [/(?<=^\S+ +)AUDIT/g, 'yellow'],
];

export async function monitor(flags: MonitorFlags): Promise<void> {
  const sources = ownDatabases(geoOptionsOf(flags));
  const problems = sourceProblems(sources);
  if (problems.length > 0) throw new UserError(problems);
  const { pins, maps } = openPinned(flags);
  const asked = await subscriptionOf(maps, flags);
  const output = new OutputWatcher();
  const signal = AbortSignal.any([untilTerminated(), output.gone]);

  const database = new CountryDb(sources);
  const rules = new RuleNames(maps);
  const lookup = {
    maps,
    rules,
    geoPolicy: readStatus(maps)?.geoblocking?.policy,
    countryOf: countryLookup(database, sources.length > 0),
  };
  const subscription = (): Subscription => ({
    ...asked,
    isGeoPolicy: lookup.geoPolicy !== undefined && withoutKind(lookup.geoPolicy) === asked.policy,
  });
  await rules.refresh();
  const slot = await MonitorSlot.open(pins, maps, subscription());

  let left = flags.count ?? Infinity;
  const showEvents = async (): Promise<void> => {
    await rules.refresh();
    const views: VerdictView[] = [];
    for (const event of slot.take()) {
      if (views.length === left) break;
      // A GeoBlocking may have been created since the slot was last renewed.
      if (event.reason.startsWith('geo_'))
        lookup.geoPolicy ??= readStatus(maps)?.geoblocking?.policy;
      const view = await decodeVerdict(lookup, event);
      if (isDecidedBy(view, asked.policy)) views.push(view);
    }
    left -= views.length;
    showVerdicts(flags, views);
  };

  try {
    await output.greet(`bitfence: watching ${printable(readStatus(maps)?.node ?? 'this node')}`);
    for (let renewedAt = performance.now(); left > 0 && !signal.aborted;) {
      await pause(POLL_MS, signal);
      // While stdout is full, events wait in the ring buffer, and any overflow is counted.
      if (!process.stdout.writableNeedDrain) await showEvents();
      if (performance.now() - renewedAt < RENEW_MS) continue;
      renewedAt = performance.now();
      await output.check();
      if (!slot.isPinned) throw new UserError(`the programs in ${pins.root} have been detached`);
      lookup.geoPolicy = readStatus(maps)?.geoblocking?.policy ?? lookup.geoPolicy;
      await slot.renew(subscription());
      showLosses(flags, await slot.takeLosses());
    }
    if (left > 0) await showEvents();
    showLosses(flags, await slot.takeLosses());
  } finally {
    database.stop();
    await slot.close();
  }
  // Buffered output that nobody reads would keep the process alive.
  if (output.gone.aborted) process.exit();
}

/** Reading the database takes a second, so it is put off until an address needs it. */
function countryLookup(database: CountryDb, mayKnowAny: boolean): NameLookup['countryOf'] {
  let reading: Promise<void> | undefined;
  return async (address) => {
    const words = wordsOf(address);
    if (!mayKnowAny && !has(PUBLIC, geoAddress(words))) return undefined;
    await (reading ??= database.start().then(() => {
      if (database.failure) warn([{ message: `${database.failure}; no country is shown` }]);
    }));
    return database.current && countryOf(database.current, words);
  };
}

/** The kernel's filter has false positives. An event whose rules are gone is kept: it may match. */
function isDecidedBy({ policies }: VerdictView, policy: string | undefined): boolean {
  return !policy || policies.length === 0 || policies.map(withoutKind).includes(policy);
}

function showVerdicts({ output }: MonitorFlags, views: readonly VerdictView[]): void {
  if (views.length === 0) return;
  if (output === 'table') printLines(views.map(describeVerdict), HIGHLIGHTS);
  else printLines(views.map((view) => JSON.stringify({ type: 'verdict', ...view })));
}

function showLosses({ output }: MonitorFlags, losses: Losses): void {
  const { rateLimited, ringFull, unwatchedSeconds } = losses;
  const parts = [
    rateLimited > 0 && `${plural(rateLimited, 'event')} over the rate limit (see --rate)`,
    ringFull > 0 && `${plural(ringFull, 'event')} that came faster than they were read`,
    unwatchedSeconds > 0 && `all of ${unwatchedSeconds} s, while the monitor stood still`,
  ].filter((part) => part !== false);
  if (parts.length === 0) return;
  if (output === 'table') console.error(`bitfence: lost ${parts.join(', and ')}`);
  else printLines([JSON.stringify({ type: 'lost', time: new Date().toISOString(), ...losses })]);
}
