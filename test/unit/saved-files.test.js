import t from 'tap';

import { opening, watched, yaml } from '../support/folder.js';

const TEXT = `# Zürich 🏔\n${yaml(opening('a', 1))}`;
const PLAIN = yaml(opening('a', 1));
const JSON_TEXT = JSON.stringify(opening('a', 1), null, 2);
const NEXT_LINE = TEXT.split('\n').length;
const utf16 = (text) => Buffer.from(text, 'utf16le');
const utf32 = (text) => Buffer.from(Uint32Array.from(text, (each) => each.codePointAt(0)).buffer);
const joined = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

for (const [what, content, name = 'a.yaml'] of [
  ['a byte-order mark and CRLF', `\ufeff${TEXT.replaceAll('\n', '\r\n')}`],
  ['CR alone', TEXT.replaceAll('\n', '\r')],
  ['JSON with a mark', `\ufeff${JSON_TEXT}`, 'a.json'],
  ...['\ufeff', ''].flatMap((mark) => [
    [`UTF-16LE with ${mark.length} marks`, utf16(mark + TEXT)],
    [`UTF-16BE with ${mark.length} marks`, utf16(mark + TEXT).swap16()],
    [`UTF-32LE with ${mark.length} marks`, utf32(mark + TEXT)],
    [`UTF-32BE with ${mark.length} marks`, utf32(mark + TEXT).swap32()],
  ]),
  ['a second mark from cat', `\ufeff${PLAIN}---\n\ufeff${PLAIN}\ufeff---\n`],
  ['a closing Ctrl-Z', `${TEXT}\x1a`],
  ['a closing NUL', `${TEXT}\0`],
  [
    'typography in an annotation',
    TEXT.replace('metadata:', 'metadata:\n  annotations:\n    note: “a”\u00a0'),
  ],
  [
    'anchors and merge keys',
    `${PLAIN.replace('metadata:', 'status: &m {name: a}\nmetadata:\n  <<: *m').replace('  name: a\n', '')}`,
  ],
]) {
  t.test(`${what} changes nothing`, async (t) => {
    t.same(await watched(t, { [name]: content }).reread(), [{ a: 1 }, 0]);
  });
}

for (const [what, content, message, name = 'a.yaml'] of [
  ['a code page', joined(TEXT, Buffer.from('# Zürich', 'latin1')), `:${NEXT_LINE}: is not UTF-8`],
  [
    'UTF-16 after UTF-8',
    joined(TEXT, utf16(`---\n${TEXT}`)),
    `:${NEXT_LINE}: changes from UTF-8 to UTF-16`,
  ],
  [
    'UTF-8 after UTF-16',
    joined(utf16(`\ufeff${TEXT}#`), `\n---\n${TEXT}`),
    'changes from UTF-16 to UTF-8',
  ],
  ['half a UTF-16 character', utf16(`\ufeff${TEXT}`).subarray(0, -1), 'damaged or cut short'],
  ['a zeroed end', TEXT + '\0'.repeat(99), `:${NEXT_LINE}: has a run of NUL bytes`],
  ['a tab', TEXT.replace('  name', '\tname'), ':5: is indented with a tab'],
  [
    'indentation from a web page',
    TEXT.replace('  name', '\u00a0 name'),
    ':5: has a non-breaking or invisible space (U+00A0)',
  ],
  ['such a space after a colon', TEXT.replace('kind: ', 'kind:\u00a0'), ':3: has a non-breaking'],
  [
    'curly quotes',
    TEXT.replace('NetworkPolicy', '“NetworkPolicy”'),
    ':3: has a curly quote (U+201C)',
  ],
  [
    'curly quotes in JSON',
    JSON_TEXT.replace('"kind"', '“kind”'),
    ':3: has a curly quote',
    'a.json',
  ],
  [
    'a merge conflict',
    `${TEXT}<<<<<<< HEAD\n=======\n>>>>>>> other\n`,
    `:${NEXT_LINE}: has an unresolved merge conflict`,
  ],
  ['a template that parses', TEXT.replace('name: a', 'name: {{ name }}'), ':6: is a template'],
  ['a code fence', `\`\`\`yaml\n${TEXT}\`\`\`\n`, ':1: has a Markdown code fence'],
  [
    'a misspelt List',
    yaml({ kind: 'Lsit', items: [opening('a', 1)] }),
    ':1: kind: expected List, found "Lsit"',
  ],
  ['a bare wildcard', `${TEXT}status: *.example.com`, 'put text that starts with "*" in quotes'],
  [
    'a key given twice in JSON',
    JSON_TEXT.replace('"name"', '"n\\u0061me": "\\\\",\n"name"'),
    ':7: metadata.name: is given twice',
    'a.json',
  ],
  ['half of JSON', JSON_TEXT.slice(0, 70), 'is the file cut short?', 'a.json'],
]) {
  t.test(`${what} is named`, async (t) => {
    const { reread, problems } = watched(t, { [name]: content });
    await reread();
    t.match(problems(), [message]);
  });
}

t.test("a Secret's text is in no message", async (t) => {
  const badValues = [
    '*hunter2',
    '"\\hunter2"',
    '|hunter2',
    '“hunter2”\n]hunter2',
    '!hunter2! a',
    '{{hunter2}}',
  ];
  const files = badValues.flatMap((badValue) => [
    `apiVersion: v1\nkind: Secret\nstringData:\n  a: ${badValue}\n`,
    `apiVersion: v1\nstringData:\n  a: ${badValue}\nkind: Secret\n`,
  ]);
  const { reread, problems } = watched(
    t,
    Object.fromEntries(files.map((text, n) => [`${n}.yaml`, text])),
  );
  t.same(await reread(), [{}, files.length]);
  t.notMatch(problems().join('\n'), 'hunter');
});
