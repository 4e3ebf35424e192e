// How much happens in each round. Half of the work runs while agents are killed, and half against
// one long-lived agent.

/** At a scale of 1. */
const TOTALS = {
  podEvents: 100_000,
  policyEdits: 1000,
  listSwaps: 100,
  outages: 40,
  flaps: 200,
  floodPackets: 1_200_000,
};
const KILLS = 100;
const STEADY_ROUNDS = 20;
/** A SYN flood cannot be scaled down: it has to fill the table before its first rows expire. */
const ROUNDS_PER_SYN_FLOOD = 10;
/** Enough to cover each kind of outage, and each moment for a kill. */
const AT_LEAST = { work: 4, kills: 5 };

/** A round's kills: the running agent's, and then its successor's. */
const MOMENTS = [['running', 'start-up'], ['half-written', 'takeover'], ['unswept']];

function spread(rounds, scale) {
  return rounds.map((round, index) => {
    const shares = Object.entries(TOTALS).map(([name, total]) => {
      const half = Math.max(total * scale, AT_LEAST.work) / 2;
      const upTo = (count) => Math.ceil((half * count) / rounds.length);
      return [name, upTo(index + 1) - upTo(index)];
    });
    return { ...round, ...Object.fromEntries(shares) };
  });
}

export function planOf(scale) {
  const killRounds = [];
  for (let left = Math.max(Math.round(KILLS * scale), AT_LEAST.kills); left > 0;) {
    const kills = MOMENTS[killRounds.length % MOMENTS.length].slice(0, left);
    // In every other round, the next agent starts while the links are down.
    killRounds.push({ kills, staysDown: killRounds.length % 2 === 0 });
    left -= kills.length;
  }
  const length = Math.max(Math.round(STEADY_ROUNDS * scale), 2);
  const [warmUp, ...steady] = spread(Array(length).fill({ kills: [] }), scale);
  const plan = { killRounds: spread(killRounds, scale), warmUp, steady };
  [...plan.killRounds, warmUp, ...steady].forEach((round, index) => {
    round.hasSynFlood = index % ROUNDS_PER_SYN_FLOOD === 0;
  });
  return plan;
}
