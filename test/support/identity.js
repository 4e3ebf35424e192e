// An issuer of tokens and a login authorizer, on the loopback of the test's own namespace.
import { once } from 'node:events';
import { createServer } from 'node:http';

import { exportJWK, generateKeyPair, SignJWT } from 'jose';

export const ISSUER = 'https://id.example.com';

export async function serve(t, handler, port = 0, host = '127.0.0.1') {
  const server = createServer(handler);
  await once(server.listen(port, host), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  return server.address().port;
}

export async function newKey(kid, alg = 'ES256') {
  const { privateKey, publicKey } = await generateKeyPair(alg);
  return {
    jwk: { ...(await exportJWK(publicKey)), kid },
    sign: (claims = {}, header = {}) =>
      new SignJWT({
        iss: ISSUER,
        aud: 'shop',
        sub: 'ada',
        exp: Math.floor(Date.now() / 1000) + 3600,
        ...claims,
      })
        .setProtectedHeader({ alg, kid, ...header })
        .sign(privateKey),
  };
}

export const keySet = (...keys) => JSON.stringify({ keys: keys.map(({ jwk }) => jwk) });

/** Set `keys` to rotate them, and `status` to make it fail. */
export async function startIssuer(t, ...keys) {
  const issuer = { keys, status: 200, fetches: 0 };
  const port = await serve(t, (_, response) => {
    issuer.fetches++;
    response.writeHead(issuer.status).end(keySet(...issuer.keys));
  });
  return Object.assign(issuer, { uri: `http://127.0.0.1:${port}/keys` });
}

/**
 * Like oauth2-proxy: an unknown client is redirected with a cookie, returns to the callback with
 * that cookie and a code, and gets a session. `renewed` are the cookies that each later visit sets.
 */
export async function startLogin(t, renewed = ['seen=1', 'renewed=1']) {
  const login = { checks: [] };
  login.port = await serve(t, ({ method, url, headers }, response) => {
    login.checks.push({ method, url, headers });
    const cookies = new URLSearchParams((headers.cookie ?? '').replaceAll('; ', '&'));
    const { pathname, searchParams } = new URL(url, 'http://login');
    if (pathname.endsWith('/callback') && searchParams.get('state') === cookies.get('csrf')) {
      const cookie = [`session=${searchParams.get('code')}; HttpOnly`, 'csrf=; Max-Age=0'];
      response.writeHead(302, { location: '/account', 'set-cookie': cookie }).end();
    } else if (cookies.has('session')) {
      response
        .writeHead(200, {
          'x-auth-request-user': cookies.get('session'),
          'set-cookie': renewed,
          'x-internal': '1',
        })
        .end();
    } else {
      const location = `${ISSUER}/authorize?state=nonce`;
      response
        .writeHead(302, { location, 'set-cookie': 'csrf=nonce', 'x-internal': '1' })
        .end('Found');
    }
  });
  return login;
}
