/** The conditions in the statuses of Peers, Exports and Imports. */
import type { StatusCondition } from '../controller/conditions.js';
import type { Workload } from '../model/kinds/peer.js';
import { podName } from '../model/kinds/pod.js';
import { formatAddress } from '../net/address.js';

export type PeerState = 'connecting' | 'reachable' | 'unreachable' | 'expired';

/** The condition is True unless there is an error. */
export function conditionOf(
  type: string,
  reason: string,
  error: string | undefined,
  level: StatusCondition['level'] = 'Error',
): StatusCondition {
  return error === undefined
    ? { type, level: 'Ready', reason: type, message: '' }
    : { type, level, reason, message: error };
}

export function reachability(
  connection: PeerState,
  cause = 'it has not answered',
): StatusCondition {
  const type = 'Reachable';
  switch (connection) {
    case 'reachable':
      return conditionOf(type, '', undefined);
    case 'connecting':
      return conditionOf(type, 'Connecting', cause, 'Processing');
    case 'unreachable':
      return conditionOf(type, 'Unreachable', `${cause}; its workloads stay for now`, 'Warning');
    case 'expired':
      return conditionOf(type, 'Expired', cause);
  }
}

export function rangeCondition(rejected: readonly Workload[]): StatusCondition {
  const [first] = rejected;
  const example = first && `${podName(first)} at ${first.addresses.map(formatAddress).join(', ')}`;
  const error =
    example &&
    `workloads outside its ranges, or at another's address, are refused: ${rejected.length}, such as ${example}`;
  return conditionOf('WithinRanges', 'OutsideRanges', error, 'Warning');
}
