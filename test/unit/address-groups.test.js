// Loading AddressGroups: formats, limits, failures, the cache, and the commands that need no node.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { GroupFiles } from '../../dist/geo/groups/files.js';
import { GroupLoader } from '../../dist/geo/groups/loader.js';
import { readGroup } from '../../dist/geo/groups/read.js';
import { load } from '../../dist/library/index.js';
import { addressGroup as groupSchema } from '../../dist/model/kinds/address-group.js';
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { PrefixSet } from '../../dist/net/prefix-set.js';
import { addressGroup, API_SERVER, groups, listed, scattered } from '../support/address-groups.js';
import { bitfence, until } from '../support/agent.js';
import { ask, rowsOf, saved } from '../support/command.js';
import { ListServer } from '../support/list-server.js';
import { accessPolicy, addressesOf, node, pod, put, workload } from '../support/objects.js';

const AWS = {
  syncToken: '1',
  prefixes: [
    { ip_prefix: '192.0.2.0/25', region: 'eu-west-1', service: 'S3' },
    { ip_prefix: '192.0.2.128/25', region: 'us-east-1', service: 'S3' },
    { ip_prefix: '198.51.100.0/24', region: 'eu-west-1', service: 'EC2' },
  ],
  ipv6_prefixes: [{ ipv6_prefix: '2001:db8::/48', region: 'eu-west-1', service: 'S3' }],
};
const GOOGLE = {
  syncToken: '1',
  prefixes: [
    { ipv4Prefix: '192.0.2.0/24', service: 'Google Cloud', scope: 'asia-east1' },
    { ipv6Prefix: '2001:db8::/44', service: 'Google Cloud', scope: 'us-central1' },
  ],
};
const GITHUB = {
  verifiable_password_authentication: false,
  ssh_key_fingerprints: { SHA256_RSA: 'abc' },
  ssh_keys: ['ssh-ed25519 AAAA'],
  hooks: ['192.0.2.0/24', '2001:db8::/32'],
  actions: ['198.51.100.0/24'],
  domains: { website: ['*.example.com'] },
};

function read(list, filter = {}) {
  const content = typeof list === 'string' ? list : JSON.stringify(list, null, 1);
  const { set, message, line } = readGroup({ content, filter });
  return set ? String(new PrefixSet(set)).trim().split('\n') : [line, message];
}

t.test('the ranges that clouds publish, whole or in part', async (t) => {
  t.same(read(AWS), ['192.0.2.0/24', '198.51.100.0/24', '2001:db8::/48']);
  t.same(read(AWS, { services: ['s3'], regions: ['eu-west-1'] }), [
    '192.0.2.0/25',
    '2001:db8::/48',
  ]);
  t.same(read(GOOGLE), ['192.0.2.0/24', '2001:db8::/44']);
  t.same(read(GOOGLE, { regions: ['us-central1'] }), ['2001:db8::/44']);
  t.same(read(GITHUB), ['192.0.2.0/24', '198.51.100.0/24', '2001:db8::/32']);
  t.same(read(GITHUB, { services: ['hooks'] }), ['192.0.2.0/24', '2001:db8::/32']);

  t.match(
    read(GITHUB, { services: ['hook', 'actions'] })[1],
    /no "hook" among its services; did you mean hooks/,
  );
  t.match(read(AWS, { services: ['EC2'], regions: ['us-east-1'] })[1], /none of these services/);
  t.match(read('192.0.2.0/24', { regions: ['eu'] })[1], /no "eu" among its regions/);
  t.match(read({ ...GITHUB, actions: ['198.51.100.0/24', '1.2.3'] }), [15, /"1.2.3" is not/]);
  t.match(read({ prefixes: [{ scope: 'global' }] })[1], /is not an address/);
});

t.test('entries are kept as they are written, up to the limit', async (t) => {
  t.same(read('10.0.0.0/8\n2002::/16'), ['10.0.0.0/8', '2002::/16']);
  t.same(read('::fffe:ffff:ffff-::1:0:0:0'), ['::fffe:ffff:ffff/128', '::1:0:0:0/128']);
  t.equal(read(scattered(50_000).join('\n')).length, 50_000);
  t.match(read(scattered(50_001).join('\n'))[1], /more than 50000 prefixes/);
});

