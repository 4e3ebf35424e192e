// The cluster that every contestant enforces, and flows to try it with.
import { addressesOf, app, block, isolating, pod, tcp, udp } from '../test/support/objects.js';
import { CLIENT, FIRST_PORT, LAST_PORT, SERVER } from './nodes.js';

const REMOTE_PODS = 2000;
const PODS_PER_NODE = 100;
const APPS = 40;
const IMAGE = 'example.com/app';
const [PARTNER, EXCEPTED] = ['198.51.100.9', '198.51.100.200'];

const range = (length) => Array.from({ length }, (_, index) => index);
const nodeOf = (index) => 2 + Math.floor(index / PODS_PER_NODE);
const remote = (index) => addressesOf(10 + (index % PODS_PER_NODE), nodeOf(index));
const portOf = (index) => 8000 + index;

const LOAD_PORTS = [tcp(FIRST_PORT, LAST_PORT)];
const PARTNERS = block('198.51.100.0/24', '198.51.100.128/25');

/** One of the two local pods is called by an app, and calls the next, each on a port of its own. */
function policyOf(index) {
  const [peers, ports] = [[app(`app-${index}`)], [tcp(portOf(index))]];
  const next = { to: [app(`app-${(index + 1) % APPS}`)], ports: [tcp(portOf(index + 1))] };
  const rules = { ingress: [{ from: peers, ports }], egress: [next] };
  return isolating(index % 2 ? 'client' : 'server', rules, `app-${index}`);
}

/** Only local pods are isolated, since kube-network-policies would evaluate remote ends too. */
export const SHOP = [
  pod('client', CLIENT, { image: IMAGE }),
  pod('server', SERVER, { image: IMAGE }),
  ...range(REMOTE_PODS).map((index) =>
    pod(`remote-${index}`, remote(index), {
      node: `node-${nodeOf(index)}`,
      image: IMAGE,
      labels: { app: `app-${index % APPS}` },
    }),
  ),
  ...range(APPS).map(policyOf),
  isolating('server', { ingress: [{ from: [PARTNERS], ports: [tcp(443)] }] }, 'partners'),
  isolating('server', { ingress: [{ from: [app('client')], ports: LOAD_PORTS }] }),
  isolating('client', {
    egress: [{ to: [app('server')], ports: [...LOAD_PORTS, udp(FIRST_PORT, LAST_PORT), tcp(81)] }],
  }),
];

const count = (wanted) => SHOP.filter(({ kind }) => kind === wanted).length;
export const SHOP_SIZE = `${count('NetworkPolicy')} policies, ${count('Pod')} pods`;

/** [from, to, TCP port]: for each direction and type of peer, an allowed flow and near misses. */
export const FLOWS = [
  ...[0, 1].flatMap((family) => {
    const [client, server, first, second] = [CLIENT, SERVER, remote(0), remote(1)].map(
      (addresses) => addresses[family],
    );
    return [
      [client, server, LAST_PORT],
      [client, server, LAST_PORT + 1],
      [client, server, 81],
      [server, client, LAST_PORT],
      [first, server, portOf(0)],
      [first, server, portOf(2)],
      [second, server, portOf(0)],
      [second, client, portOf(1)],
      [server, second, portOf(1)],
      [client, second, portOf(1)],
    ];
  }),
  [PARTNER, SERVER[0], 443],
  [EXCEPTED, SERVER[0], 443],
];
