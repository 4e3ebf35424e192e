/** An Export offers a Service to other sites. An Import uses Services that other sites offer. */
import { z } from 'zod';

import { quote } from '../../errors/problem.js';
import type { PortProtocol } from '../../net/protocol.js';
import { isSiteKey, NAMESPACE_KEY } from '../attributes.js';
import { attributeSelector } from '../schema/attributes.js';
import {
  envelope,
  nonEmptyList,
  portNumber,
  protocol,
  refuse,
  section,
  text,
  textLike,
} from '../schema/fields.js';
import type { Selector } from '../selector.js';
import { dnsLabel } from './peer.js';

export interface Export {
  readonly kind: 'Export';
  readonly namespace: string;
  /** Also the name of the exported Service. */
  readonly name: string;
}

export interface ImportPort {
  readonly name: string;
  readonly protocol: PortProtocol;
  readonly port: number;
}

export type Balancing =
  | { readonly mode: 'All' | 'Failover' }
  | { readonly mode: 'SameAttribute'; readonly attribute: string };

export interface Import {
  readonly kind: 'Import';
  readonly namespace: string;
  readonly name: string;
  readonly export: { readonly namespace: string; readonly name: string };
  /** The names of Peers. */
  readonly sources: readonly string[];
  readonly ports: readonly ImportPort[];
  readonly balancing: Balancing;
  readonly clients: Selector;
}

export const serviceExport: z.ZodType<Export> = z
  .strictObject({ ...envelope, spec: section(z.strictObject({})) })
  .transform(({ metadata: { namespace, name } }) => ({ kind: 'Export', namespace, name }));

const areDistinct = (values: readonly string[]): boolean => new Set(values).size === values.length;

const ports = nonEmptyList(
  z.strictObject({ name: dnsLabel.optional(), protocol, port: portNumber }),
)
  .transform((all) =>
    all.map((each) => ({ ...each, name: each.name ?? `${each.protocol}-${each.port}` })),
  )
  .refine(
    (all) =>
      areDistinct(all.map(({ name }) => name)) &&
      areDistinct(all.map((each) => `${each.port}/${each.protocol}`)),
    'has a port or a name twice',
  );

const balancing = section(
  z.strictObject({
    mode: z.enum(['All', 'Failover', 'SameAttribute']).default('All'),
    attribute: text
      .refine(isSiteKey, { error: ({ input }) => `${quote(input)} is not a site's attribute` })
      .optional(),
  }),
).transform(({ mode, attribute }, context): Balancing => {
  if (mode === 'SameAttribute' && attribute !== undefined) return { mode, attribute };
  if (mode !== 'SameAttribute' && attribute === undefined) return { mode };
  return refuse(context, [], 'attribute goes with mode: SameAttribute, and each needs the other');
});

export const serviceImport: z.ZodType<Import> = z
  .strictObject({
    ...envelope,
    metadata: envelope.metadata.extend({
      name: textLike(/^[a-z]([a-z\d-]{0,61}[a-z\d])?$/, "a Service's name"),
    }),
    spec: z.strictObject({
      export: section(
        z.strictObject({ namespace: dnsLabel.optional(), name: dnsLabel.optional() }),
      ),
      sources: nonEmptyList(z.strictObject({ peer: dnsLabel }))
        .transform((all) => all.map(({ peer }) => peer))
        .refine(areDistinct, 'names a peer twice'),
      ports,
      balancing,
      clients: attributeSelector.optional(),
    }),
  })
  .transform(({ metadata: { namespace, name }, spec }) => ({
    ...spec,
    kind: 'Import',
    namespace,
    name,
    export: { namespace: spec.export.namespace ?? namespace, name: spec.export.name ?? name },
    clients: spec.clients ?? [{ key: NAMESPACE_KEY, operator: 'In', values: [namespace] }],
  }));
