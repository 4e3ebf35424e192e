import t from 'tap';

import { explain } from '../../dist/analysis/explain/explain.js';
import { Ends } from '../../dist/analysis/explain/flow-endpoints.js';
import { ApiIntake, readApiObject } from '../../dist/model/store/api-store.js';
import { identify } from '../../dist/source/kube/resources.js';
import { addressesOf, app, isolating, pod, tcp, worldOf } from '../support/objects.js';

function accept(intake, ...objects) {
  const identified = objects.map((object) => identify(object, object));
  return intake.accept(new Map(identified.map((object) => [object.key, readApiObject(object)])));
}

/** Which of ports 1 to 3 the client may reach. */
function openPorts({ cluster }) {
  const [from, to] = new Ends(cluster).resolve('default/client', 'default/server');
  const world = worldOf(cluster);
  return [1, 2, 3].filter(
    (port) => explain(world, { from, to, protocol: 'tcp', port }).verdict === 'allow',
  );
}

function withPods() {
  const intake = new ApiIntake();
  accept(intake, pod('client', addressesOf(2)), pod('server', addressesOf(3)));
  return intake;
}

const known = (port) => ({ from: [app('client')], ports: [tcp(port)] });
const unknown = (port) => ({ from: [{ serviceAccountSelector: {} }], ports: [tcp(port)] });
const server = (...ingress) => isolating('server', { ingress });

t.test('a new policy that cannot be read isolates, with the rules that can', async (t) => {
  const intake = withPods();
  accept(intake, server(unknown(1), known(2)));
  t.same(openPorts(intake), [2]);
  t.match(intake.problems, [
    { object: 'NetworkPolicy default/server', field: /^spec\.ingress\[0\]\.from\[0\]/ },
  ]);
  accept(intake, server(unknown(1), known(3)));
  t.same(openPorts(intake), [3], 'and follows edits, having no good version');
});

t.test('an unknown field beside the rules leaves none of them', async (t) => {
  const intake = withPods();
  accept(intake, isolating('server', { ingress: [known(1)], onlyOnTuesdays: true }));
  t.same(openPorts(intake), []);
});

t.test('a selector or type that cannot be read isolates the pods that it might mean', async (t) => {
  const odd = { key: 'tier', operator: 'NotIn', values: ['a b'] };
  for (const spec of [
    { podSelector: { matchLabels: { app: 'server' }, matchExpressions: [odd] } },
    { policyTypes: ['Ingress', 'Sideways'] },
  ]) {
    const [intake, policy] = [withPods(), server(known(1))];
    accept(intake, { ...policy, spec: { ...policy.spec, ...spec } });
    t.same([openPorts(intake), intake.problems.length], [[], 1]);
  }
});

t.test('an edit that cannot be read leaves the last good version, until the next', async (t) => {
  const intake = withPods();
  accept(intake, server(known(1)));
  t.same(accept(intake, server(unknown(2), known(3))), []);
  t.same(openPorts(intake), [1]);
  accept(intake, server(known(2)));
  t.same([openPorts(intake), intake.problems], [[2], []]);
});

t.test('a deleted object leaves nothing behind', async (t) => {
  const intake = withPods();
  accept(intake, server(unknown(1)));
  intake.accept(new Map([['NetworkPolicy default/server', undefined]]));
  t.same([openPorts(intake), intake.problems, intake.references.size], [[1, 2, 3], [], 0]);
});

t.test('fields that are not in use are not kept, so a change to them is no change', async (t) => {
  const intake = withPods();
  const noisy = pod('client', addressesOf(2), {
    annotations: { a: 'b' },
    resourceVersion: '9',
    newInThisRelease: 1,
  });
  noisy.status.conditions = [{ type: 'Ready', status: 'True' }];
  t.same([accept(intake, noisy), intake.problems], [[], []]);
});
