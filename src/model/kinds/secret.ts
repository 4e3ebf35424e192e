/** The list service's credentials. No message ever quotes anything in a Secret. */
import { parse } from 'yaml';
import { z } from 'zod';

import { isRecord } from '../../source/object.js';
import { metadata } from '../schema/fields.js';

export interface OAuthCredentials {
  readonly clientId: string;
  readonly clientSecret: string;
}

/** Most Secrets are unrelated to bitfence, and none of their data is kept. */
export interface Secret {
  readonly kind: 'Secret';
  readonly namespace: string;
  readonly name: string;
  readonly credentials: OAuthCredentials | undefined;
}

/** Keys may be spelt `clientId`, `client_id` or `client-id`, or be in Kyma's `config.yaml`. */
export function credentialsIn(
  entries: Readonly<Record<string, unknown>>,
): OAuthCredentials | undefined {
  const find = (wanted: string): string | undefined => {
    const key = Object.keys(entries).find(
      (name) => name.toLowerCase().replace(/[-_]/g, '') === wanted,
    );
    const value = entries[key ?? ''];
    return typeof value === 'string' || typeof value === 'number'
      ? String(value).trim()
      : undefined;
  };
  const [clientId, clientSecret, config] = ['clientid', 'clientsecret', 'config.yaml'].map(find);
  if (clientId && clientSecret) return { clientId, clientSecret };
  try {
    const nested: unknown = parse(config ?? '', { schema: 'failsafe', logLevel: 'error' });
    return isRecord(nested) ? credentialsIn(nested) : undefined;
  } catch {
    return undefined;
  }
}

export function credentialsOfSecret(
  raw: Readonly<Record<string, unknown>>,
): OAuthCredentials | undefined {
  const data = Object.entries(isRecord(raw.data) ? raw.data : {}).map(
    ([key, value]) => [key, Buffer.from(String(value), 'base64').toString()] as const,
  );
  return credentialsIn({
    ...Object.fromEntries(data),
    ...(isRecord(raw.stringData) ? raw.stringData : {}),
  });
}

export const secret: z.ZodType<Secret> = z.looseObject({ metadata }).transform((raw) => ({
  kind: 'Secret',
  namespace: raw.metadata.namespace,
  name: raw.metadata.name,
  credentials: credentialsOfSecret(raw),
}));
