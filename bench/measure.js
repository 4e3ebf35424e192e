export function quantile(values, fraction) {
  return values.toSorted((a, b) => a - b)[Math.round((values.length - 1) * fraction)];
}

export const median = (values) => quantile(values, 0.5);

/** Runs the contestants in turn, rotating their order each round. The first round is a warm-up. */
export async function interleave(rounds, contestants) {
  const entries = Object.entries(contestants);
  const samples = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = 0; round <= rounds; round++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const [name, measure] = entries[(round + turn) % entries.length];
      const sample = await measure();
      if (round > 0) samples[name].push(sample);
    }
  }
  return samples;
}

export function spread(values) {
  return { value: median(values), low: quantile(values, 0.25), high: quantile(values, 0.75) };
}

/** The median of each round's ratio, and its quartiles. */
export function ratio(numerators, denominators) {
  return spread(numerators.map((value, round) => value / denominators[round]));
}

export const ns = (samples) => `${median(samples).toFixed(0)} ns`;

export const perSecond = (rates) => Math.round(median(rates)).toLocaleString('en');