/** A daemon's loader, on objects that the test can replace. */
async function started(t, folder, objects, namespaces = []) {
  const [store, stop] = [new ManifestStore(), new AbortController()];
  t.teardown(() => stop.abort());
  const { cluster } = store;
  const files = new GroupFiles(folder, ['manifests']);
  const loader = new GroupLoader({ cluster, namespaces, files, warn: t.fail }, stop.signal);
  const state = () => {
    loader.apply();
    const { loaded, failure } = cluster.find('AddressGroup', 'group');
    return { list: loaded && String(loaded.prefixes).trim(), failure };
  };
  const apply = async (next) => {
    put(store, next);
    await loader.start(60_000);
    return next.length > 0 && state();
  };
  await apply(objects);
  const isSaved = async () => String((await files.read('group'))?.prefixes).trim() === state().list;
  const end = () => until('the list is saved', isSaved).then(() => stop.abort());
  return { state, apply, end };
}

t.test('a ConfigMap keeps its last good version', async (t) => {
  const folder = t.testdir();
  const [group, configMap] = listed('group', ['192.0.2.1']);
  const { state, apply } = await started(t, folder, [group, configMap], ['kube-system']);
  const list = '192.0.2.1/32';
  t.same(state(), { list, failure: undefined });
  for (const [objects, failure] of [
    [listed('group', ['192.0.2.2', 'typo']), /data.list: list line 2: "typo" is not .* stays$/],
    [[group], /ConfigMap kube-system\/group does not exist/],
    [[group, { ...configMap, data: { other: '' } }], /has no key "list"/],
    [[group, { ...configMap, data: { list: ['192.0.2.2'] } }], /needs text/],
    [listed('group', ['0.0.0.0/0'], 'tenant'), /is not in a namespace for lists: kube-system/],
  ])
    t.match(await apply(objects), { list, failure });
  const binary = { ...configMap, data: undefined, binaryData: { list: btoa('192.0.2.3') } };
  t.same(await apply([group, binary]), { list: '192.0.2.3/32', failure: undefined });
  t.same(await apply(listed('group', [])), { list: '', failure: undefined });
  await apply([]);
  await until('the cache file is removed', () => readdirSync(folder).length === 0);
});

t.test('a feed is refreshed, checked and cached', async (t) => {
  const [folder, server] = [t.testdir(), await ListServer.start(t)];
  const publish = (entries) => server.publish('/feed', entries.join('\n'));
  const url = publish(['192.0.2.1']);
  const feed = (refreshInSeconds, more) =>
    addressGroup('group', { feed: { url, refreshInSeconds }, ...more });
  const first = await started(t, folder, [feed(1)]);
  t.equal(first.state().list, '192.0.2.1/32');
  publish(scattered(20));
  await until('it is refreshed', () => first.state().list.startsWith('100.'));
  const { list } = first.state();
  await first.end();

  const before = server.requests.length;
  const second = await started(t, folder, [feed(3600)]);
  t.same(
    [second.state().list, server.requests.length],
    [list, before],
    'a restart downloads nothing',
  );
  await second.apply([feed(1)]);
  await until('the stored ETag is used', () =>
    server.statuses('/feed').slice(before).includes(304),
  );
  const failing = async (pattern) => {
    await until(String(pattern), () => pattern.test(second.state().failure));
    t.equal(second.state().list, list, String(pattern));
  };
  publish(scattered(50_001));
  await failing(/more than 50000 prefixes/);
  publish(['192.0.2.2']);
  await failing(/has 1 entries, and had 20; if that is meant, annotate the AddressGroup/);
  const [, hash] = /accept-list=(\w+)/.exec(second.state().failure);
  const metadata = { name: 'group', annotations: { 'bitfence.dev/accept-list': hash } };
  t.same(await second.apply([{ ...feed(1), metadata }]), {
    list: '192.0.2.2/32',
    failure: undefined,
  });
  await second.end();

  server.stop();
  const third = await started(t, folder, [feed(1, { services: ['S3'] })]);
  t.match(third.state(), { list: '192.0.2.2/32', failure: /the last good version stays/ });
  await third.end();
  writeFileSync(join(folder, readdirSync(folder)[0]), '{"format":2}');
  t.match((await started(t, folder, [feed(1)])).state(), { list: undefined, failure: /\/feed: / });
});

