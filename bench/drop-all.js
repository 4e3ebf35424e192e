// Pins a native XDP program that drops everything to the uplink of this network namespace.
import { addon } from '../dist/dataplane/bpf/addon.js';
import { BPF_XDP, XDP_FLAGS } from '../dist/dataplane/bpf/hooks.js';
import { readTopology } from '../dist/dataplane/host/topology.js';
import { PRIVATE_BPFFS } from '../dist/demo/isolate.js';
import { UPLINK } from '../dist/demo/network.js';
import { loadGeoLookups } from '../test/support/geo-lookups.js';

const { programs } = await loadGeoLookups();
const { ifindex } = (await readTopology()).links.find(({ name }) => name === UPLINK);
const link = await addon().linkCreate(programs.drop_all_xdp, ifindex, BPF_XDP, XDP_FLAGS.xdp);
await addon().pin(link, `${PRIVATE_BPFFS}/drop-all`);
