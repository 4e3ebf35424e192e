import type { Action } from '../../model/kinds/ordered-policy.js';
import { counterOf } from '../../policy/compiler/rule-set.js';
import { labelKey } from '../../policy/rule-keys.js';
import { MAX_RULES, type RuleLabel, type RuleList, ruleName } from '../../policy/rules.js';
import type { ValueOf } from '../bpf/codec.js';
import type { Maps } from '../bpf/map.js';
import {
  dnsEvent,
  FIRST_DROP_REASON,
  hook,
  QUOTA_CONNTRACK,
  QUOTA_OUTBOUND,
  reason,
  REASONS_PER_HOOK,
} from '../layout.js';
import { type ListCache, readRules } from '../maps/notes.js';

export interface PacketCount {
  readonly hook: ValueOf<typeof hook>;
  readonly verdict: 'pass' | 'drop';
  readonly reason: ValueOf<typeof reason>;
  readonly packets: number;
  readonly bytes: number;
}

export interface RuleCount {
  readonly rule: string;
  readonly action: Action | `would_${Action}`;
  /** The flows that it matched, or the attempts that it denied. */
  readonly decisions: number;
}

const sum = (values: readonly bigint[]): number => Number(values.reduce((a, b) => a + b, 0n));

function entriesOf<Name extends string>(numbers: Readonly<Record<Name, number>>): [Name, number][] {
  return Object.entries(numbers) as [Name, number][];
}

type DnsEvent = ValueOf<typeof dnsEvent>;
type GrantLoss = Extract<DnsEvent, 'evicted' | 'no_room'>;

/** What became of the answers to pods with name rules, and of the grants that a rule needed. */
export async function dnsCounts(maps: Maps): Promise<{
  answers: Record<Exclude<DnsEvent, GrantLoss>, number>;
  lostGrants: Record<GrantLoss, number>;
}> {
  const perCpu = new Map(await maps.dnsCounters.entriesPerCpu());
  const { evicted, no_room, ...answers } = Object.fromEntries(
    entriesOf(dnsEvent.numbers).map(([name, index]) => [name, sum(perCpu.get(index) ?? [])]),
  ) as Record<DnsEvent, number>;
  return { answers, lostGrants: { evicted, no_room } };
}

/** The counts for every hook and reason, summed over CPUs. */
export async function packetCounts(maps: Maps): Promise<PacketCount[]> {
  const counters = new Map(await maps.counters.entriesPerCpu());
  return entriesOf(hook.numbers).flatMap(([hookName, hookNumber]) =>
    entriesOf(reason.numbers).map(([reasonName, reasonNumber]) => {
      const perCpu = counters.get(hookNumber * REASONS_PER_HOOK + reasonNumber) ?? [];
      return {
        hook: hookName,
        verdict: reasonNumber < FIRST_DROP_REASON ? 'pass' : 'drop',
        reason: reasonName,
        packets: sum(perCpu.map(({ packets }) => packets)),
        bytes: sum(perCpu.map(({ bytes }) => bytes)),
      };
    }),
  );
}

/** The rules of every rule set in the kernel, by its id. */
export async function ruleLists(maps: Maps): Promise<Map<number, RuleList>> {
  const lists = new Map<number, RuleList>();
  const shared: ListCache = new Map();
  for (const id of (await maps.ruleSets.keys()).sort((a, b) => a - b)) {
    const list = readRules(maps, id, shared);
    if (list) lists.set(id, list);
  }
  return lists;
}

export function actionOf({ action, audited }: RuleLabel): RuleCount['action'] {
  return audited ? `would_${action}` : action;
}

export async function ruleCounts(maps: Maps): Promise<RuleCount[]> {
  const counters = new Map(await maps.ruleCounters.entriesPerCpu());
  const lists = [...(await ruleLists(maps)).values()];
  // A copy of an earlier rule never decides, and is listed with no decisions. Nothing else
  // limits their number.
  const rules = lists.flatMap(({ rules, copies = [] }) =>
    [...rules, ...copies].slice(0, MAX_RULES),
  );
  return [...new Map(rules.map((rule) => [labelKey(rule), rule])).values()].map((rule) => ({
    rule: ruleName(rule),
    action: actionOf(rule),
    decisions: sum(counters.get(counterOf(rule)) ?? []),
  }));
}

/**
 * How many flows were opened beyond their pod's quota (see bpf/quota.h), or in `inbound`, which has
 * no quotas, while it was nearly full.
 */
export function overflowedFlows(maps: Maps): Record<'conntrack' | 'outbound' | 'inbound', number> {
  const overflowed = (row?: { overflowed: bigint }): number => Number(row?.overflowed ?? 0n);
  return {
    conntrack: overflowed(maps.quotaPools.get(QUOTA_CONNTRACK)),
    outbound: overflowed(maps.quotaPools.get(QUOTA_OUTBOUND)),
    inbound: overflowed(maps.inboundFill.get(0)),
  };
}
