// Interfaces that disappear after a new agent has scanned them, and before it attaches.
import { Interfaces } from '../../dist/agent/interfaces.js';
import { Hooks, pinnedHooks } from '../../dist/dataplane/bpf/hooks.js';
import { load } from '../../dist/dataplane/bpf/load.js';
import { EndpointMaps, readPriorEndpoints } from '../../dist/dataplane/maps/endpoint-maps.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { addPod, buildNode, ip } from '../../dist/demo/network.js';
import { PIN_DIR } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { addressesOf, clusterOf, NODE, pod } from '../support/objects.js';

buildNode();
addPod('web', addressesOf(2));
const cluster = clusterOf([pod('web', addressesOf(2))]);
const pins = new Pins(PIN_DIR);
await pins.claim();
const { maps, programs } = await load(pins, {});

async function scanned() {
  const options = { node: NODE, uplinks: [], podHook: 'tc', uplinkHook: 'xdp' };
  const interfaces = new Interfaces(
    options,
    new Hooks(pins, programs),
    await readPriorEndpoints(maps),
  );
  await interfaces.rescan();
  await interfaces.bind(cluster, await EndpointMaps.read(maps));
  return interfaces;
}

t.test('an interface that disappears while it has pinned links causes no failure', async (t) => {
  await (await scanned()).attach(async () => {});
  t.equal(pinnedHooks(pins).length, 4);

  const successor = await scanned();
  ip(undefined, 'link delete web', 'link delete uplink');
  await successor.attach(async () => {});
  t.same([successor.failures, successor.attached], [[], []]);
  await successor.rescan();
  t.same(pinnedHooks(pins), []);
});
