/** A Peer describes another site. PeerSlices hold the workloads that the site has shared. */
import { z } from 'zod';

import type { Address } from '../../net/address.js';
import type { Prefix } from '../../net/prefix.js';
import { PREFIXES, type Site, SITE_KEYS } from '../attributes.js';
import {
  address,
  cidr,
  DNS_LABEL,
  envelope,
  type Labels,
  list,
  nonEmptyList,
  objectName,
  portNumber,
  protocol,
  section,
  text,
  textLike,
  textMap,
} from '../schema/fields.js';
import { LABEL_VALUE } from '../schema/selector.js';
import { LABEL_KEY } from '../selector.js';
import type { NamedPort } from './pod.js';

export interface Peer {
  readonly kind: 'Peer';
  readonly name: string;
  readonly host: string;
  readonly port: number;
  /** The ranges in the spec, and those that the controller accepted. Verdicts use `ranges`. */
  readonly askedRanges: readonly Prefix[];
  readonly ranges: readonly Prefix[];
  readonly site: Site;
  readonly timeoutMs: number;
  readonly expiryMs: number;
  /** When the site's workloads expire, in `Date.now()` time. */
  readonly expiresAt: number;
  /** How many PeerSlices the controller had written when it set `expiresAt`. */
  readonly slices: number;
}

/** A pod as its site reports it. There is no field for site attributes: the Peer sets those. */
export interface Workload {
  readonly namespace: string;
  readonly name: string;
  readonly addresses: readonly Address[];
  readonly labels: Labels;
  readonly ports: readonly NamedPort[];
  readonly owner?: string;
  readonly serviceAccount?: string;
  readonly images?: string;
  readonly initImages?: string;
  readonly services: readonly { readonly name: string; readonly labels: Labels }[];
}

export interface PeerSlice {
  readonly kind: 'PeerSlice';
  readonly name: string;
  readonly peer: string;
  readonly workloads: readonly Workload[];
}

export const dnsLabel = textLike(
  DNS_LABEL,
  'a name of up to 63 lower-case letters, digits and dashes',
);

const labelKey = textLike(LABEL_KEY, "a label's name");
export const strictLabels = textMap(labelKey, textLike(LABEL_VALUE, "a label's value"));

/** Excludes <, > and &, because an API server stores each as a six-byte JSON escape. */
const printableText = textLike(/^(?!.*[<>&])[!-~]+$/, 'printable text without a space, <, > or &');

export const workload: z.ZodType<Workload> = z.object({
  namespace: dnsLabel,
  name: objectName,
  addresses: z.array(address).min(1).max(2),
  labels: strictLabels,
  ports: list(z.object({ name: dnsLabel, protocol, port: portNumber })),
  owner: printableText.optional(),
  serviceAccount: objectName.optional(),
  images: printableText.optional(),
  initImages: printableText.optional(),
  services: list(z.object({ name: dnsLabel, labels: strictLabels })),
});

function seconds(min: number, defaultSeconds: number): z.ZodType<number> {
  return z
    .number()
    .refine((value) => Number.isInteger(value) && value >= min && value <= 86_400, {
      error: `is not a whole number from ${min} to 86400`,
    })
    .nullish()
    .transform((value) => 1000 * (value ?? defaultSeconds));
}

const endpoint = textLike(
  /^([A-Za-z\d.-]+|\[[A-Fa-f\d:]+\]):[1-9]\d{0,4}$/,
  'HOST:PORT, such as eu.example.com:9644',
)
  .transform((given) => {
    const colon = given.lastIndexOf(':');
    return { host: given.slice(0, colon).replace(/[[\]]/g, ''), port: +given.slice(colon + 1) };
  })
  .refine(({ port }) => port <= 65535, 'has no port from 1 to 65535');

const spec = z.strictObject({
  endpoint,
  ranges: nonEmptyList(cidr),
  site: section(
    z.strictObject({
      location: text.nullish(),
      environment: text.nullish(),
      attributes: textMap(labelKey),
    }),
  ),
  timeoutSeconds: seconds(3, 15),
  expirySeconds: seconds(10, 300),
});

const status = section(
  z.object({ ranges: list(cidr), expiresAt: text.nullish(), slices: z.number().optional() }),
).catch({ ranges: [] });

export const peer: z.ZodType<Peer> = z
  .strictObject({
    ...envelope,
    metadata: envelope.metadata.extend({ name: dnsLabel }),
    spec,
    status,
  })
  .transform(({ metadata, spec, status }) => {
    const { location, environment, attributes } = spec.site;
    // A Peer that no API server has stored has no controller to accept its ranges or renew it.
    const isFromManifest = !('uid' in metadata);
    return {
      kind: 'Peer',
      name: metadata.name,
      ...spec.endpoint,
      askedRanges: spec.ranges,
      ranges: isFromManifest ? spec.ranges : status.ranges,
      site: new Map([
        [SITE_KEYS.name, metadata.name],
        ...(location ? [[SITE_KEYS.location, location] as const] : []),
        ...(environment ? [[SITE_KEYS.environment, environment] as const] : []),
        ...[...attributes].map(([name, value]) => [PREFIXES.site + name, value] as const),
      ]),
      slices: status.slices ?? 0,
      timeoutMs: spec.timeoutSeconds,
      expiryMs: spec.expirySeconds,
      expiresAt: isFromManifest ? Infinity : Date.parse(status.expiresAt ?? '') || 0,
    };
  });

export const peerSlice: z.ZodType<PeerSlice> = z
  .strictObject({
    ...envelope,
    spec: z.strictObject({ peer: dnsLabel, workloads: list(workload) }),
  })
  .transform(({ metadata, spec }) => ({ kind: 'PeerSlice', name: metadata.name, ...spec }));
