/** The agent's side of bpf/epoch.h. */
import type { ValueOf } from '../bpf/codec.js';
import type { versioned } from '../layout.js';

export type Versioned = ValueOf<typeof versioned>;

function indexInForce({ versions: [first, second] }: Versioned, epoch: number): number {
  if (!first || !second) throw new RangeError('a versioned value has two versions');
  return first.since <= epoch && (second.since > epoch || first.since >= second.since) ? 0 : 1;
}

export function inForce(value: Versioned, epoch: number): number {
  return value.versions[indexInForce(value, epoch)]?.id ?? 0;
}

/** A value that is `id` in every epoch. */
export function always(id: number): Versioned {
  return {
    versions: [
      { since: 0, id },
      { since: 0, id },
    ],
  };
}

/** A value that is unchanged in this epoch, and `id` from the next. */
export function fromNextEpoch(value: Versioned, epoch: number, id: number): Versioned {
  if (inForce(value, epoch) === id && inForce(value, epoch + 1) === id) return value;
  return {
    versions: value.versions.with(1 - indexInForce(value, epoch), { since: epoch + 1, id }),
  };
}
