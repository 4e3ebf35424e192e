/** OAuth2's client credentials grant. */
import { z } from 'zod';

import type { OAuthCredentials } from '../../model/kinds/secret.js';
import { basicAuthorization } from '../../source/http/proxy.js';
import { type HttpAnswer, type HttpRequest, redact, request } from './http.js';

const MAX_ANSWER_BYTES = 2 ** 20;
/** A token is renewed when this much of its life has passed. */
const RENEW_AT = 0.9;
/** A shorter token or secret could turn up in a list by chance. */
const MIN_SECRET_LENGTH = 12;

const grant = z.object({
  access_token: z.string().regex(/^[!-~]+$/),
  expires_in: z.coerce.number().positive().optional().catch(undefined),
});

/** Only these error codes are quoted from a refusal, since the rest may echo the request. */
const REFUSAL =
  /"(invalid_(?:request|client|grant|scope)|unauthorized_client|unsupported_grant_type)"/;

interface Token {
  readonly value: string;
  readonly clientSecret: string;
  /** In `performance.now()` time. */
  readonly renewAt: number;
}

export class OAuthClient {
  readonly #tokenUrl: string;
  readonly #credentials: () => Promise<OAuthCredentials>;
  #token: Token | undefined;
  #granting: Promise<Token> | undefined;

  /** The credentials are read for each token, so that new ones need no restart. */
  constructor(tokenUrl: string, credentials: () => Promise<OAuthCredentials>) {
    this.#tokenUrl = tokenUrl;
    this.#credentials = credentials;
  }

  /** Sends the request with a bearer token. After a 401, it retries once with a new token. */
  async request(options: HttpRequest): Promise<HttpAnswer> {
    for (let isLast = false; ; isLast = true) {
      const token = await this.#currentToken(options.signal);
      const answer = await request({ ...options, authorization: `Bearer ${token.value}` });
      if (answer.status === 200 && leaksSecret(answer, token))
        throw new Error(`${redact(options.url)}: the answer repeats the credentials`);
      if (answer.status !== 401) return answer;
      if (this.#token === token) this.#token = undefined;
      if (isLast) return answer;
    }
  }

  async #currentToken(signal: AbortSignal): Promise<Token> {
    if (this.#token && performance.now() < this.#token.renewAt) return this.#token;
    this.#granting ??= this.#grant(signal).finally(() => (this.#granting = undefined));
    return (this.#token = await this.#granting);
  }

  async #grant(signal: AbortSignal): Promise<Token> {
    const { clientId, clientSecret } = await this.#credentials();
    const ask = (fields: Record<string, string>, authorization?: string): Promise<HttpAnswer> =>
      request({
        url: this.#tokenUrl,
        headers: {
          'content-type': 'application/x-www-form-urlencoded',
          accept: 'application/json',
        },
        authorization,
        body: new URLSearchParams({ grant_type: 'client_credentials', ...fields }).toString(),
        maxBytes: MAX_ANSWER_BYTES,
        signal,
      });
    const askedAt = performance.now();
    const basic = basicAuthorization(
      encodeURIComponent(clientId),
      encodeURIComponent(clientSecret),
    );
    let { status, bytes } = await ask({}, basic);
    // Servers differ on where they want the credentials.
    if (status === 400 || status === 401)
      ({ status, bytes } = await ask({ client_id: clientId, client_secret: clientSecret }));

    const place = redact(this.#tokenUrl);
    if (status !== 200) {
      const [, reason = ''] = REFUSAL.exec(bytes.toString()) ?? [];
      throw new Error(`${place}: no token: HTTP ${status} ${reason}`.trim());
    }
    const { data } = grant.safeParse(await new Response(bytes).json().catch(() => undefined));
    if (!data) throw new Error(`${place}: the answer has no access_token`);
    const renewAt = askedAt + RENEW_AT * 1000 * (data.expires_in ?? Infinity);
    return { value: data.access_token, clientSecret, renewAt };
  }
}

/** Parts of a response reach logs, statuses and the cache, so it must not contain a secret. */
function leaksSecret({ bytes, headers }: HttpAnswer, { value, clientSecret }: Token): boolean {
  const values = [...headers.values()];
  return [value, clientSecret].some(
    (secret) =>
      secret.length >= MIN_SECRET_LENGTH &&
      (bytes.includes(secret) || values.some((header) => header.includes(secret))),
  );
}
