/** A seeded source of numbers in [0, 1): the high bits of a linear congruential generator. */
export function seeded(seed) {
  let state = BigInt(seed);
  const random = () => {
    state = BigInt.asUintN(64, state * 6364136223846793005n + 1442695040888963407n);
    return Number(state >> 11n) / 2 ** 53;
  };
  random.below = (limit) => Math.floor(random() * limit);
  random.pick = (items) => items[random.below(items.length)];
  random.bits = (count) =>
    BigInt.asUintN(
      count,
      [0, 1, 2, 3].reduce((value) => (value << 32n) | BigInt(random.below(2 ** 32)), 0n),
    );
  return random;
}
