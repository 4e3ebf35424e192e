// The commands on a page of the manual.

/**
 * Those of its `sh` blocks, and of its `console` blocks with what each is shown to print. A `yaml`
 * block whose first line is a comment with a file's name is returned as that `file` and its `text`.
 */
export function commandsIn(page) {
  return [...page.matchAll(/^```(sh|console|yaml)\n(.*?)^```/gms)].flatMap(([, kind, block]) => {
    if (kind === 'yaml') {
      const [, file] = /^# ([\w-]+\.yaml)\n/.exec(block) ?? [];
      return file ? [{ file, text: block }] : [];
    }
    const text = block.replace(/\\\n */g, '').replace(/(?<!^\|.*)\|\n +/gm, '| ');
    if (kind === 'sh')
      return text
        .split('\n')
        .filter(Boolean)
        .map((command) => ({ command }));
    return [...text.matchAll(/^\$ (.*)\n((?:(?!\$ ).*\n)*)/gm)].map(([, command, shown]) => ({
      command,
      shown,
    }));
  });
}

/**
 * For output with single spaces. A line of … stands for any lines, and an age for any age. So does
 * each of `varying`, a list of expressions, stand for any other text that it matches.
 */
export function patternOf(shown, varying = []) {
  const any = [/(?<= )\d+[smh](?= )/, ...varying];
  const source = shown
    .replace(/ +/g, ' ')
    .split(new RegExp(`(${any.map(({ source }) => source).join('|')})`))
    .map((part, index) =>
      index % 2 === 0
        ? part.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')
        : `(?:${varying.find((each) => each.test(part))?.source ?? '\\w+'})`,
    )
    .join('')
    .replace(/^ ?…\n/gm, '(?:.*\n)*?');
  return new RegExp(`^${source}$`);
}
