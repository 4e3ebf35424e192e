// The fixtures were read from the notes map of the first release's agent. They never change.
import { readFileSync } from 'node:fs';

import t from 'tap';
import { parseAllDocuments } from 'yaml';

import {
  decodeRules,
  decodeStatus,
  encodeNote,
  encodeStatus,
} from '../../dist/dataplane/pins/note-format.js';
import { clusterOf, NODE, snapshotOf } from '../support/objects.js';

const read = (name) =>
  readFileSync(new URL(`../fixtures/released/notes/${name}`, import.meta.url), 'utf8');

const ruleNotes = JSON.parse(read('rules.json')).map((list) => JSON.stringify(list));
const status = JSON.parse(read('status.json'));

const cluster = clusterOf(parseAllDocuments(read('objects.yaml')).map((each) => each.toJS()));
const pod = [...cluster.podsOn(NODE)].find(({ name }) => name === 'web');
const lowered = ['ingress', 'egress'].map((direction) => snapshotOf(cluster).lower(pod, direction));

const encodeRules = (list) => encodeNote({ list, shared: { peers: new Map(), ports: new Map() } });

/** Without the fields that are undefined. */
const plain = (value) =>
  JSON.parse(JSON.stringify(value, (_, each) => (typeof each === 'bigint' ? `${each}n` : each)));

t.test('the same policies are stored as the same bytes as in the first release', async (t) => {
  t.strictSame(lowered.map(encodeRules), ruleNotes);
});

t.test('released rule notes are read as the rules that their policies lower to', async (t) => {
  t.strictSame(plain(ruleNotes.map((text) => decodeRules(text))), plain(lowered));
});

t.test('a released status note is read whole, and stored as the same bytes', async (t) => {
  const text = JSON.stringify(status);
  t.equal(encodeStatus(decodeStatus(text)), text);
});

t.test('a status note keeps a problem with an API object, and needs no geoblocking', async (t) => {
  const problems = [{ object: 'NetworkPolicy/shop/web', field: 'spec', message: 'is missing' }];
  const text = JSON.stringify({ ...status, geoblocking: null, problems });
  t.equal(encodeStatus(decodeStatus(text)), text);
});

t.test('a field that only the internal types have is not stored', async (t) => {
  const extended = (value) => {
    if (Array.isArray(value)) return value.map(extended);
    if (typeof value !== 'object' || value === null) return value;
    const fields = Object.entries(value).map(([key, each]) => [key, extended(each)]);
    return { ...Object.fromEntries(fields), internal: true };
  };
  t.strictSame(extended(lowered).map(encodeRules), ruleNotes);
  const text = JSON.stringify(status);
  t.equal(encodeStatus({ ...extended(decodeStatus(text)), site: status.site }), text);
});
