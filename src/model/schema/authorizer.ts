/** An external authorizer, in the format of Kyma's Istio resource. */
import { z } from 'zod';

import { quote } from '../../errors/problem.js';
import { list, portNumber, refuse, section, textLike, textMap } from './fields.js';
import { duration, headerValue, settableHeader } from './http-fields.js';

export interface ExternalAuthorizer {
  readonly name: string;
  /** `[namespace/]hostname`. */
  readonly service: string;
  readonly port: number;
  readonly pathPrefix?: string;
  readonly timeoutMs?: number;
  /** Patterns of header names, in lower case: `abc`, `abc*` or `*abc`. */
  readonly include: readonly string[];
  readonly toUpstream: readonly string[];
  readonly toDownstream: readonly string[];
  readonly onDeny: readonly string[];
  readonly add: ReadonlyMap<string, string>;
}

/** `%REQ(first?second)%` stands for the first of those headers that the request has. */
export const SUBSTITUTION = /%REQ\((:?[\w-]+)(?:\?(:?[\w-]+))?\)%/g;

export function matchesHeader(patterns: readonly string[], name: string): boolean {
  return patterns.some((pattern) => {
    if (pattern.startsWith('*')) return name.endsWith(pattern.slice(1));
    return pattern.endsWith('*') ? name.startsWith(pattern.slice(0, -1)) : pattern === name;
  });
}

export function hostOf({ service }: ExternalAuthorizer): string {
  return service.slice(service.indexOf('/') + 1);
}

const patterns = list(
  textLike(
    /^(\*[\w.-]{0,256}|[\w.-]{1,256}\*?)$/,
    'a header name, with at most one * at an end',
  ).transform((pattern) => pattern.toLowerCase()),
);

export const authorizerFields = {
  name: textLike(/^[A-Za-z\d]([\w.-]{0,251}[A-Za-z\d])?$/, 'a valid name'),
  service: textLike(
    /^([a-z\d-]{1,63}\/)?[\w-]+(\.[\w-]+)*\.?$/,
    'a host name, without a scheme or a port',
  ),
  // Kyma's own example writes the port as a string.
  port: z.preprocess(
    (port) => (typeof port === 'string' && /^\d+$/.test(port) ? Number(port) : port),
    portNumber,
  ),
  pathPrefix: textLike(/^\/[!-~]*$/, 'a path that starts with /').optional(),
  timeout: duration.optional(),
  headers: section(
    z.strictObject({
      inCheck: section(
        z.strictObject({ include: patterns, add: textMap(settableHeader, headerValue) }),
      ),
      toUpstream: section(z.strictObject({ onAllow: patterns })),
      toDownstream: section(z.strictObject({ onAllow: patterns, onDeny: patterns })),
    }),
  ),
};

export function readAuthorizer(
  fields: z.output<z.ZodObject<typeof authorizerFields>>,
): ExternalAuthorizer {
  const { name, service, port, pathPrefix, timeout, headers } = fields;
  return {
    name,
    service,
    port,
    pathPrefix,
    timeoutMs: timeout,
    ...headers.inCheck,
    toUpstream: headers.toUpstream.onAllow,
    toDownstream: headers.toDownstream.onAllow,
    onDeny: headers.toDownstream.onDeny,
  };
}

/** For a list whose items are referred to by name. */
export function refuseDuplicates(
  items: readonly { readonly name: string }[],
  context: z.RefinementCtx,
): void {
  items.forEach(({ name }, index) => {
    if (items.findIndex((other) => other.name === name) === index) return;
    refuse(context, [index, 'name'], `${quote(name)} is a duplicate: an earlier one has that name`);
  });
}
