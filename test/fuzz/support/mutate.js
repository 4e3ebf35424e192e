// Seeded mutation of valid samples, and the loop that checks each result with an oracle.
import { inspect } from 'node:util';

import { seeded } from '../../support/random.js';

export const SEED = Number(process.env.SEED || 1);
/** Each test makes its own number of cases in a run. */
export const RUNS = Number(process.env.RUNS || 10);

const EDGES = [0, 1, 0x1f, 0x20, 0x7f, 0x80, 0xfe, 0xff];

const splice = (bytes, at, length, put = []) =>
  Buffer.concat([bytes.subarray(0, at), Buffer.from(put), bytes.subarray(at + length)]);

/**
 * One change, or a few. `tokens` are pieces of the format that random bytes would seldom produce.
 */
export function mutate(random, sample, tokens) {
  let bytes = Buffer.from(sample);
  do {
    const at = random.below(bytes.length + 1);
    const span = 1 + random.below(random.pick([2, 8, 64]));
    const token = Buffer.from(random.pick(tokens));
    const from = random.below(bytes.length);
    bytes = random.pick([
      () => splice(bytes, at, 1, [bytes[at] ^ (1 << random.below(8))]),
      () => splice(bytes, at, 1, [bytes[at] + random.pick([-1, 1])]),
      () => splice(bytes, at, 1, [random() < 0.5 ? random.pick(EDGES) : random.below(256)]),
      () => splice(bytes, at, token.length, token),
      () => splice(bytes, at, 0, token),
      () => splice(bytes, at, span, token),
      () => splice(bytes, at, span),
      () => splice(bytes, at, 0, bytes.subarray(from, from + span)),
      () => bytes.subarray(0, Math.max(at, from)),
    ])();
  } while (random() < 0.45);
  return bytes;
}

/** The sample with a few of its bytes, or a token, repeated up to `size`. */
export function stretch(random, sample, tokens, size) {
  const bytes = Buffer.from(sample);
  const at = random.below(bytes.length);
  const unit = random() < 0.5 ? bytes.subarray(at, at + 1 + random.below(8)) : random.pick(tokens);
  return splice(bytes, random.pick([0, at, at]), 0, Buffer.alloc(size, Buffer.from(unit)));
}

const shown = (input) =>
  inspect(Buffer.isBuffer(input) ? input.toString('latin1') : input, {
    maxStringLength: 500,
    depth: 1,
  });

/**
 * `check` throws on a failure, and otherwise returns the input's outcome. Each of `outcomes` must
 * occur; if one does not, the cases no longer reach the code that they are meant to test.
 */
export async function fuzz(t, { cases, make, check, outcomes }) {
  const random = seeded(SEED);
  const counts = {};
  for (let count = 0; count < cases * RUNS; count++) {
    const input = make(random);
    try {
      for (const outcome of [await check(input)].flat())
        counts[outcome] = (counts[outcome] ?? 0) + 1;
    } catch (error) {
      t.fail(`SEED=${SEED}, case ${count}`, { fault: error.stack, input: shown(input) });
      return;
    }
  }
  t.comment(`${cases * RUNS} cases: ${JSON.stringify(counts)}`);
  for (const outcome of outcomes) t.ok(counts[outcome], `some are ${outcome}`);
}
