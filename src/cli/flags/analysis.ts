/** `check`, `matrix` and `diff`, which analyse all policies at once. None needs root. */
import { type Command, Option } from 'commander';

import { CODES } from '../../analysis/lint/finding.js';
import type { CheckFlags } from '../commands/check.js';
import type { DiffFlags } from '../commands/diff.js';
import type { MatrixFlags } from '../commands/matrix.js';
import { addOptions, collect, examples, filesOption, listOption, outputOption } from './common.js';
import { verdictOptions } from './policy.js';

function reachabilityOptions(): Option[] {
  return [
    listOption('-n, --namespace <name>', 'only connections with an end there (repeatable)'),
    new Option('--icmp', 'also show where ICMP and other protocols without ports pass'),
  ];
}

export function addAnalysisCommands(program: Command): void {
  const command = (name: string, own: readonly Option[]): Command =>
    addOptions(program.command(name), [...own, ...verdictOptions()]);

  command('check', [
    filesOption(),
    new Option('--strict', 'end with status 1 if there is a warning'),
    listOption('--ignore <code>', `leave out one of ${CODES.join(', ')} (repeatable)`),
    listOption(
      '--dns-resolver <resolver>',
      "the agent's, for rules with domain names (repeatable)",
    ),
    outputOption(),
  ])
    .summary('validate policies, and find those that do not do what was meant')
    .description(
      'Validate every object, and look for policies that do not do what was meant. Errors end with status 2.',
    )
    .addHelpText(
      'after',
      examples('bitfence check -f examples/', 'helm template shop ./chart | bitfence check -f -'),
    )
    .action(async (flags: CheckFlags) => (await import('../commands/check.js')).check(flags));

  command('matrix', [
    filesOption(),
    ...reachabilityOptions(),
    new Option('--ruled', 'only connections that a rule allows'),
    outputOption('mermaid', 'dot', 'html'),
  ])
    .summary('show who can reach whom, on which ports')
    .description(
      'List every connection that is allowed between workloads, nodes and the outside, with the rule at each end.',
    )
    .addHelpText(
      'after',
      examples(
        'bitfence matrix -f examples/ -n shop',
        'bitfence matrix -f examples/ -o html > matrix.html',
      ),
    )
    .action(async (flags: MatrixFlags) => (await import('../commands/matrix.js')).matrix(flags));

  command('diff', [
    new Option(
      '-f, --filename <path>',
      'manifests that belong to both versions (repeatable)',
    ).argParser(collect),
    new Option('--apply', 'NEW is applied on top of OLD, as by kubectl, and does not replace it'),
    ...reachabilityOptions(),
    outputOption('markdown'),
  ])
    .summary('show the connections that a change opens and closes')
    .description(
      'Show the connections that are allowed in only one of two versions. Ends with status 1 if there are any.',
    )
    .argument('<old>', 'a file, a folder, - for stdin, or cluster: with or without a context')
    .argument('<new>', 'the new version, in the same forms')
    .addHelpText(
      'after',
      examples(
        'bitfence diff main/manifests/ branch/manifests/ -o markdown',
        'bitfence diff cluster: new-policy.yaml --apply',
      ),
    )
    .action(async (old: string, current: string, flags: DiffFlags) =>
      (await import('../commands/diff.js')).diff(old, current, flags),
    );
}
