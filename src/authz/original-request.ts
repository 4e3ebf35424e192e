/** Reads the request that a check is about, from the place where each proxy puts it. */
import type { IncomingMessage } from 'node:http';

import { TOKEN } from '../model/schema/http-fields.js';
import { canonicalHost } from '../net/hostname.js';
import { type Decision, denial, type Request } from '../request/request.js';
import type { Proxy } from './forwarded.js';

export type OriginalRequest = Pick<Request, 'method' | 'authority' | 'target'>;

const ABSOLUTE = /^https?:\/\/([^/?#]*)(.*)$/is;

/** Undefined unless the header occurs exactly once: of two, the proxy may have used the other. */
function oneHeader({ rawHeaders }: IncomingMessage, name: string): string | undefined {
  let found: string | undefined;
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const each = rawHeaders[at];
    if (each?.length !== name.length || (each !== name && each.toLowerCase() !== name)) continue;
    if (found !== undefined) return undefined;
    found = rawHeaders[at + 1];
  }
  return found;
}

export function splitUrl(url: string): Omit<OriginalRequest, 'method'> | undefined {
  const [, authority, rest] = ABSOLUTE.exec(url) ?? [];
  if (authority === undefined || rest === undefined) return undefined;
  return { authority, target: rest.startsWith('/') ? rest : `/${rest}` };
}

/** Invalid hosts never compare equal. */
function isSameHost(one: string, other = ''): boolean {
  const host = canonicalHost(one);
  return host !== undefined && host === canonicalHost(other);
}

function ofEnvoy(check: IncomingMessage): OriginalRequest | Decision {
  const { method = '', url: target = '' } = check;
  const authority = oneHeader(check, 'host');
  if (authority === undefined) return denial('bad_host', 'there is not exactly one host header');
  const absolute = target.startsWith('/') ? undefined : splitUrl(target);
  if (!absolute) return { method, authority, target };
  return isSameHost(absolute.authority, authority)
    ? { method, ...absolute }
    : denial('bad_host', 'the request line and the host header disagree');
}

/** nginx forwards the client's headers, so a client can forge the form that nginx does not set. */
function ofNginx(check: IncomingMessage): Partial<OriginalRequest> {
  const { headers } = check;
  const method = oneHeader(check, 'x-original-method');
  const url = oneHeader(check, 'x-original-url') ?? '';
  // nginx always writes a path. If there is none, the ? or # came from the client's Host header.
  const byUrl = /^[^?#/]*\/\/[^?#/]*\//.test(url) ? splitUrl(url) : undefined;
  if (!('x-original-uri' in headers)) return { method, ...byUrl };
  const [authority, target] = [oneHeader(check, 'host'), oneHeader(check, 'x-original-uri')];
  if (!('x-original-url' in headers)) return { method, authority, target };
  const isSame = byUrl && byUrl.target === target && isSameHost(byUrl.authority, authority);
  return isSame ? { method, ...byUrl } : {};
}

const REQUIRED_HEADERS = {
  nginx: 'x-original-method, and one of x-original-url and x-original-uri',
  traefik: 'x-forwarded-method, x-forwarded-host and x-forwarded-uri',
};

export function originalOf(proxy: Proxy, check: IncomingMessage): OriginalRequest | Decision {
  if (proxy === 'envoy') return ofEnvoy(check);
  const { method, authority, target } =
    proxy === 'nginx'
      ? ofNginx(check)
      : {
          method: oneHeader(check, 'x-forwarded-method'),
          authority: oneHeader(check, 'x-forwarded-host'),
          target: oneHeader(check, 'x-forwarded-uri'),
        };
  if (
    method === undefined ||
    authority === undefined ||
    target === undefined ||
    !TOKEN.test(method)
  )
    return denial('no_request', `the proxy must send ${REQUIRED_HEADERS[proxy]}, once each`);
  return { method, authority, target };
}
