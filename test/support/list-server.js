// OAuth2, a list service, feeds and an event sink, on the loopback of the test's own namespace.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';

export const CLIENT = { clientId: 'gb-client', clientSecret: 'very:secret value+1' };

export const kymaList = (...networks) =>
  JSON.stringify(networks.map((network) => ({ network, policy: 'BLOCK_ACCESS' })));

/** That many non-adjacent addresses, from 198.18.0.0 up. */
export const filler = (count) =>
  Array.from({ length: count }, (_, n) => `198.18.${n >> 7}.${2 * (n % 128)}/32`);

export function secret(namespace = 'default', stringData = CLIENT) {
  return {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name: 'gb-secret', namespace },
    stringData,
  };
}

export class ListServer {
  /** Each request with its path, headers and body, and the status that it got. */
  requests = [];
  /** The batches that were accepted. */
  batches = [];
  /** Handlers that replace the usual response, by path. */
  faults = new Map();
  tokenSeconds = 3600;
  /** Where the server expects the client's credentials: "header" or "body". */
  credentialsIn = 'header';
  tokens = new Set();
  #lists = new Map();
  #serial = 0;

  static async start(t, host = '127.0.0.1') {
    const server = new ListServer();
    server.http = createServer((request, response) => server.#answer(request, response));
    await once(server.http.listen(0, host), 'listening');
    server.origin = `http://${host}:${server.http.address().port}`;
    t.teardown(() => server.stop());
    return server;
  }

  get events() {
    return this.batches.flatMap(({ events }) => events);
  }

  /** The statuses that a path has answered with. */
  statuses(path) {
    return this.requests.filter((each) => each.path === path).map(({ status }) => status);
  }

  /** Lists under /lists/ need a token. Returns the URL. */
  publish(path, body, version = `v${++this.#serial}`) {
    this.#lists.set(path, { body, version, etag: `"${version}"` });
    return this.origin + path;
  }

  /** The `gbService` of a GeoBlocking. */
  service(refreshInSeconds = 3600) {
    return {
      secret: 'gb-secret',
      tokenUrl: `${this.origin}/oauth2/token`,
      ipRange: { url: `${this.origin}/lists/some-list`, refreshInSeconds },
      events: {
        url: `${this.origin}/events`,
        lobId: 'kyma',
        productId: 'some-product',
        systemId: 'some-system',
      },
    };
  }

  stop() {
    this.http.close();
    this.http.closeAllConnections();
  }

  async resume() {
    const { hostname, port } = new URL(this.origin);
    await once(this.http.listen(port, hostname), 'listening');
  }

  async #answer(request, response) {
    const { headers, url } = request;
    const path = url.replace(/\?.*/, '');
    const record = { path, headers, body: await text(request).catch(() => '') };
    this.requests.push(record);
    if (this.faults.has(path)) this.faults.get(path)(response, request);
    else this.#serve(record, response);
    record.status = response.statusCode;
  }

  #serve({ path, headers, body }, response) {
    const list = this.#lists.get(path);
    if (path === '/oauth2/token') return this.#grant(headers, new URLSearchParams(body), response);
    if (/^\/(lists|events)/.test(path) && !this.tokens.has(headers.authorization?.slice(7)))
      return response.writeHead(401).end();
    if (path === '/events') {
      this.batches.push(JSON.parse(body));
      return response.writeHead(202).end();
    }
    if (!list) return response.writeHead(404).end('<html>Not found</html>');
    if (headers['if-none-match'] === list.etag) return response.writeHead(304).end();
    return response
      .writeHead(200, { etag: list.etag, 'x-list-version': list.version })
      .end(list.body);
  }

  #grant({ authorization = '' }, form, response) {
    const [id, password] =
      this.credentialsIn === 'body'
        ? [form.get('client_id'), form.get('client_secret')]
        : atob(authorization.slice(6)).split(':').map(decodeURIComponent);
    const isRight = id === CLIENT.clientId && password === CLIENT.clientSecret;
    if (!isRight || form.get('grant_type') !== 'client_credentials') {
      // Echoes the credentials, as a careless server does.
      const refusal = { error: 'invalid_client', error_description: `${form} ${authorization}` };
      return response.writeHead(401).end(JSON.stringify(refusal));
    }
    const token = `access-token-${++this.#serial}`;
    this.tokens.add(token);
    return response.end(JSON.stringify({ access_token: token, expires_in: this.tokenSeconds }));
  }
}
