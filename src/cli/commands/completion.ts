/** Shell completion. The scripts ask the program itself, so they never go stale. */
import type { Command, Option } from 'commander';

/** Each script falls back to file names when there is no candidate. */
const SCRIPTS = {
  bash: `_bitfence() {
  local IFS=$'\\n'
  COMPREPLY=($("\${COMP_WORDS[0]}" complete-words -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null))
}
complete -o default -F _bitfence bitfence`,
  zsh: `#compdef bitfence
_bitfence() {
  local -a found
  found=(\${(f)"$("\${words[1]}" complete-words -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _bitfence ]]; then _bitfence; else compdef _bitfence bitfence; fi`,
  fish: `function __bitfence
  set -l words (commandline -opc)
  set -l last (commandline -ct)
  set -l found ($words[1] complete-words -- $words[2..] "$last" 2>/dev/null)
  if set -q found[1]
    printf '%s\\n' $found
  else
    __fish_complete_path "$last"
  end
end
complete -c bitfence -f -a '(__bitfence)'`,
};

export type Shell = keyof typeof SCRIPTS;

export function printScript(shell: Shell): void {
  console.log(SCRIPTS[shell]);
}

/** The last word is the one being typed. */
export function printCandidates(program: Command, words: readonly string[]): void {
  // Bash splits `--output=j` into three words, and `--output=` into two.
  const typed = words.at(-1) === '=' ? '' : (words.at(-1) ?? '');
  let command = program;
  let awaiting: Option | undefined;
  for (const word of words.slice(0, -1).filter((each) => each !== '=')) {
    const option = command.options.find(({ long, short }) => word === long || word === short);
    if (!awaiting) command = command.commands.find((each) => each.name() === word) ?? command;
    awaiting = !awaiting && option?.required ? option : undefined;
  }
  for (const candidate of awaiting ? (awaiting.argChoices ?? []) : candidatesOf(command, typed))
    if (candidate.startsWith(typed)) console.log(candidate);
}

function candidatesOf(command: Command, typed: string): string[] {
  const help = command.createHelp();
  if (!typed.startsWith('-')) {
    return [
      ...help.visibleCommands(command).map((each) => each.name()),
      ...command.registeredArguments.flatMap(({ argChoices }) => argChoices ?? []),
    ];
  }
  return help
    .visibleOptions(command)
    .flatMap(({ long = '', argChoices = [] }) =>
      typed.includes('=') ? argChoices.map((choice) => `${long}=${choice}`) : long,
    );
}
