/** The HTTP server for checks. It never answers 5xx, on which a proxy may be set to fail open. */
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';

import type { Registry } from 'prom-client';

import { listen, type ListenAddress } from '../daemon/admin-server.js';
import { ClientLimits } from '../daemon/client-limits.js';
import { registerMetric } from '../daemon/metrics.js';
import { codeOf } from '../errors/problem.js';
import { type Headers, headSize } from '../request/request.js';

/** More than the proxies forward by default. */
const MAX_HEADER_BYTES = 128 * 1024;
const LIMITS = { connections: 4096, bytes: 64 * 2 ** 20, headerLines: 2500, pipelined: 256 };
const LINGER_MS = 1000;
const REFUSED: CheckResponse = { status: 403, reason: 'bad_request' };

export interface CheckResponse {
  readonly status: number;
  readonly reason?: string;
  readonly address?: string | null;
  readonly headers?: Headers;
  readonly body?: Buffer;
}

/** An undefined result means a plain 200. An undefined request is one that could not be parsed. */
export type Check = (
  request: IncomingMessage | undefined,
) => CheckResponse | undefined | Promise<CheckResponse | undefined>;

export class CheckServer {
  readonly #server: Server;
  #isDraining = false;

  constructor(checkAny: Check, registry: Registry) {
    const check: Check = (request) => checkAny(request && fits(request) ? request : undefined);
    const respond = (response: ServerResponse, result: CheckResponse | undefined): void => {
      // The proxy adds its own Date header.
      response.sendDate = false;
      if (this.#isDraining) response.shouldKeepAlive = false;
      if (result) response.writeHead(result.status, fieldsOf(result)).end(result.body);
      else response.end();
      if (result?.body) clients.addUnsent(response.req.socket, response.writableLength);
    };
    const answer = (request: IncomingMessage, response: ServerResponse): void => {
      const result = check(request);
      if (result instanceof Promise)
        result
          .then((settled) => {
            respond(response, settled);
          })
          .catch(() => response.destroy());
      else respond(response, result);
    };
    // For CONNECT and parse errors Node gives only the socket. No identity headers are sent on it.
    const answerOnSocket = (request: IncomingMessage | undefined, socket: Duplex): void => {
      const checked = check(request);
      const result = checked instanceof Promise || checked?.headers ? REFUSED : checked;
      const fields = [...fieldsOf(result), 'connection', 'close'];
      const head = fields.map((text, index) => text + (index % 2 ? '\r\n' : ': ')).join('');
      socket.on('error', () => socket.destroy());
      socket.end(`HTTP/1.1 ${result ? '403 Forbidden' : '200 OK'}\r\n${head}\r\n`);
      setTimeout(() => socket.destroy(), LINGER_MS).unref();
    };

    // An idle connection closes only to make room, because the proxy may be about to use it.
    const limits = { maxHeaderSize: MAX_HEADER_BYTES, keepAliveTimeout: 0 };
    this.#server = createServer({ ...limits, requireHostHeader: false }, answer)
      .on('checkContinue', answer)
      .on('checkExpectation', answer)
      .on('connect', answerOnSocket)
      .on('clientError', (error, socket) => {
        // More of a refused request may still be coming.
        if (socket.writableEnded) return;
        if (socket.writable && codeOf(error)?.startsWith('HPE_')) answerOnSocket(undefined, socket);
        else socket.destroy();
      });
    const clients = new ClientLimits(this.#server, LIMITS);
    registerMetric(
      registry,
      'bitfence_authz_connections_closed_total',
      'Connections that were closed to stay within the limits on clients.',
      [],
      () => [[{}, clients.closed]],
    );
  }

  async listen(address: ListenAddress): Promise<void> {
    await listen(this.#server, address, '--listen');
  }

  /** Checks are still answered, but each response closes its connection. */
  drain(): void {
    this.#isDraining = true;
  }

  async close(): Promise<void> {
    const timer = setTimeout(() => {
      this.#server.closeAllConnections();
    }, LINGER_MS);
    await once(this.#server.close(), 'close');
    clearTimeout(timer);
  }
}

/** Node's own limit leaves out the separators, and it silently drops the lines that are too many. */
function fits({ url = '', rawHeaders }: IncomingMessage): boolean {
  return (
    rawHeaders.length <= 2 * LIMITS.headerLines && headSize(url, rawHeaders) <= MAX_HEADER_BYTES
  );
}

/** Alternating names and values. Our own denials have no body, which would cost a second write. */
function fieldsOf(answer: CheckResponse | undefined): string[] {
  const fields = ['content-length', answer?.body ? String(answer.body.length) : '0'];
  if (answer?.reason) fields.push('x-bitfence-reason', answer.reason);
  if (answer?.address) fields.push('x-bitfence-address', answer.address);
  for (const [name, lines] of answer?.headers ?? [])
    for (const line of lines) fields.push(name, line);
  return fields;
}
