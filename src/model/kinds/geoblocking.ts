import { z } from 'zod';

import type { FieldPath, Origin } from '../../errors/problem.js';
import { parseCidr } from '../../net/cidr.js';
import { formatPrefix, parsePrefix } from '../../net/prefix.js';
import { countryCode } from '../schema/country.js';
import {
  envelope,
  list,
  metadata,
  objectName,
  parsedText,
  refuse,
  section,
  text,
  wholeNumber,
} from '../schema/fields.js';

/** Lists the hashes of downloads that are accepted although they look suspicious. */
export const ACCEPT_ANNOTATION = 'bitfence.dev/accept-list';

export const SERVICE_LIST = 'list service';

const MAX_FEEDS = 32;
const REFRESH_SECONDS = { default: 3600, max: 7 * 86_400 };

export type GeoMode = 'Enforce' | 'Audit';
export type ListAction = 'allow' | 'block';

export interface Countries {
  /** With `allow`, only these countries may connect. */
  readonly action: ListAction;
  readonly codes: readonly string[];
}

/** A feed, or the list service's list. */
export interface RemoteList {
  readonly name: string;
  /** Where the spec names it. */
  readonly field: FieldPath;
  readonly url: string;
  readonly action: ListAction;
  readonly refreshMs: number;
  readonly isFromService: boolean;
}

export interface ListServiceSpec {
  /** In the GeoBlocking's namespace. */
  readonly secret: string;
  readonly tokenUrl: string;
  readonly events?: {
    readonly url: string;
    readonly lobId?: string | null;
    readonly productId?: string | null;
    readonly systemId?: string | null;
  } | null;
}

export interface GeoSpec {
  readonly mode: GeoMode;
  /** In the GeoBlocking's namespace. */
  readonly configMap: string | undefined;
  readonly countries: Countries | undefined;
  readonly remotes: readonly RemoteList[];
  readonly service: ListServiceSpec | undefined;
  readonly trustedProxies: readonly string[];
}

export interface GeoBlocking {
  readonly kind: 'GeoBlocking';
  readonly namespace: string;
  readonly name: string;
  readonly origin: Origin;
  /** `uid` and `createdAt` are empty in a manifest that no API server has stored. */
  readonly uid: string;
  readonly createdAt: string;
  readonly generation: number;
  readonly accepted: readonly string[];
  /** Undefined if the stored spec is invalid. The object can still be the active GeoBlocking. */
  readonly spec: GeoSpec | undefined;
  /** As the controller last wrote it. */
  readonly status: unknown;
}

/** The error never quotes the URL, which may contain an API key. */
export const listUrl = z
  .string()
  .refine(
    (value) => /^https?:\/\/\S+$/i.test(value) && URL.canParse(value),
    'expected an http or https URL',
  );

export const refreshInSeconds = wholeNumber(
  1,
  REFRESH_SECONDS.max,
  `from 1 to ${REFRESH_SECONDS.max} seconds`,
)
  .nullish()
  .transform((seconds) => seconds ?? REFRESH_SECONDS.default);

const codes = z.array(countryCode).nullish();

const countries = z
  .strictObject({ block: codes, allow: codes })
  .refine(({ block, allow }) => !block?.length || !allow?.length, 'give block or allow, not both')
  .refine(({ block, allow }) => block ?? allow, 'give block or allow')
  .refine(({ block, allow }) => allow?.length !== 0 || block?.length, {
    path: ['allow'],
    error: 'is empty, which would block everyone',
  })
  .transform(({ block, allow }): Countries => ({
    action: allow?.length ? 'allow' : 'block',
    codes: [...new Set([...(allow ?? []), ...(block ?? [])])].sort(),
  }));

const feeds = z
  .array(
    z.strictObject({
      name: objectName,
      url: listUrl,
      action: z.enum(['Block', 'Allow']).nullish(),
      refreshInSeconds,
    }),
  )
  .max(MAX_FEEDS, `a GeoBlocking has at most ${MAX_FEEDS} feeds`)
  .superRefine((all, context) => {
    all.forEach(({ name }, index) => {
      if (all.findIndex((other) => other.name === name) !== index)
        refuse(context, [index, 'name'], 'is given twice');
    });
  });

