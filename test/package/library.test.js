import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import * as library from 'bitfence';
import fc from 'fast-check';
import t from 'tap';
import { parseAllDocuments } from 'yaml';

import { app, node, pod, policy, tcp } from '../support/objects.js';
import { writeCountries } from '../support/ranges.js';
import { inCidr, podWith } from '../support/reference.js';
import { COUNTRIES, decide, SITE } from '../support/reference-tiers.js';
import { anyFlow, anyHistory } from '../support/scenarios.js';
import { PROJECT, run, scratch } from './support/scratch.js';

const { InputError, load } = library;
const EXAMPLES = join(PROJECT, 'examples');
const TEXTS = readdirSync(EXAMPLES).map((name) => readFileSync(join(EXAMPLES, name), 'utf8'));
const countries = writeCountries(join(scratch(t), 'countries.csv'), COUNTRIES);
const PAIR = [pod('shop/web', ['10.244.1.1']), pod('shop/db', ['10.244.1.2'])];
const WEB_TO_DB = { from: 'shop/web', to: 'shop/db', port: 80 };

function ask({ from, to, protocol = 'tcp', port }, flags) {
  const service = protocol === 'icmp' ? protocol : `${port}/${protocol}`;
  const query = ['--from', from, '--to', to, '--port', service, '-o', 'json'];
  const command = [join(PROJECT, 'bin/bitfence.js'), 'explain', '-f', EXAMPLES];
  return JSON.parse(run([...command, '--country-db', countries, ...flags, ...query]).stdout);
}

t.test('the library exports two names', async (t) => {
  t.strictSame(Object.keys(library), ['InputError', 'load']);
});

t.test("an explanation equals the command's, field for field", async (t) => {
  const connections = [
    { from: 'monitoring/prometheus', to: 'shop/db', port: 5432 },
    { from: 'shop/api', to: 'kube-system/dns', protocol: 'udp', port: 53 },
    { from: 'shop/web', to: 'shop/db', protocol: 'icmp' },
    { from: '192.0.2.9', to: 'shop/web', port: 443 },
    { from: '2001:db8::7', to: 'payments/gateway', port: 443 },
    { from: '198.51.100.7', to: 'node-2', port: 22 },
    { from: 'payments/checkout', to: 'payments/service/gateway', port: 443 },
  ];
  const options = { paths: [EXAMPLES], countryDb: [countries] };
  const plain = await load(options);
  for (const connection of connections)
    t.strictSame(plain.explain(connection), ask(connection, []));

  const varied = await load({ ...options, audit: true, otherProtocols: 'deny', site: SITE });
  const flags =
    '--audit --other-protocols deny --site-location eu-west --site-attribute provider=aws';
  t.strictSame(varied.explain(connections[2]), ask(connections[2], flags.split(' ')));
});

t.test('paths, text and objects give the same tables', async (t) => {
  const text = TEXTS.join('\n---\n');
  const objects = parseAllDocuments(text).flatMap((document) => document.toJS() ?? []);
  const compile = async (source) => {
    const policies = await load({ ...source, countryDb: [countries] });
    return ['node-1', 'node-2'].map(policies.compile);
  };
  const expected = await compile({ paths: [EXAMPLES] });
  const rows = expected.flatMap(({ ruleSets }) => ruleSets.flatMap((set) => set.countries));
  t.strictSame([...new Set(rows.map(({ country }) => country))], ['DE', 'FR']);
  t.strictSame(await compile({ text: `\ufeff${text}` }), expected);
  t.strictSame(await compile({ objects }), expected);
});

/** The lookups as docs/reference/library.md gives them, for rules that only allow. */
function lookUp({ ruleSets, peers }, assignment, peer, flow) {
  if (assignment === 'open') return true;
  const set = ruleSets.find(({ id }) => id === assignment);
  const protocol = flow.protocol.toLowerCase();
  const peerClass = peers.find(({ address }) =>
    inCidr(peer, `${address}/${peer.includes(':') ? 128 : 32}`),
  )?.class;
  const bits = (row) => BigInt(row?.bitmap ?? 0);
  const [cidr] = set.cidrs
    .filter((row) => inCidr(peer, row.cidr))
    .sort((a, b) => b.cidr.split('/')[1] - a.cidr.split('/')[1]);
  const [port] = set.ports
    .filter((row) => row.protocol === protocol && row.first <= flow.port && flow.port <= row.last)
    .sort((a, b) => a.last - a.first - (b.last - b.first));
  const named = set.namedPorts.find(
    (row) => row.class === peerClass && row.protocol === protocol && row.port === flow.port,
  );
  const ofClass = set.classes.find((row) => row.class === peerClass);
  const matched =
    (BigInt(set.anyPeer) | bits(ofClass) | bits(cidr)) &
    (BigInt(set.anyPort) | bits(port) | bits(named));
  return matched !== 0n || set.isolatedBy.length === 0;
}

