import { once } from 'node:events';
import { createServer, type Server } from 'node:http';

import type { Registry } from 'prom-client';

import { messageOf, UserError } from '../errors/problem.js';
import { ClientLimits } from './client-limits.js';

const LIMITS = { connections: 256, bytes: 16 * 2 ** 20, headerLines: 100, pipelined: 16 };

export interface ListenAddress {
  readonly host: string | undefined;
  readonly port: number;
}

/** Serves the probes and the metrics. Every route is read-only. */
export async function serveAdmin(
  address: ListenAddress,
  isReady: (query: URLSearchParams) => boolean,
  metrics: Registry,
): Promise<Server> {
  // Concurrent scrapes share one reading, and one copy of it.
  let scrape: Promise<Buffer> | undefined;
  const readMetrics = (): Promise<Buffer> =>
    (scrape ??= metrics
      .metrics()
      .then((text) => Buffer.from(text))
      .finally(() => (scrape = undefined)));
  const answer = async (
    path: string,
    query: URLSearchParams,
  ): Promise<[status: number, body: string | Buffer]> => {
    if (path === '/healthz') return [200, 'ok\n'];
    if (path === '/readyz') return isReady(query) ? [200, 'ready\n'] : [503, 'not ready\n'];
    if (path === '/metrics') return [200, await readMetrics()];
    return [404, 'not found\n'];
  };

  const server = createServer(({ method, url = '', socket }, response) => {
    if (method !== 'GET' && method !== 'HEAD') {
      response.writeHead(405, { allow: 'GET, HEAD' }).end();
      return;
    }
    void answer(url.replace(/\?.*/, ''), new URLSearchParams(url.replace(/^[^?]*/, '')))
      .catch((error: unknown) => [500, `${messageOf(error)}\n`] as const)
      .then(([status, body]) => {
        response.writeHead(status, { 'content-type': metrics.contentType }).end(body);
        clients.addUnsent(socket, response.writableLength);
      });
  });
  const clients = new ClientLimits(server, LIMITS);
  return listen(server, address, '--admin-listen');
}

export async function listen(
  server: Server,
  address: ListenAddress,
  flag: string,
): Promise<Server> {
  try {
    await once(server.listen(address.port, address.host), 'listening');
    return server;
  } catch (cause) {
    throw new UserError(`${flag}: ${messageOf(cause)}; choose another address`, { cause });
  }
}