const gbService = z
  .strictObject({
    secret: objectName,
    tokenUrl: listUrl,
    ipRange: z.strictObject({ url: listUrl, refreshInSeconds }).nullish(),
    events: z
      .strictObject({
        url: listUrl,
        lobId: text.nullish(),
        productId: text.nullish(),
        systemId: text.nullish(),
      })
      .nullish(),
  })
  .refine(({ ipRange, events }) => ipRange ?? events, 'give ipRange, events or both');

const trustedProxy = parsedText((value) => parseCidr(value) ?? parsePrefix(value), 'a CIDR');

const specFields = z.strictObject({
  mode: z.enum(['Enforce', 'Audit']).nullish(),
  ipRange: z.strictObject({ configMap: objectName }).nullish(),
  countries: countries.nullish(),
  feeds: feeds.nullish(),
  gbService: gbService.nullish(),
  trustedProxies: list(trustedProxy),
});

function remotesOf({ gbService, feeds }: z.output<typeof specFields>): RemoteList[] {
  const remotes = (feeds ?? []).map((feed, index): RemoteList => ({
    name: `feed ${feed.name}`,
    field: ['spec', 'feeds', index, 'url'],
    url: feed.url,
    action: feed.action === 'Allow' ? 'allow' : 'block',
    refreshMs: 1000 * feed.refreshInSeconds,
    isFromService: false,
  }));
  if (!gbService?.ipRange) return remotes;
  const served: RemoteList = {
    name: SERVICE_LIST,
    field: ['spec', 'gbService', 'ipRange', 'url'],
    url: gbService.ipRange.url,
    action: 'block',
    refreshMs: 1000 * gbService.ipRange.refreshInSeconds,
    isFromService: true,
  };
  return [served, ...remotes];
}

const spec = specFields
  .refine(
    (all) => all.ipRange ?? all.countries ?? all.gbService?.ipRange ?? all.feeds?.length,
    'give at least one of ipRange, countries, feeds and gbService.ipRange',
  )
  .transform((all): GeoSpec => {
    const { secret, tokenUrl = '', events } = all.gbService ?? {};
    return {
      mode: all.mode ?? 'Enforce',
      configMap: all.ipRange?.configMap,
      countries: all.countries?.codes.length ? all.countries : undefined,
      remotes: remotesOf(all),
      service: secret ? { secret, tokenUrl, events } : undefined,
      trustedProxies: all.trustedProxies.map(formatPrefix),
    };
  });

/** The fields beside the spec, in a kind that has downloads. */
export const listOwner = z.object({
  metadata: metadata.extend({
    uid: text.nullish(),
    creationTimestamp: text.nullish(),
    generation: z.number().nullish(),
    annotations: section(z.object({ [ACCEPT_ANNOTATION]: text.nullish() })),
  }),
  status: z.unknown().optional(),
});

export function acceptedHashes({ annotations }: z.output<typeof listOwner>['metadata']): string[] {
  return annotations[ACCEPT_ANNOTATION]?.split(/[\s,]+/) ?? [];
}

function build(
  { metadata, status }: z.output<typeof listOwner>,
  geoSpec?: GeoSpec,
): Omit<GeoBlocking, 'origin'> {
  return {
    kind: 'GeoBlocking',
    namespace: metadata.namespace,
    name: metadata.name,
    uid: metadata.uid ?? '',
    createdAt: metadata.creationTimestamp ?? '',
    generation: metadata.generation ?? 0,
    accepted: acceptedHashes(metadata),
    spec: geoSpec,
    status,
  };
}

export const geoBlocking: z.ZodType<Omit<GeoBlocking, 'origin'>> = z
  .strictObject({ ...envelope, ...listOwner.shape, spec })
  .transform((fields) => build(fields, fields.spec));

export const unreadableGeoBlocking = listOwner.transform((fields) => build(fields));

const enforced = z.object({ inForce: z.object({ mode: z.enum(['Enforce', 'Audit']) }) });

/** The mode in force according to the status. Undefined until the controller loads the lists. */
export function enforcedMode({ status }: GeoBlocking): GeoMode | undefined {
  return enforced.safeParse(status).data?.inForce.mode;
}
