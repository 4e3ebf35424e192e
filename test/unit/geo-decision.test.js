// The table under "Changes and failures" in docs/reference/geoblocking.md, and the cases around it.
import t from 'tap';

import {
  adopt,
  decide,
  INITIAL_STATE,
  isUnprotected,
  needsCache,
} from '../../dist/geo/decision.js';

const active = {
  kind: 'GeoBlocking',
  namespace: 'geo',
  name: 'main',
  uid: 'uid-1',
  spec: { mode: 'Enforce' },
};
const unreadable = { ...active, spec: undefined };
const list = (name, standing = 'current') => ({ name, standing });
const cacheEntry = (name, spec, owner = active.uid) => ({
  owner,
  spec,
  blocklist: list(name),
  downloads: [`downloads of ${name}`],
});

const error = { message: 'a bad line' };
const failure = { message: 'a feed is down' };
const compiled = { blocklist: list('new'), downloads: ['feed'], errors: [], failures: [] };
const invalid = { downloads: [], errors: [error], failures: [] };
const incomplete = { downloads: [], errors: [], failures: [failure] };
const awaited = [{ message: 'the controller has yet to load the lists of GeoBlocking geo/main' }];

const fresh = { ...INITIAL_STATE, established: null };
const booted = { ...INITIAL_STATE, established: { identity: active.uid, mode: 'Enforce' } };
const audited = { ...INITIAL_STATE, established: { identity: active.uid, mode: 'Audit' } };
const restarted = { ...booted, hasList: true };
const running = { ...adopt(booted, list('old'), ['old feed']), isCurrent: true };
const onCache = adopt(booted, list('old', 'cached'));
const closed = adopt(booted, list('all', 'closed'));

const current = { isCurrent: true, hasList: true };
const fromCache = {
  blocklist: list('v1', 'cached'),
  downloads: ['downloads of v1'],
  hasList: true,
};

/**
 * Each case has a name, the previous state, the inputs, what changes in the state, and the mode in
 * which to fail closed.
 */
// prettier-ignore
const CASES = [
  ['row 1: a new GeoBlocking with a source that cannot be loaded blocks nothing yet',
    fresh, { build: incomplete }, { failures: [failure], blocklist: null }],
  ['row 2: a bad edit keeps the last good version, whatever is cached',
    running, { build: invalid, cached: cacheEntry('v1', 'earlier') }, { errors: [error] }],
  ['row 2: an unreadable spec keeps the last good version',
    running, { active: unreadable }, {}],
  ['row 3: a failed download is reported, and the list compiled with its last good version is in force',
    running, { build: { ...compiled, failures: [failure] } },
    { ...current, blocklist: list('new'), downloads: ['feed'], failures: [failure] }],
  ['row 4: a restarted agent that can get no list leaves the kernel as it is',
    restarted, { cached: cacheEntry('v1', 'earlier') }, { failures: awaited }],
  ['row 5: a booted node that cannot load the present version uses the cached one',
    booted, { build: invalid, cached: cacheEntry('v1', 'earlier') }, { ...fromCache, errors: [error] }],
  ['row 5: a cache of the present version is not current if the own build failed',
    booted, { build: incomplete, cached: cacheEntry('v1', 'present') }, { ...fromCache, failures: [failure] }],
  ['row 5: a cached list follows the cache',
    onCache, { cached: cacheEntry('v1', 'earlier') }, { ...fromCache, failures: awaited }],
  ['row 5: a cached list stays when the cache is lost',
    onCache, {}, { failures: awaited }],
  ['row 6: without a cache, a GeoBlocking that has been in force fails closed',
    booted, { build: incomplete }, { failures: [failure] }, 'Enforce'],
  ['row 6: an unreadable spec fails closed in the mode that was in force',
    audited, { active: unreadable }, {}, 'Audit'],
  ['row 6: a GeoBlocking that has only been audited drops nothing',
    audited, { build: incomplete }, { failures: [failure] }, 'Audit'],
  ['row 6: nor does one that is now audited',
    booted, { active: { ...active, spec: { mode: 'Audit' } }, build: incomplete }, { failures: [failure] }, 'Audit'],
  ['row 6: the cache of an earlier GeoBlocking of the same name does not count',
    booted, { cached: cacheEntry('v1', 'present', 'uid-0') }, { failures: awaited }, 'Enforce'],
  ['a cache that appears replaces the closed list',
    closed, { build: invalid, cached: cacheEntry('v1', 'earlier') }, { ...fromCache, errors: [error] }],
  ['a GeoBlocking that replaces the established one does not fail closed',
    closed, { active: { ...active, uid: 'uid-2' }, build: incomplete }, { failures: [failure], blocklist: null }],
  ['a starting process waits for its first download before it falls back',
    booted, { build: incomplete, isWaiting: true, cached: cacheEntry('v1', 'earlier') }, { failures: [failure] }],
  ["the controller's list of the present version is current",
    running, { cached: cacheEntry('v2', 'present') },
    { ...current, blocklist: list('v2'), downloads: ['downloads of v2'] }],
  ['two GeoBlockings in manifests change nothing',
    running, { active: undefined, tie: error }, { errors: [error] }],
  ['deleting the GeoBlocking ends geoblocking',
    running, { active: undefined },
    { blocklist: null, downloads: [], isCurrent: true, hasList: false, established: null }],
];

for (const [name, previous, given, changes, closeIn] of CASES) {
  t.test(name, async (t) => {
    const inputs = { active, fingerprint: 'present', ...given };
    const expected = {
      state: { ...previous, isCurrent: false, ...changes },
      ...(closeIn && { closeIn }),
    };
    t.strictSame(decide(previous, inputs), expected);
    if (!needsCache(previous, inputs))
      t.strictSame(decide(previous, { ...inputs, cached: undefined }), expected, 'with no cache');
  });
}

t.test(
  'protection is missing while enforcement is asked for and no list is enforced',
  async (t) => {
    const auditing = { ...active, spec: { mode: 'Audit' } };
    for (const [expected, blocklist, policy, kernelMode] of [
      [true, null, active],
      [true, null, unreadable],
      [true, { mode: 'Audit' }, active],
      [true, undefined, active, 'Audit'],
      [false, undefined, active, 'Enforce'],
      [false, { mode: 'Enforce' }, active],
      [false, { mode: 'Audit' }, unreadable],
      [false, null, auditing],
    ])
      t.equal(isUnprotected({ ...fresh, blocklist }, policy, kernelMode), expected);
  },
);

t.test('an equal blocklist stays the same object', async (t) => {
  const build = { ...compiled, blocklist: list('old') };
  t.equal(decide(running, { active, build }).state.blocklist, running.blocklist);
});
