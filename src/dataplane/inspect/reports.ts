/** Decodes the rows of bpf/reports.h, and resolves their addresses and rules to names. */
import type { Direction } from '../../model/kinds/network-policy.js';
import { type Address, formatAddress } from '../../net/address.js';
import { isPortProtocol, protocolName } from '../../net/protocol.js';
import { type RuleList, ruleName } from '../../policy/rules.js';
import type { KeyOf, Maps } from '../bpf/map.js';
import { type ListCache, readRules } from '../maps/notes.js';
import { endpointOf, grantsAt, lookedUp } from './grants.js';

export interface Report {
  readonly kind: KeyOf<'reports'>['kind'];
  readonly direction: Direction;
  readonly from: string;
  readonly fromPod?: string;
  readonly to: string;
  readonly toPod?: string;
  /** The name under which the sender looked up `to`, if it has rules with names. */
  readonly toName?: string;
  readonly protocol: string;
  readonly port?: number;
  /** The rule, or the NetworkPolicies that isolate the pod. Unset if the rule set is gone. */
  readonly by?: string;
  readonly times: number;
}

export function decodeReports(maps: Maps, rows: readonly [KeyOf<'reports'>, bigint][]): Report[] {
  const ids = new Set(rows.map(([{ ruleSet }]) => ruleSet));
  const shared: ListCache = new Map();
  const lists = new Map([...ids].map((id) => [id, readRules(maps, id, shared)]));
  const podAt = (address: Address): string | undefined => maps.peers.get(address)?.pod;
  return rows.map(([{ kind, direction, subject, peer, ...key }, times]) => {
    const [from, to] = direction === 'ingress' ? [peer, subject] : [subject, peer];
    const protocol = protocolName(key.protocol);
    const grants = direction === 'egress' ? grantsAt(maps, endpointOf(maps, from), to) : [];
    return {
      kind,
      direction,
      from: formatAddress(from),
      fromPod: podAt(from),
      to: formatAddress(to),
      toPod: podAt(to),
      toName: lookedUp(grants, process.hrtime.bigint()).name ?? undefined,
      protocol,
      port: isPortProtocol(protocol) ? key.port : undefined,
      by: causeOf(lists.get(key.ruleSet), key.rule),
      times: Number(times),
    };
  });
}

function causeOf(list: RuleList | undefined, index: number): string | undefined {
  const rule = list?.rules[index];
  return rule ? ruleName(rule) : list && [...list.isolatedBy, ...list.auditedBy].join(', ');
}