t.test('on random clusters, lookups in the tables agree with the reference', async (t) => {
  const flows = fc.sample(anyFlow, { seed: 1, numRuns: 300 });
  const seen = new Set();
  for (const history of fc.sample(anyHistory, { seed: 1, numRuns: 40 })) {
    const objects = [node(1), ...history.at(-1)];
    const compiled = (await load({ objects })).compile('node-1');
    for (const flow of flows) {
      for (const [type, own, peer] of [
        ['Egress', flow.from, flow.to],
        ['Ingress', flow.to, flow.from],
      ]) {
        const { metadata, spec } = podWith(objects, own) ?? {};
        if (spec?.nodeName !== 'node-1') continue;
        const name = `${metadata.namespace}/${metadata.name}`;
        const endpoint = compiled.endpoints.find((each) => each.pod === name);
        const allowed = lookUp(compiled, endpoint[type.toLowerCase()], peer, flow);
        assert.equal(allowed, decide(objects, type, flow).allowed, JSON.stringify({ type, flow }));
        seen.add(`${type} ${allowed}`);
      }
    }
  }
  t.equal(seen.size, 4, 'both verdicts were met in both directions');
});

t.test('too many rules are reported as a problem, and are not truncated', async (t) => {
  const ingress = Array.from({ length: 1025 }, (_, n) => ({ ports: [tcp(n + 1)] }));
  const policies = await load({ objects: [...PAIR, policy('shop/db', { ...app('db'), ingress })] });
  const { problems, ruleSets } = policies.compile('node-1');
  t.match(problems, [{ message: /ingress of shop\/db .*1025 rules are more than the limit/ }]);
  t.strictSame(
    ruleSets.flatMap(({ rules }) => rules),
    [],
  );
});

t.test('objects are copied, may repeat, and may be those of the Kubernetes client', async (t) => {
  const rule = { _from: [app('api')] };
  const closed = policy('shop/db', { ...app('db'), ingress: [rule] });
  const policies = await load({ objects: [...PAIR, closed, closed] });
  rule._from = [app('web')];
  const { verdict, steps } = policies.explain(WEB_TO_DB);
  t.equal(verdict, 'deny');
  t.match(steps[1].misses, [{ file: /^objects\[[23]\]$/, line: undefined }]);
  steps[1].isolatedBy.length = 0;
  t.equal(policies.explain(WEB_TO_DB).verdict, 'deny', 'nor does a result share anything');
});

t.test('a workload stands for its pods, as in the commands', async (t) => {
  const deployment = (name) => ({
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name },
    spec: { template: { metadata: { labels: { app: name } }, spec: { containers: [{ name }] } } },
  });
  const ingress = [{ from: [{ ipBlock: { cidr: '10.1.0.0/16' } }] }];
  const objects = [
    deployment('web'),
    deployment('db'),
    policy('shop/db', { ...app('db'), ingress }),
  ];
  const verdictIn = async (cidr) =>
    (await load({ objects, defaultNamespace: 'shop', podCidrs: [cidr] })).explain(WEB_TO_DB)
      .verdict;
  t.equal(await verdictIn('10.1.2.0/24'), 'allow');
  t.equal(await verdictIn('10.2.0.0/16'), 'deny');
  await t.rejects(verdictIn('10/8'), /podCidrs: expected a list of CIDRs/);
});

t.test('warnings are returned', async (t) => {
  const { warnings } = await load({ objects: [...PAIR, policy('shpo/db', app('db'))] });
  t.match(warnings, [{ message: /shpo\/db is in a namespace that no Namespace or Pod mentions/ }]);
});

t.test('bad input is an InputError that says where', async (t) => {
  const bad = policy('shop/db', {
    ...app('db'),
    ingress: [{ from: [{ ipBlock: { cidr: '10/8' } }] }],
  });
  const field = 'spec.ingress[0].from[0].ipBlock.cidr';
  const loop = { kind: 'Pod' };
  loop.spec = loop;
  for (const [options, problem] of [
    [{ objects: [...PAIR, bad] }, { file: 'objects[2]', line: undefined, field }],
    [{ text: `\n\n${JSON.stringify(bad)}` }, { file: 'text', line: 3, field }],
    [{ objects: [loop] }, { file: 'objects[0]', message: /is not JSON/ }],
    [{ paths: ['absent.yaml'] }, { file: 'absent.yaml', message: /cannot be read/ }],
    [{ text: '' }, { message: /there is no workload, Node or policy/ }],
    [{ path: ['a'] }, { field: 'path', message: /did you mean paths/ }],
    [{ paths: 'a' }, { field: 'paths', message: /expected a list/ }],
    [{ objects: PAIR, site: { location: 'eu' } }, { field: 'site' }],
    [{}, { message: /give paths, text or objects/ }],
    ['policy.yaml', { message: /expected options/ }],
  ]) {
    const error = await load(options).catch((error) => error);
    t.type(error, InputError);
    t.match(error.problems, [problem], error.message);
  }

  const { explain, compile } = await load({ objects: [node(1), ...PAIR] });
  const refusal = (message) => ({ name: 'InputError', message });
  t.throws(() => explain({ ...WEB_TO_DB, port: 65536 }), refusal(/^port: expected a number/));
  t.throws(() => explain({ ...WEB_TO_DB, protocol: 'gre' }), refusal(/^protocol: expected/));
  t.throws(() => explain({ ...WEB_TO_DB, to: 'shop/cache' }), refusal(/shop\/cache/));
  t.throws(() => explain(), refusal(/expected an object with from, to/));
  t.throws(() => compile('node1'), refusal(/did you mean node-1/));
});
