import t from 'tap';

import { explain } from '../../dist/analysis/explain/explain.js';
import { EndpointResolver } from '../../dist/analysis/explain/flow-endpoints.js';
import { ApiStore, readApiObject } from '../../dist/model/store/api-store.js';
import { identify } from '../../dist/source/kube/resources.js';
import { addressesOf, app, isolating, pod, snapshotOf, tcp } from '../support/objects.js';

function apply(store, ...objects) {
  const identified = objects.map((object) => identify(object, object));
  return store.apply(new Map(identified.map((object) => [object.key, readApiObject(object)])));
}

/** Which of ports 1 to 3 the client may reach. */
function openPorts({ cluster }) {
  const [from, to] = new EndpointResolver(cluster).resolve('default/client', 'default/server');
  const snapshot = snapshotOf(cluster);
  return [1, 2, 3].filter(
    (port) => explain(snapshot, { from, to, protocol: 'tcp', port }).verdict === 'allow',
  );
}

function withPods() {
  const store = new ApiStore();
  apply(store, pod('client', addressesOf(2)), pod('server', addressesOf(3)));
  return store;
}

const known = (port) => ({ from: [app('client')], ports: [tcp(port)] });
const unknown = (port) => ({ from: [{ serviceAccountSelector: {} }], ports: [tcp(port)] });
const server = (...ingress) => isolating('server', { ingress });

t.test(
  'a new policy that cannot be read isolates its pods, and keeps its valid rules',
  async (t) => {
    const store = withPods();
    apply(store, server(unknown(1), known(2)));
    t.same(openPorts(store), [2]);
    t.match(store.problems, [
      { object: 'NetworkPolicy default/server', field: /^spec\.ingress\[0\]\.from\[0\]/ },
    ]);
    apply(store, server(unknown(1), known(3)));
    t.same(openPorts(store), [3], 'and follows edits, having no good version');
  },
);

t.test('an unknown field beside the rules discards all of them', async (t) => {
  const store = withPods();
  apply(store, isolating('server', { ingress: [known(1)], onlyOnTuesdays: true }));
  t.same(openPorts(store), []);
});

t.test('a selector or type that cannot be read isolates the pods that it might mean', async (t) => {
  const odd = { key: 'tier', operator: 'NotIn', values: ['a b'] };
  for (const spec of [
    { podSelector: { matchLabels: { app: 'server' }, matchExpressions: [odd] } },
    { policyTypes: ['Ingress', 'Sideways'] },
  ]) {
    const [store, policy] = [withPods(), server(known(1))];
    apply(store, { ...policy, spec: { ...policy.spec, ...spec } });
    t.same([openPorts(store), store.problems.length], [[], 1]);
  }
});

t.test(
  'an edit that cannot be read keeps the last good version, until the next edit',
  async (t) => {
    const store = withPods();
    apply(store, server(known(1)));
    t.same(apply(store, server(unknown(2), known(3))), []);
    t.same(openPorts(store), [1]);
    apply(store, server(known(2)));
    t.same([openPorts(store), store.problems], [[2], []]);
  },
);

t.test('a deleted object leaves nothing behind', async (t) => {
  const store = withPods();
  apply(store, server(unknown(1)));
  store.apply(new Map([['NetworkPolicy default/server', undefined]]));
  t.same([openPorts(store), store.problems, store.references.size], [[1, 2, 3], [], 0]);
});

t.test('unused fields are not stored, so changing them causes no update', async (t) => {
  const store = withPods();
  const noisy = pod('client', addressesOf(2), {
    annotations: { a: 'b' },
    resourceVersion: '9',
    newInThisRelease: 1,
  });
  noisy.status.conditions = [{ type: 'Ready', status: 'True' }];
  t.same([apply(store, noisy), store.problems], [[], []]);
});
