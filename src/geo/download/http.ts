/** Requests to the servers that a GeoBlocking names. Errors quote no URL secret and no body. */
import type { Response as ProxiedResponse } from 'undici';

import { codeOf, messageOf } from '../../errors/problem.js';
import { authorizationOf, proxyFor } from '../../source/http/proxy.js';
import { DOWNLOAD_MS, tooLarge } from '../formats/limits.js';
import type { FetchOptions } from './proxied-fetch.js';

const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];

export interface HttpRequest {
  readonly url: string;
  readonly headers?: Readonly<Record<string, string>>;
  /** Sent only to the URL's own origin, not after a redirect to another. */
  readonly authorization?: string;
  /** With a body, the request is a POST and follows no redirect. */
  readonly body?: string;
  readonly maxBytes: number;
  readonly timeoutMs?: number;
  readonly signal: AbortSignal;
}

export interface HttpAnswer {
  readonly status: number;
  readonly headers: Headers;
  readonly bytes: Buffer;
}

type Fetched = Response | ProxiedResponse;

export function isUrl(text: string): boolean {
  return /^https?:\/\//i.test(text);
}

/** Removes a URL's user, password, folders and query, any of which may hold a secret. */
export function redact(url: string): string {
  const { origin, pathname } = new URL(url);
  return origin + pathname.replace(/^\/.+\/(?=.)/, '/…/');
}

export async function request(options: HttpRequest): Promise<HttpAnswer> {
  const { timeoutMs = DOWNLOAD_MS } = options;
  const ended = new AbortController();
  const end = (): void => {
    ended.abort();
  };
  const timer = setTimeout(end, timeoutMs);
  options.signal.addEventListener('abort', end);
  try {
    options.signal.throwIfAborted();
    const response = await follow(options, ended.signal);
    const headers = new Headers([...response.headers]);
    return { status: response.status, headers, bytes: await readBody(response, options.maxBytes) };
  } catch (error) {
    const cause = error instanceof TypeError ? (error.cause ?? 'it is not a valid request') : error;
    const why = ended.signal.aborted
      ? `no whole answer in ${timeoutMs / 1000} s`
      : messageOf(cause) || codeOf(cause);
    throw new Error(`${redact(options.url)}: ${why ?? 'failed'}`, { cause: error });
  } finally {
    clearTimeout(timer);
    options.signal.removeEventListener('abort', end);
    end();
  }
}

async function follow(options: HttpRequest, signal: AbortSignal): Promise<Fetched> {
  let url = new URL(options.url);
  const { origin } = url;
  let authorization = options.authorization ?? authorizationOf(url);
  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    url.username = url.password = '';
    if (url.origin !== origin) authorization = '';
    const response = await send(url, {
      method: options.body === undefined ? 'GET' : 'POST',
      headers: {
        'user-agent': 'bitfence',
        ...options.headers,
        ...(authorization && { authorization }),
      },
      body: options.body,
      redirect: 'manual',
      signal,
    });
    const location = response.headers.get('location');
    if (!REDIRECTS.includes(response.status) || !location || options.body !== undefined)
      return response;
    await response.body?.cancel();
    const next = URL.canParse(location, url.href) ? new URL(location, url) : undefined;
    if (!next || ![url.protocol, 'https:'].includes(next.protocol))
      throw new Error('it redirects to a URL that is not https');
    url = next;
  }
  throw new Error(`it redirects more than ${MAX_REDIRECTS} times`);
}

async function send(url: URL, options: FetchOptions): Promise<Fetched> {
  const proxy = proxyFor(url);
  if (!proxy) return fetch(url, options);
  const { fetchThrough } = await import('./proxied-fetch.js');
  return fetchThrough(proxy, url, options);
}

async function readBody({ body, headers }: Fetched, maxBytes: number): Promise<Buffer> {
  const refusal = new Error(`the answer ${tooLarge(maxBytes)}`);
  if (Number(headers.get('content-length')) > maxBytes) throw refusal;
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.length;
    if (size > maxBytes) throw refusal;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
