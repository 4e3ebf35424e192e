import { closeSync, openSync, renameSync, rmSync, writeSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { opening, watched, yaml } from '../support/folder.js';

const FIRST = yaml(opening('a', 1));
const WHOLE = `${FIRST}---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: b
spec:
  podSelector: {}
  ingress:
    - from:
        - ipBlock:
            cidr: 10.0.0.0/16
            except:
              - 10.0.1.0/24
              - 10.0.2.0/24
      ports:
        - port: 8080
        - port: 8443
    - ports:
        - port: 53
`;
const upTo = (mark, text = WHOLE) => text.slice(0, text.lastIndexOf('\n', text.indexOf(mark)) + 1);

async function started(t, text = WHOLE) {
  const folder = watched(t, { 'a.yaml': text });
  await folder.reread();
  t.same(folder.problems(), []);
  return folder;
}

t.test(
  'no truncation, at any byte, silently changes a policy or lets one allow more',
  async (t) => {
    const { store, write, reread, problems, warnings } = await started(t);
    const rules = () => store.cluster.find('NetworkPolicy', 'b', 'default')?.rules.ingress;
    const whole = rules();
    const outcomes = new Set();
    for (let length = 0; length < WHOLE.length - 1; length++) {
      write('a.yaml', WHOLE.slice(0, length));
      await reread();
      if ([...problems(), ...warnings()].length === 0) t.fail(`silent at ${length}`);
      if (problems().length > 0) t.same(rules(), whole);
      else if (rules()?.length > 0) t.same(rules()[0].peers, whole[0].peers);
      outcomes.add(String(rules()?.map(({ ports }) => ports.map(({ first }) => first).join('+'))));
      write('a.yaml', WHOLE);
      await reread();
    }
    t.same([...outcomes].sort(), ['', '8080', '8080+8443', '8080+8443,53', 'undefined']);
  },
);

t.test('a new text that stops within a line gets a warning', async (t) => {
  const { write, reread, warnings } = await started(t);
  write('a.yaml', `# New.\n${WHOLE.slice(0, WHOLE.indexOf('8080') + 2)}`);
  t.same(await reread(), [{ a: 1, b: 80 }, 0]);
  t.match(warnings(), [/last line has no end: was it cut short/]);
});

t.test('deleting the last document applies, and is named', async (t) => {
  const { write, reread, warnings } = await started(t);
  write('a.yaml', FIRST);
  t.same(await reread(), [{ a: 1 }, 0]);
  t.match(warnings(), [
    /NetworkPolicy default\/b was removed, and is no longer enforced; if the file was cut short/,
  ]);
});

t.test('every removal is named, and a move is not a removal', async (t) => {
  const { folder, write, reread, warnings } = await started(t);
  renameSync(join(folder, 'a.yaml'), join(folder, 'b.yaml'));
  await reread();
  t.same(warnings(), []);
  rmSync(join(folder, 'b.yaml'));
  write('c.yaml', FIRST);
  await reread();
  t.same(warnings(), ['b.yaml: NetworkPolicy default/b was removed, and is no longer enforced']);
});

t.test(
  'a shortened file that widens a policy applies once it is shown to be intended',
  async (t) => {
    const { folder, write, reread, problems, warnings } = await started(t);
    const open = WHOLE.slice(0, WHOLE.indexOf('      ports:\n        - port: 8080'));
    write('a.yaml', open);
    t.same(await reread(), [{ a: 1, b: 8080 }, 1]);
    t.match(problems(), [/looks cut short, and NetworkPolicy default\/b could allow more/]);
    write('a.yaml', `${open}# Any port.\n`);
    t.same(await reread(), [{ a: 1, b: undefined }, 0], 'by a comment');

    write('a.yaml', WHOLE);
    await reread();
    write('.new', open);
    renameSync(join(folder, '.new'), join(folder, 'a.yaml'));
    t.same(await reread(), [{ a: 1, b: undefined }, 0], 'by a rename');
    t.match(warnings(), [/default\/b has lost its last lines/]);
  },
);

t.test('an ordered policy may lose its last rule, but not part of one', async (t) => {
  const text = `apiVersion: bitfence.dev/v1alpha1
kind: AccessPolicy
metadata: {name: p}
spec:
  priority: 1
  subject: {workloads: {}}
  ingress:
    rules:
      - action: Allow
        ports: [{port: 80}]
      - action: Log
`;
  const { write, reread, problems, warnings } = await started(t, text);
  write('a.yaml', upTo('action: Log', text));
  await reread();
  t.match([problems().length, warnings()], [0, [/AccessPolicy p has lost its last lines/]]);
  write('a.yaml', upTo('ports', text));
  await reread();
  t.match(problems(), [/^a.yaml:9: looks cut short/]);
});

t.test(
  'a file that is still being written waits for its writer',
  { skip: process.platform !== 'linux' },
  async (t) => {
    const { folder, ports, reread, problems, until } = await started(t);
    const descriptor = openSync(join(folder, 'a.yaml'), 'w');
    writeSync(descriptor, yaml(opening('a', 2)));
    t.same(await reread(), [{ a: 1, b: 8080 }, 1]);
    t.match(problems(), [`is still being written by process ${process.pid}`]);
    closeSync(descriptor);
    await until(() => problems().length === 0);
    t.same(ports(), { a: 2 });
  },
);
