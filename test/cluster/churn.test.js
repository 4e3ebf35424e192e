import { readdirSync } from 'node:fs';

import { mapFill } from '../../dist/dataplane/bpf/load.js';
import { PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Churn } from './support/churn.js';

const churn = await Churn.start(t);
const TRAFFIC = ['conntrack', 'outbound', 'inbound'];

const usage = async () => ({
  descriptors: readdirSync(`/proc/${churn.agent.child.pid}/fd`).length,
  pins: readdirSync(PIN_DIR, { recursive: true }).sort(),
  rows: (await mapFill(churn.maps)).filter(({ name }) => !TRAFFIC.includes(name)),
});

await t.test('100,000 remote pods that come and go leave no descriptor, pin or row', async (t) => {
  const before = await usage();
  await churn.run(100_000);
  // Old rows are deleted shortly after their peers, and a scan of the interfaces holds descriptors
  // briefly.
  let after;
  await until('the agent is at rest', async () => {
    after = await usage();
    return (
      after.descriptors <= before.descriptors &&
      after.rows.every(({ rows }, index) => rows <= before.rows[index].rows)
    );
  });
  t.same([after.pins, after.rows], [before.pins, before.rows]);
  t.notMatch(churn.agent.log.join('\n'), /"level":"(warn|error)"/);
});