t.test('a list in format 1 opens whole, from the cache and from a status', async (t) => {
  const folder = join(import.meta.dirname, '../fixtures/released/groups');
  const list = JSON.parse(readFileSync(join(folder, readdirSync(folder)[0]), 'utf8'));
  const group = { ...listed('partners', [])[0], status: { list } };
  for (const { prefixes, ...facts } of [
    await new GroupFiles(folder, ['/etc/bitfence']).read('partners'),
    groupSchema.parse(group).loaded,
  ]) {
    t.same(String(prefixes).trim().split('\n'), ['198.51.100.0/24', '2001:db8:7::/48']);
    t.strictSame(facts, {
      source: '0123456789abcdef',
      etag: '"v1"',
      entries: 2,
      publicIPv4: 256,
      checkedAt: Date.UTC(2027, 0, 1),
      updatedAt: Date.UTC(2026, 11, 31),
    });
  }
});

const WEB = [node(1), pod('web', addressesOf(2))];
const allowing = (...peers) =>
  accessPolicy('web', {
    subject: workload('web'),
    egress: {
      rules: [
        { action: 'Allow', peers },
        { action: 'Allow', ports: [{ port: 53, protocol: 'UDP' }] },
      ],
    },
  });

t.test('check and explain', async (t) => {
  const objects = [...WEB, ...listed('cloud', scattered(10_000))];
  t.match(ask(['check', '--strict'], [...objects, allowing(groups('cloud'), API_SERVER)]), {
    status: 0,
  });
  t.match(ask(['check', '--strict'], [...objects, allowing(groups('clod'))]), {
    status: 1,
    stdout:
      /stdin:\d+: spec.egress.rules\[0\].peers: there is no AddressGroup "clod", so .*; did you mean cloud/,
  });
  t.match(ask(['check'], listed('bad', ['192.0.2.1', '192.0.2.300'])), {
    status: 2,
    stdout: /^error: stdin:19: data.list: list line 2: "192.0.2.300" is not/,
  });
  t.match(ask(['check'], [addressGroup('none', {})]), {
    status: 2,
    stdout: /exactly one of configMap, feed/,
  });
  const foreign = { ...addressGroup('theirs', {}), apiVersion: 'networking.example.com/v1' };
  t.match(ask(['check'], [...WEB, foreign]), { status: 0 }, "another project's kind is skipped");

  const explain = (to, port) =>
    ask(
      ['explain', '--from=default/web', `--to=${to}`, `--port=${port}`],
      [...objects, allowing(groups('cloud'), API_SERVER)],
    );
  t.match(explain('100.0.0.2', 80).stdout, /^ALLOW/);
  t.match(
    explain('100.0.0.3', 80).stdout,
    /^DENY[^]*it is for address group cloud \(10000 prefixes\)\n/,
  );
  t.match(explain('192.0.0.8', 6443), {
    stdout: /^ALLOW/,
    stderr: /is taken to be 192.0.0.8:6443/,
  });
});

t.test('matrix and diff name a group', async (t) => {
  const version = (size, ...peers) => [
    ...WEB,
    ...listed('cloud', scattered(size)),
    allowing(...peers),
  ];
  const fromWeb = (result) =>
    rowsOf(result)
      .filter((row) => row.endsWith('egress.rules[0]'))
      .map((row) => row.replace(/ \| AccessPolicy.*/, ''));
  t.same(fromWeb(ask(['matrix'], version(10_000, groups('cloud'), API_SERVER))), [
    'default/web | API server | 6443/tcp',
    'default/web | address group cloud | all',
  ]);

  const folder = t.testdir();
  const diff = (...versions) =>
    fromWeb(
      bitfence(['diff', ...versions.map((objects, n) => saved(folder, `${n}.yaml`, objects))]),
    );
  t.match(diff(version(10_000, groups('cloud')), version(10_001, groups('cloud'), API_SERVER)), [
    '+ opens | default/web | API server | 6443/tcp',
    '+ opens | default/web | address group cloud (new) not in address group cloud (old) | ',
  ]);
});

t.test('the library', async (t) => {
  const objects = [...WEB, ...listed('cloud', ['192.0.2.0/24']), allowing(groups('cloud'))];
  const policies = await load({ paths: [saved(t.testdir(), 'all.yaml', objects)] });
  const verdictTo = (to) => policies.explain({ from: 'default/web', to, port: 80 }).verdict;
  t.same([verdictTo('192.0.2.1'), verdictTo('192.0.3.1')], ['allow', 'deny']);
  const [{ rules, cidrs }] = policies.compile('node-1').ruleSets;
  t.equal(rules[0].peers, 'address group cloud (1 prefix)');
  t.match(cidrs, [{ cidr: '192.0.2.0/24' }]);
});
