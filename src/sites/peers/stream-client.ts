/** Receives the stream from one Peer, and reconnects whenever it ends. */
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { get } from 'node:https';

import { messageOf, quote } from '../../errors/problem.js';
import type { Peer } from '../../model/kinds/peer.js';
import { backoffs, pause } from '../../source/backoff.js';
import { hasExpired, siteIn, type TlsCredentials } from '../credentials.js';
import { linesOf, STREAM_PATH } from '../wire.js';
import { ReceivedState } from './received-state.js';

const BACKOFF_MS = { first: 250, most: 4000 };
/** After a stream that lasted this long, the backoff is reset, however the stream ended. */
const STEADY_MS = 2000;
/** The time for a whole batch to arrive, even if bytes keep coming. */
const BATCH_MS = 60_000;

const REFUSALS = new Map([
  [403, 'it has no Peer for this site'],
  [503, 'it is not in step with its own API server'],
]);

export interface StreamClientDeps {
  readonly peer: () => Pick<Peer, 'name' | 'host' | 'port' | 'timeoutMs'>;
  readonly credentials: () => TlsCredentials | undefined;
  readonly onChange: () => void;
}

export class StreamClient {
  readonly received = new ReceivedState();
  /** When the last commit arrived, in `Date.now()` time. */
  heardAt = 0;
  /** Why the last stream ended. The next commit clears it. */
  failure: string | undefined;
  readonly #deps: StreamClientDeps;
  #attempt = new AbortController();
  #redial = new AbortController();

  constructor(deps: StreamClientDeps) {
    this.#deps = deps;
  }

  /** Reconnects at once, without backoff. Call it when the endpoint or the credentials change. */
  redial(): void {
    this.#attempt.abort(new Error('it is being dialled again'));
    this.#redial.abort();
  }

  /** Runs until the signal. */
  async run(signal: AbortSignal): Promise<void> {
    signal.addEventListener('abort', () => {
      this.redial();
    });
    for (let pauses = backoffs(BACKOFF_MS); !signal.aborted;) {
      const began = Date.now();
      const attempt = (this.#attempt = new AbortController());
      const { signal: redialled } = (this.#redial = new AbortController());
      const deadline = setTimeout(() => {
        attempt.abort(new Error(`no whole batch came in ${BATCH_MS / 1000} s`));
      }, BATCH_MS);
      this.failure = await this.#follow(attempt, deadline).then(
        () => 'it ended the stream',
        (error: unknown) => describe(attempt.signal.reason ?? error),
      );
      clearTimeout(deadline);
      attempt.abort();
      this.#deps.onChange();
      if (this.heardAt - began > STEADY_MS) pauses = backoffs(BACKOFF_MS);
      await pause(pauses.next().value, redialled);
      if (redialled.aborted) pauses = backoffs(BACKOFF_MS);
    }
  }

  async #follow(attempt: AbortController, deadline: NodeJS.Timeout): Promise<void> {
    const { name, host, port, timeoutMs } = this.#deps.peer();
    const credentials = this.#deps.credentials();
    if (!credentials) throw new Error('this site has no certificate');
    let certificate: X509Certificate | undefined;
    const request = get({
      ...credentials,
      host,
      port,
      path: STREAM_PATH,
      agent: false,
      signal: attempt.signal,
      timeout: timeoutMs,
      // Explicit, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn it off.
      rejectUnauthorized: true,
      checkServerIdentity: (_, { raw }) => {
        const site = siteIn((certificate = new X509Certificate(raw)));
        return site === name ? undefined : new Error(`its certificate is that of ${quote(site)}`);
      },
    });
    request.on('timeout', () => {
      attempt.abort(new Error(`it was silent for ${timeoutMs / 1000} s`));
    });
    // Once there is a response, its reader gets the error.
    request.on('error', () => undefined);
    request.on('upgrade', (_, socket) => {
      socket.destroy();
      attempt.abort(new Error('it answered with another protocol'));
    });
    const [response] = (await once(request, 'response', { signal: attempt.signal })) as [
      IncomingMessage,
    ];
    const { statusCode = 0 } = response;
    if (statusCode !== 200)
      throw new Error(REFUSALS.get(statusCode) ?? `it answered ${statusCode}`);

    const commits = this.received.follow(linesOf(response.setEncoding('utf8')));
    for (let { revision } = this.received; !(await commits.next()).done;) {
      if (!certificate || hasExpired(certificate)) throw new Error('its certificate has expired');
      const hasChanged = this.failure !== undefined || revision !== this.received.revision;
      [this.heardAt, this.failure, revision] = [Date.now(), undefined, this.received.revision];
      deadline.refresh();
      if (hasChanged) this.#deps.onChange();
    }
  }
}

/** A server rejects a client's certificate after the handshake, and may give no reason. */
function describe(error: unknown): string {
  const message = messageOf(error);
  if (message === 'aborted') return 'the stream was cut';
  return /hang up|ECONNRESET/.test(message)
    ? `${message}: does it trust this site's certificate?`
    : message;
}
