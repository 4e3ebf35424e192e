// Loaded into an agent with --import. While the agent's programs are on standby, it records a flow
// to a blocked address that the old programs do not know. The standby programs might do the same
// for a flow that they see midstream.
import { addon } from '../../dist/dataplane/bpf/addon.js';
import { flow } from '../../dist/dataplane/layout.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { parseAddress } from '../../dist/net/address.js';
import { PIN_DIR } from '../support/agent.js';

const { mapDump } = addon();

addon().mapDump = async (...args) => {
  addon().mapDump = mapDump;
  const [local, remote] = ['10.0.0.1', '192.0.2.1'].map(parseAddress);
  const key = { local, remote, ifindex: 0, localPort: 53, remotePort: 5353, protocol: 17 };
  const row = { ...flow.read(Buffer.alloc(flow.size), 0), opened: 'egress' };
  await new Pins(PIN_DIR).open().outbound.set([[key, { ...row, seenAt: process.hrtime.bigint() }]]);
  console.log('recorded a stray flow');
  return mapDump(...args);
};
