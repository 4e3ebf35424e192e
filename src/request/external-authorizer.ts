/** Calls an external authorizer the way Envoy's ext_authz filter does. */
import { Agent, type IncomingMessage, request as send, type RequestOptions } from 'node:http';

import { codeOf } from '../errors/problem.js';
import {
  type ExternalAuthorizer,
  hostOf,
  matchesHeader,
  SUBSTITUTION,
} from '../model/schema/authorizer.js';
import { RESERVED_HEADER } from '../model/schema/http-fields.js';
import { type Decision, denial, type Headers, headersOf, type Request } from './request.js';

export const DEFAULT_TIMEOUT_MS = 5000;
const MAX_BYTES = { head: 64 * 1024, body: 256 * 1024 };
/** These headers of a denial are relayed whatever `onDeny` lists. */
const ALWAYS_ON_DENY = ['location', 'www-authenticate', 'content-encoding'];

const agent = new Agent({ keepAlive: true, maxSockets: 256 });

export interface AllowResponse {
  readonly toUpstream: Headers;
  readonly toDownstream: Headers;
}

export type CallAuthorizer = (
  authorizer: ExternalAuthorizer,
  request: Request,
  headers: Headers,
) => Promise<AllowResponse | Decision>;

function pick(headers: Headers, patterns: readonly string[]): Headers {
  return new Map(
    [...headers].filter(([name]) => matchesHeader(patterns, name) && !RESERVED_HEADER.test(name)),
  );
}

function checkOf(
  authorizer: ExternalAuthorizer,
  request: Request,
  headers: Headers,
): RequestOptions {
  const { method, authority, target } = request;
  const pseudo = new Map([
    [':authority', authority],
    [':path', target],
    [':method', method],
    [':scheme', headers.get('x-forwarded-proto')?.[0]],
  ]);
  const read = (name: string | undefined = ''): string | undefined =>
    pseudo.get(name.toLowerCase()) ?? headers.get(name.toLowerCase())?.join();
  const sent = pick(headers, ['authorization', ...authorizer.include]);
  for (const [name, value] of authorizer.add)
    sent.set(name, [
      value.replace(
        SUBSTITUTION,
        (_, first: string, second?: string) => read(first) ?? read(second) ?? '',
      ),
    ]);
  return {
    host: hostOf(authorizer),
    port: authorizer.port,
    method,
    path: (authorizer.pathPrefix ?? '') + target,
    headers: { ...Object.fromEntries(sent), host: authority, 'content-length': '0' },
    maxHeaderSize: MAX_BYTES.head,
    agent,
  };
}

function exchange(check: RequestOptions): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const outgoing = send(check, resolve).on('error', (error) => {
      // The server may close an idle connection just as it is used.
      if (outgoing.reusedSocket && codeOf(error) === 'ECONNRESET') resolve(exchange(check));
      else reject(error);
    });
    // A response that switches protocols emits neither `response` nor `error`.
    outgoing.on('close', () => {
      setImmediate(reject, new Error('no answer'));
    });
    outgoing.end();
  });
}

async function bodyOf(response: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > MAX_BYTES.body) throw new RangeError('its answer is too large');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

export const callAuthorizer: CallAuthorizer = async (authorizer, request, headers) => {
  const { name, onDeny, timeoutMs = DEFAULT_TIMEOUT_MS } = authorizer;
  const signal = AbortSignal.timeout(timeoutMs);
  let response: IncomingMessage, body: Buffer;
  try {
    response = await exchange({ ...checkOf(authorizer, request, headers), signal });
    body = await bodyOf(response);
  } catch (error) {
    // Node's own messages may quote the request.
    const cause = codeOf(error) ?? (error instanceof RangeError ? error.message : 'no answer');
    return denial(
      'authorizer_error',
      `${name}: ${signal.aborted ? `no answer in ${timeoutMs} ms` : cause}`,
    );
  }

  const { statusCode: status = 0 } = response;
  const answered = headersOf(response.rawHeaders);
  const detail = `${name}: HTTP ${status}`;
  if (status === 200)
    return {
      toUpstream: pick(answered, authorizer.toUpstream),
      toDownstream: pick(answered, authorizer.toDownstream),
    };
  if (status < 200 || status >= 500) return denial('authorizer_error', detail);
  // nginx and Traefik would allow the request on any 2xx status.
  if (status < 300) return denial('authorizer_denied', `${detail}, and only 200 allows`);
  const relayed = pick(answered, onDeny.length > 0 ? [...onDeny, ...ALWAYS_ON_DENY] : ['*']);
  return { status, reason: 'authorizer_denied', detail, headers: relayed, body };
};
