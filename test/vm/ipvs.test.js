// Services as kube-proxy's IPVS mode sets them up, which needs a kernel with IPVS.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

import { addAddress, ip } from '../../dist/demo/network.js';
import { Agent } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { addressesOf, app, block, isolating, pod, service } from '../support/objects.js';

const PODS = { client: addressesOf(2), api: addressesOf(3), db: addressesOf(4) };
const NODE = ['10.0.0.1', 'fd00::1'];
const VIPS = ['10.96.0.10', 'fd00:96::10'];
/** A port of the Service, its backend and target port, and what should happen. */
const PORTS = [
  [80, PODS.api, 8080, 'pass'],
  [81, PODS.db, 8080, 'drop'],
  [82, NODE, 8080, 'pass'],
  [83, NODE, 8081, 'drop'],
];

const lab = new Lab(t);
Object.entries(PODS).forEach((entry) => lab.addPod(...entry));
ip(
  undefined,
  'link add name kube-ipvs0 type dummy',
  ...VIPS.map((address) => addAddress(address, 'kube-ipvs0')),
);
nft(
  'table inet proxy { chain track { type filter hook forward priority 0; ct state invalid drop; }; }',
);

const socket = (address, port) =>
  address.includes(':') ? `[${address}]:${port}` : `${address}:${port}`;
const rules = PORTS.flatMap(([port, backend, targetPort]) =>
  [0, 1].flatMap((family) =>
    ['-t', '-u'].flatMap((protocol) => [
      `-A ${protocol} ${socket(VIPS[family], port)} -s rr\n`,
      `-a ${protocol} ${socket(VIPS[family], port)} -r ${socket(backend[family], targetPort)} -m\n`,
    ]),
  ),
);
execFileSync('ipvsadm', ['--restore'], { input: rules.join('') });
writeFileSync('/proc/sys/net/ipv4/vs/conntrack', '1');

const toNode = {
  to: [block('10.0.0.1/32'), block('fd00::1/128')],
  ports: ['TCP', 'UDP'].map((protocol) => ({ protocol, port: 8080 })),
};
const agent = await Agent.start([
  ...Object.entries(PODS).map((entry) => pod(...entry)),
  service(
    'all',
    VIPS,
    PORTS.map(([port, , targetPort]) => [port, targetPort]),
  ),
  isolating('client', { ingress: [], egress: [{ to: [app('api')] }, toNode] }),
  isolating('api', { egress: [], ingress: [{ from: [app('client')] }] }),
]);
t.teardown(() => agent.remove());

await t.test("a virtual server's real server decides the verdict", (t) =>
  lab.check(
    t,
    PORTS.flatMap(([viaPort, backend, targetPort, expected]) =>
      [0, 1].flatMap((family) =>
        ['tcp', 'udp'].map((protocol) => [
          expected,
          PODS.client[family],
          backend[family],
          `${protocol}/${targetPort}`,
          { via: VIPS[family], viaPort },
        ]),
      ),
    ),
  ),
);

await t.test("traffic that IPVS forwards is not mistaken for the node's own", (t) =>
  lab.check(
    t,
    [0, 1].map((family) => [
      'drop',
      PODS.db[family],
      PODS.api[family],
      'udp/8080',
      { via: VIPS[family], viaPort: 80 },
    ]),
  ),
);
