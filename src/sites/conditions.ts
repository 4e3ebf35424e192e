/** The conditions in the statuses of Peers, Exports and Imports. */
import type { Finding } from '../controller/conditions.js';
import type { Workload } from '../model/kinds/peer.js';
import { podName } from '../model/kinds/pod.js';
import { formatAddress } from '../net/address.js';

export type Connection = 'connecting' | 'reachable' | 'unreachable' | 'expired';

/** It holds unless there is a fault. */
export function checked(
  type: string,
  reason: string,
  fault: string | undefined,
  level: Finding['level'] = 'Error',
): Finding {
  return fault === undefined
    ? { type, level: 'Ready', reason: type, message: '' }
    : { type, level, reason, message: fault };
}

export function reachability(connection: Connection, cause = 'it has not answered'): Finding {
  switch (connection) {
    case 'reachable':
      return checked('Reachable', '', undefined);
    case 'connecting':
      return checked('Reachable', 'Connecting', cause, 'Processing');
    case 'unreachable':
      return checked('Reachable', 'Unreachable', `${cause}; its workloads stay for now`, 'Warning');
    case 'expired':
      return checked('Reachable', 'Expired', cause);
  }
}

export function rangeFinding(strays: readonly Workload[]): Finding {
  const [first] = strays;
  const example = first && `${podName(first)} at ${first.addresses.map(formatAddress).join(', ')}`;
  const fault =
    example &&
    `workloads outside its ranges, or at another's address, are refused: ${strays.length}, such as ${example}`;
  return checked('WithinRanges', 'OutsideRanges', fault, 'Warning');
}
