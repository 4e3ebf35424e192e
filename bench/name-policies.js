// The policies of the `names` benchmark, which differ only in how they allow the outside hosts.
import { accessPolicy, tcp, udp, workload } from '../test/support/objects.js';
import { FIRST_PORT, LAST_PORT } from './nodes.js';

/** The addresses that the names have. Must match dns.h. */
export const HOSTS = '198.18.0.0/15';
export const HOST_PORT = 443;

const nameOf = (number) => `api-${String(number).padStart(4, '0')}.example.com`;
const namesOf = (length, step) => Array.from({ length }, (_, index) => nameOf(index * step));

/** The name that dns.h asks for. Both lists have it, and the long list includes the short one. */
export const ASKED = nameOf(5555);
export const FEW = { domainNames: namesOf(10, 1111) };
export const MANY = { domainNames: namesOf(10_000, 1) };
export const NO_NAMES = { cidrs: [HOSTS] };

/** Lets an app reach `hosts`, and DNS and the load generators' ports inside the cluster. */
export function egressPolicy(app, hosts) {
  const inside = [{ cidrs: ['10.0.0.0/8'] }];
  const rules = [
    { action: 'Allow', peers: inside, ports: [udp(53), tcp(FIRST_PORT, LAST_PORT)] },
    { action: 'Allow', peers: [hosts], ports: [tcp(HOST_PORT)] },
  ];
  return accessPolicy(app, { subject: workload(app), egress: { defaultAction: 'Deny', rules } });
}
