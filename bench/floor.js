// Pins programs that do nothing wherever the agent would have its own, in this network namespace.
import { mkdirSync } from 'node:fs';

import { addon } from '../dist/dataplane/bpf/addon.js';
import { BPF_TCX_EGRESS, BPF_TCX_INGRESS } from '../dist/dataplane/bpf/hooks.js';
import { attachServiceHooks } from '../dist/dataplane/bpf/service-hooks.js';
import { readTopology } from '../dist/dataplane/host/topology.js';
import { Pins } from '../dist/dataplane/pins/pins.js';
import { PRIVATE_BPFFS } from '../dist/demo/isolate.js';
import { loadGeoLookups } from '../test/support/geo-lookups.js';

const { programs } = await loadGeoLookups();
const pins = new Pins(`${PRIVATE_BPFFS}/floor`);
mkdirSync(pins.links, { recursive: true });
await attachServiceHooks(pins, { service_netfilter: programs.floor_netfilter });
for (const { ifindex } of (await readTopology()).veths) {
  for (const hook of [BPF_TCX_INGRESS, BPF_TCX_EGRESS]) {
    const link = await addon().linkCreate(programs.floor_tc, ifindex, hook, 0);
    await addon().pin(link, `${pins.links}/${ifindex}-${hook}`);
  }
}
