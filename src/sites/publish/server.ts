/** Streams this site's catalog to its Peers. The server is read-only. */
import type { X509Certificate } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createServer, type Server } from 'node:https';
import { TLSSocket } from 'node:tls';

import { ClientLimits } from '../../daemon/client-limits.js';
import { hasExpired, siteIn, type TlsCredentials } from '../credentials.js';
import { LIMITS, STREAM_PATH } from '../wire.js';
import { batchBetween, type CatalogVersion } from './catalog.js';

const HANDSHAKE_MS = 10_000;
const MAX_CONNECTIONS = 1024;
/** A response closes its connection, so a pipelined request could never be answered. */
const CLIENT_LIMITS = {
  connections: Infinity,
  bytes: 16 * 2 ** 20,
  headerLines: 100,
  pipelined: 0,
};
/** A site has one leader, but a previous leader's dead stream may not have been detected yet. */
const MAX_STREAMS_PER_SITE = 3;

interface Stream {
  readonly site: string;
  readonly certificate: X509Certificate;
  readonly response: ServerResponse;
}

export class FabricServer {
  readonly server: Server;
  readonly #isPeer: (site: string) => boolean;
  readonly #streams = new Set<Stream>();
  /** The lines that every stream has been sent. Undefined while the catalog may be out of date. */
  #lines: CatalogVersion['lines'] | undefined;

  constructor(isPeer: (site: string) => boolean) {
    this.#isPeer = isPeer;
    // Until it has credentials, every handshake fails.
    const options = { requestCert: true, rejectUnauthorized: true, ca: [] };
    this.server = createServer(
      { ...options, handshakeTimeout: HANDSHAKE_MS, headersTimeout: HANDSHAKE_MS },
      (request, response) => {
        this.#answer(request, response);
      },
    );
    this.server.maxConnections = MAX_CONNECTIONS;
    new ClientLimits(this.server, CLIENT_LIMITS, 'secureConnection');
  }

  /** Ends every stream, since its client may no longer be trusted. */
  use(credentials: TlsCredentials): void {
    this.server.setSecureContext(credentials);
    this.server.closeAllConnections();
  }

  /** Sends what has changed. An empty batch is the heartbeat. */
  publish(lines: CatalogVersion['lines'] | undefined): void {
    const batch = lines && this.#lines && Buffer.from(batchBetween(this.#lines, lines));
    this.#lines = lines;
    for (const { site, certificate, response } of this.#streams) {
      const isStuck = response.writableLength > 2 * LIMITS.siteBytes;
      if (batch && !isStuck && this.#isPeer(site) && !hasExpired(certificate))
        response.write(batch);
      else response.destroy();
    }
  }

  #answer({ method, url, socket }: IncomingMessage, response: ServerResponse): void {
    const certificate = socket instanceof TLSSocket ? socket.getPeerX509Certificate() : undefined;
    const site = certificate && siteIn(certificate);
    const refuse = (status: number): void => {
      response.writeHead(status, { connection: 'close' }).end();
    };
    if (!certificate || site === undefined || !this.#isPeer(site)) refuse(403);
    else if (method !== 'GET' || url !== STREAM_PATH) refuse(404);
    else if (!this.#lines) refuse(503);
    else this.#open({ site, certificate, response }, this.#lines);
  }

  #open(stream: Stream, lines: CatalogVersion['lines']): void {
    const earlier = [...this.#streams].filter(({ site }) => site === stream.site);
    for (const old of earlier.slice(0, 1 - MAX_STREAMS_PER_SITE)) {
      old.response.destroy();
      this.#streams.delete(old);
    }
    this.#streams.add(stream);
    stream.response
      .on('close', () => this.#streams.delete(stream))
      .writeHead(200, { 'content-type': 'application/jsonl', connection: 'close' })
      .write(batchBetween(new Map(), lines));
  }
}
