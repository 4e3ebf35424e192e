/** Interprets a conntrack entry as bpf/conntrack.h does. */
import { hasHandshake, PORT_PROTOCOLS } from '../../net/protocol.js';
import type { RowOf } from '../bpf/map.js';
import { TIMEOUT_CLOSED, TIMEOUT_ESTABLISHED, TIMEOUT_TRANSIENT } from '../layout.js';

type Flow = RowOf<'conntrack'>;

export interface FlowState {
  readonly state: 'unanswered' | 'established' | 'closing' | 'closed' | 'reset' | 'revoked';
  readonly idleSeconds: number;
}

/** Undefined for a flow that has timed out, whose entry stays until the next GC run. */
export function flowState(flow: Flow, protocol: number, now: bigint): FlowState | undefined {
  const state = stateOf(flow);
  const idleSeconds = Math.max(Number(BigInt.asIntN(64, now - flow.seenAt) / 1_000_000_000n), 0);
  if (idleSeconds >= timeoutOf(state, protocol)) return undefined;
  return { state: flow.deniedIn > flow.allowedIn ? 'revoked' : state, idleSeconds };
}

function timeoutOf(state: FlowState['state'], protocol: number): number {
  const isTcp = protocol === PORT_PROTOCOLS.tcp;
  if (isTcp && (state === 'closed' || state === 'reset')) return TIMEOUT_CLOSED;
  const isLasting = hasHandshake(protocol) && (state === 'established' || state === 'closing');
  return isLasting ? TIMEOUT_ESTABLISHED : TIMEOUT_TRANSIENT;
}

function stateOf({ reset, answered, openerFinished, answererFinished }: Flow): FlowState['state'] {
  if (reset) return 'reset';
  if (!answered) return 'unanswered';
  if (openerFinished && answererFinished) return 'closed';
  return openerFinished || answererFinished ? 'closing' : 'established';
}
