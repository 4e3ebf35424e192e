import { explain, type Step } from '../../analysis/explain/explain.js';
import { addon } from '../../dataplane/bpf/addon.js';
import { checkPrivileges } from '../../dataplane/host/checks.js';
import { isolate } from '../../demo/isolate.js';
import { EXAMPLES, runScenario } from '../../demo/scenario.js';
import { checkPrograms, ownCommand, pathToType } from '../../demo/shell.js';
import { UserError } from '../../errors/problem.js';
import type { OutputOptions } from '../flags/common.js';
import { loadSnapshot } from '../load.js';
import { describePort, describeStep } from '../output/explain-text.js';
import { print, table } from '../output/print.js';

/** The step that denied, or else the last step at which a rule matched. */
function decidingStep(steps: readonly Step[]): Step | undefined {
  return (
    steps.find(({ verdict }) => verdict === 'deny') ??
    steps.findLast(({ rule }) => rule) ??
    steps.at(-1)
  );
}

export async function demo(options: OutputOptions): Promise<void> {
  checkPrivileges();
  addon();
  checkPrograms();
  await isolate();
  console.error(
    'Building a node, its pods and an outside world in private namespaces, from examples/ ...\n',
  );
  const snapshot = await loadSnapshot({ filename: [EXAMPLES], otherProtocols: 'allow' });

  const trials = await runScenario(
    snapshot.cluster,
    (flow) => explain(snapshot, flow).verdict === 'allow',
  );
  const connections = trials.map(({ flow, outcome }) => {
    const { verdict, steps } = explain(snapshot, flow);
    const step = decidingStep(steps);
    return {
      from: flow.from.name,
      to: flow.to.name,
      port: describePort(flow),
      outcome,
      expected: verdict === 'allow' ? 'pass' : 'drop',
      why: step ? `${step.stage}: ${describeStep(step)}` : '',
    };
  });
  const count = (outcome: string): number =>
    connections.filter((tried) => tried.outcome === outcome).length;

  print(options, { connections }, () => [
    ...table([
      ['FROM', 'TO', 'PORT', 'PACKETS', 'WHY'],
      ...connections.map(({ from, to, port, outcome, why }) => [from, to, port, outcome, why]),
    ]),
    '',
    `Of these real connections the kernel passed ${count('pass')} and dropped ${count('drop')}. Nothing is left behind.`,
    `Ask about any other:  ${ownCommand()} explain -f ${pathToType(EXAMPLES)} --from shop/web --to shop/db --port 5432`,
  ]);
  if (connections.some(({ outcome, expected }) => outcome !== expected)) {
    throw new UserError('some packets did not do what the policy says: run "bitfence doctor"');
  }
}
