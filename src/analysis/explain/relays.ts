import type { Direction } from '../../model/kinds/network-policy.js';
import { podName } from '../../model/kinds/pod.js';
import type { Scope } from '../../policy/pod-sets.js';
import { podsSendingFrom } from '../../policy/source-ranges.js';
import type { Flow } from './flow-endpoints.js';

/** A pod whose rules apply to a flow too, if the node routes the flow through that pod. */
export interface Relay {
  readonly pod: string;
  readonly direction: Direction;
}

/** The pods that have an end of the flow in their source ranges. No object shows the routes. */
export function relaysOf(scope: Scope, { from, to }: Flow): Relay[] {
  return (
    [
      [from, 'egress'],
      [to, 'ingress'],
    ] as const
  ).flatMap(([{ address, pod }, direction]) =>
    address === undefined || pod
      ? []
      : podsSendingFrom(scope, address).map((relay) => ({ pod: podName(relay), direction })),
  );
}
