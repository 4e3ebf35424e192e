/** The kinds that describe the cluster itself. */
import { z } from 'zod';

import { type Address, parseAddress } from '../../net/address.js';
import type { Prefix } from '../../net/prefix.js';
import {
  cidr,
  type Labels,
  list,
  metadata,
  namespaceName,
  section,
  text,
} from '../schema/fields.js';

export const NAMESPACE_NAME_LABEL = 'kubernetes.io/metadata.name';

export interface Namespace {
  readonly kind: 'Namespace';
  readonly name: string;
  readonly labels: Labels;
}

export interface Node {
  readonly kind: 'Node';
  readonly name: string;
  readonly labels: Labels;
  readonly addresses: readonly Address[];
  readonly podRanges: readonly Prefix[];
}

/** A placeholder for a node that has no Node object. */
export function bareNode(name: string): Node {
  return { kind: 'Node', name, labels: new Map(), addresses: [], podRanges: [] };
}

export const namespace: z.ZodType<Namespace> = z
  .object({ metadata: metadata.extend({ name: namespaceName }) })
  .transform(({ metadata: { name, labels } }) => ({
    kind: 'Namespace',
    name,
    labels: new Map([...labels, [NAMESPACE_NAME_LABEL, name]]),
  }));

export const node: z.ZodType<Node> = z
  .object({
    metadata,
    spec: section(z.object({ podCIDR: cidr.nullish(), podCIDRs: list(cidr) })),
    status: section(z.object({ addresses: list(z.object({ address: text })) })),
  })
  .transform(({ metadata, spec, status }) => ({
    kind: 'Node',
    name: metadata.name,
    labels: metadata.labels,
    // The list also holds host names.
    addresses: status.addresses.flatMap((entry) => parseAddress(entry.address) ?? []),
    podRanges: spec.podCIDRs.length === 0 && spec.podCIDR ? [spec.podCIDR] : spec.podCIDRs,
  }));
