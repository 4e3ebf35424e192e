// The peers addressGroups and apiServer, with the real agent and real sockets.
import { Pins } from '../../dist/dataplane/pins/pins.js';
import {
  addressGroup,
  API_SERVER,
  apiServerSlice,
  groups,
  listed,
  scattered,
} from '../support/address-groups.js';
import { admin, Agent, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { ListServer } from '../support/list-server.js';
import { accessPolicy, addressesOf, node, pod, tcp, workload } from '../support/objects.js';

const PODS = { web: addressesOf(2), db: addressesOf(3) };
const { web, db } = PODS;
const NODE = ['10.0.0.1', 'fd00::1'];
const PARTNER = ['192.0.2.1', '2001:db8::1'];
const STRANGER = ['198.51.100.1', '2001:db8:1::1'];
const CONTROL_PLANE = '10.0.0.254';
const SIZE = 3000;

const lab = new Lab(t, [...PARTNER, ...STRANGER, CONTROL_PLANE]);
Object.entries(PODS).forEach((entry) => lab.addPod(...entry));
const CLUSTER = [node(1), ...Object.entries(PODS).map((entry) => pod(...entry))];
const server = await ListServer.start(t);
const publish = (addresses) =>
  server.publish('/feed', [...addresses, ...scattered(SIZE - 2)].join('\n'));
const FEED = addressGroup('partners', { feed: { url: publish(PARTNER), refreshInSeconds: 1 } });

const only = (...peers) => ({ rules: [{ action: 'Allow', peers }] });
const blocking = (name) => ({
  defaultAction: 'Allow',
  rules: [{ action: 'Deny', peers: [groups(name)], ports: [tcp(80)] }],
});
const POLICIES = [
  accessPolicy('web', { subject: workload('web'), egress: only(groups('partners'), API_SERVER) }),
  accessPolicy('db', { subject: workload('db'), ingress: blocking('partners') }),
  accessPolicy('nodes', { subject: { nodes: {} }, ingress: only(groups('partners')) }),
];
const agent = await Agent.start([...CLUSTER, FEED, apiServerSlice([CONTROL_PLANE]), ...POLICIES]);
t.teardown(() => agent.remove());

const rows = (expected, from, to, service = 'tcp/80') =>
  [0, 1].map((family) => [expected, from[family], to[family], service]);
const listing = (inside, outside) => [
  ...rows('pass', web, inside),
  ...rows('drop', web, outside),
  ...rows('drop', inside, db),
  ...rows('pass', inside, db, 'tcp/81'),
  ...rows('pass', outside, db),
  ...rows('pass', inside, NODE),
  ...rows('drop', outside, NODE),
];
const countRows = async () => (await new Pins(PIN_DIR).open().cidrs.keys()).length;
const metrics = async () => (await admin('/metrics')).text();
const problems = () => agent.json('status').problems.map(({ message }) => message);

await t.test('three rule sets share one copy of a group', async (t) => {
  await lab.check(t, [
    ...listing(PARTNER, STRANGER),
    ['pass', web[0], CONTROL_PLANE, 'tcp/6443'],
    ['drop', web[0], CONTROL_PLANE, 'tcp/22'],
  ]);
  t.equal(await countRows(), SIZE + 1);
  t.match(agent.text('maps', 'rule_sets'), /address group partners \(3000 prefixes\)/);
  t.match(await metrics(), /^bitfence_address_group_prefixes\{group="partners"\} 3000$/m);
  t.same(problems(), []);
});

await t.test(
  'a new version of the feed applies, and outlasts the feed and the agent',
  async (t) => {
    await agent.expecting(/applied changes/, async () => {
      publish(STRANGER);
      await until('it is in the kernel', async () =>
        (await new Pins(PIN_DIR).open().cidrs.keys()).some(
          ({ address }) => address === 0xffff_c633_6401n,
        ),
      );
    });
    await until('the old version is gone', async () => (await countRows()) === SIZE + 1);
    await lab.check(t, listing(STRANGER, PARTNER));

    server.stop();
    await agent.process.stop();
    await agent.launch();
    await until('the failure is reported', () => problems().length > 0);
    t.match(problems(), [/\/feed: .*the last good version stays/]);
    t.match(await metrics(), /^bitfence_address_group_current\{group="partners"\} 0$/m);
    t.equal((await admin('/readyz')).status, 200);
    await lab.check(t, listing(STRANGER, PARTNER));
    t.equal(await countRows(), SIZE + 1);
  },
);

await t.test('a group that is missing fails closed, and says so', async (t) => {
  await agent.apply([...CLUSTER, ...POLICIES]);
  await until('it is reported', () => problems().length === 3);
  t.match(problems()[0], /no AddressGroup "partners", so the rule denies every address/);
  await lab.check(t, [
    ...[PARTNER, STRANGER].flatMap((outside) => [
      ...rows('drop', web, outside),
      ...rows('drop', outside, db),
    ]),
    ...rows('pass', PARTNER, db, 'tcp/81'),
    ['pass', web[0], CONTROL_PLANE, 'tcp/6443'],
  ]);
  t.match(await metrics(), /^bitfence_rules_failing_closed 1$/m);
  t.equal((await admin('/readyz')).status, 503);
  t.equal((await admin('/readyz?exclude=addresses')).status, 200);

  agent.write([...CLUSTER, ...POLICIES, ...listed('partners', PARTNER)]);
  await until('it has loaded', () => problems().length === 0);
  await lab.check(t, listing(PARTNER, STRANGER));
  t.equal((await admin('/readyz')).status, 200);
});
