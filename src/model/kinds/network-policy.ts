import { z } from 'zod';

import { type Origin, quote } from '../../errors/problem.js';
import { isIPv4 } from '../../net/address.js';
import { encloses, formatPrefix, type Prefix } from '../../net/prefix.js';
import type { PortProtocol } from '../../net/protocol.js';
import { cidr, envelope, list, portNumber, protocol, refuse, section } from '../schema/fields.js';
import type { PolicyWarning } from '../schema/issues.js';
import { modeOf } from '../schema/mode.js';
import { selector } from '../schema/selector.js';
import type { Selector } from '../selector.js';

export type Direction = 'ingress' | 'egress';
export const DIRECTIONS: readonly Direction[] = ['ingress', 'egress'];

export interface IpBlock {
  readonly cidr: Prefix;
  readonly except: readonly Prefix[];
}

export interface CidrPeer extends IpBlock {
  readonly type: 'cidr';
}

export function cidrPeer(cidr: Prefix, except: readonly Prefix[] = []): CidrPeer {
  return { type: 'cidr', cidr, except };
}

/** Without `namespaces`, the pods are those of the policy's own namespace. */
export type PolicyPeer =
  CidrPeer | { readonly type: 'pods'; readonly namespaces?: Selector; readonly pods: Selector };

export interface PortRange {
  readonly protocol: PortProtocol;
  readonly first: number;
  readonly last: number;
}

export interface PortName {
  readonly protocol: PortProtocol;
  readonly name: string;
}

/** An empty list matches everything. */
export interface PolicyRule {
  readonly peers: readonly PolicyPeer[];
  readonly ports: readonly (PortRange | PortName)[];
}

export interface NetworkPolicy {
  readonly kind: 'NetworkPolicy';
  readonly namespace: string;
  readonly name: string;
  readonly origin: Origin;
  readonly subjects: Selector;
  readonly audited: boolean;
  readonly warnings: readonly PolicyWarning[];
  /** Present for each direction in which the policy isolates its subjects. */
  readonly rules: Readonly<Partial<Record<Direction, readonly PolicyRule[]>>>;
  /** The directions that have rules, and that `policyTypes` leaves out. */
  readonly ignored: readonly Direction[];
}

const block = z.strictObject({ cidr, except: list(cidr) }).transform((value, context) => {
  const { cidr: outer } = value;
  value.except.forEach((hole, index) => {
    const sameFamily = isIPv4(hole.address) === isIPv4(outer.address);
    if (sameFamily && hole.length > outer.length && encloses(outer, hole)) return;
    const message = `${formatPrefix(hole)} is not strictly inside ${formatPrefix(outer)}`;
    refuse(context, ['except', index], message);
  });
  return cidrPeer(outer, value.except);
});

const peer = z
  .strictObject({
    ipBlock: block.nullish(),
    namespaceSelector: selector.nullish(),
    podSelector: selector.nullish(),
  })
  .transform(({ ipBlock, namespaceSelector, podSelector }, context): PolicyPeer => {
    if (!namespaceSelector && !podSelector) {
      return ipBlock ?? refuse(context, [], 'needs a podSelector, namespaceSelector or ipBlock');
    }
    if (ipBlock) return refuse(context, ['ipBlock'], 'cannot share an entry with a selector');
    return { type: 'pods', namespaces: namespaceSelector ?? undefined, pods: podSelector ?? [] };
  });

const PORT_NAME = /^(?!0x)(?=.*[a-z])(?=.{1,15}$)[a-z\d]+(-[a-z\d]+)*$/;

export const policyPort = z
  .strictObject({ protocol, port: z.unknown().optional(), endPort: portNumber.nullish() })
  .transform(({ protocol, port, endPort }, context): PortRange | PortName => {
    if (endPort && typeof port !== 'number') {
      return refuse(context, ['endPort'], 'needs a port that is a number');
    }
    if (port === undefined || port === null) return { protocol, first: 0, last: 65535 };
    if (typeof port === 'string' && PORT_NAME.test(port)) return { protocol, name: port };

    const first = portNumber.safeParse(port).data;
    if (first === undefined) {
      const message = `${quote(port)} is neither a number from 1 to 65535 nor a port's name`;
      const isQuoted = typeof port === 'string' && /^[1-9]\d*$/.test(port);
      return refuse(context, ['port'], isQuoted ? `write ${port} without quotes` : message);
    }
    const last = endPort ?? first;
    if (last < first) return refuse(context, ['endPort'], `${last} is below the port, ${first}`);
    return { protocol, first, last };
  });

// Every structure refuses unknown fields: a misspelt `from` or `ports` would allow everything.
const spec = z.strictObject({
  podSelector: section(selector),
  policyTypes: list(z.enum(['Ingress', 'Egress'])),
  ingress: list(z.strictObject({ from: list(peer), ports: list(policyPort) })),
  egress: list(z.strictObject({ to: list(peer), ports: list(policyPort) })),
});

export const networkPolicy: z.ZodType<Omit<NetworkPolicy, 'origin'>> = z
  .strictObject({ ...envelope, spec })
  .transform(({ metadata, spec: { podSelector, policyTypes, ingress, egress } }) => {
    const defaulted = policyTypes.length === 0;
    const isolatesIngress = defaulted || policyTypes.includes('Ingress');
    const isolatesEgress = defaulted ? egress.length > 0 : policyTypes.includes('Egress');
    return {
      kind: 'NetworkPolicy',
      namespace: metadata.namespace,
      name: metadata.name,
      subjects: podSelector,
      ...modeOf(metadata),
      ignored: [
        ...(ingress.length > 0 && !isolatesIngress ? ['ingress' as const] : []),
        ...(egress.length > 0 && !isolatesEgress ? ['egress' as const] : []),
      ],
      rules: {
        ingress: isolatesIngress
          ? ingress.map(({ from, ports }) => ({ peers: from, ports }))
          : undefined,
        egress: isolatesEgress ? egress.map(({ to, ports }) => ({ peers: to, ports })) : undefined,
      },
    };
  });
