/** Starts an HTTP request, directly or through a proxy. TLS is end to end in both cases. */
import { once } from 'node:events';
import { type ClientRequest, type IncomingMessage, request as plainRequest } from 'node:http';
import { request as tlsRequest, type RequestOptions } from 'node:https';
import { connect, isIP, type Socket } from 'node:net';
import { unescape } from 'node:querystring';
import { connect as tlsConnect } from 'node:tls';

import { codeOf, messageOf } from '../../errors/problem.js';
import { authorizationOf, hostOf, portOf } from './proxy.js';

type Limits = Pick<RequestOptions, 'signal' | 'timeout'>;

export async function startRequest(
  url: URL,
  options: RequestOptions,
  proxy: URL | undefined,
): Promise<ClientRequest> {
  const isPlain = url.protocol === 'http:';
  if (!proxy) return (isPlain ? plainRequest : tlsRequest)(url, options);
  if (!needsTunnel(proxy, url)) return viaProxy(proxy, url.host, { ...options, path: url.href });

  const socket = await openTunnel(proxy, url, options);
  try {
    if (isPlain) {
      const createConnection = (): Socket => socket.setTimeout(options.timeout ?? 0);
      return plainRequest(url, { ...options, agent: undefined, createConnection });
    }
    // The agent, which has the certificates, passes `socket` on to tls.connect.
    const tunnelled = { agent: false, ...options, socket };
    return tlsRequest(url, tunnelled);
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** Plain HTTP is forwarded instead, since many proxies allow CONNECT only to port 443. */
export function needsTunnel(proxy: URL, url: URL): boolean {
  return url.protocol === 'https:' || isSocks(proxy);
}

export function openTunnel(proxy: URL, url: URL, limits: Limits): Promise<Socket> {
  const open = isSocks(proxy) ? socksTunnel : connectTunnel;
  return withProxyInError(proxy, open(proxy, url, limits));
}

/** Connects to the proxy itself, for requests that the proxy forwards without a tunnel. */
export async function openProxy(proxy: URL, signal: AbortSignal): Promise<Socket> {
  const address = { host: hostOf(proxy), port: portOf(proxy), signal };
  const isPlain = proxy.protocol === 'http:';
  const socket = isPlain ? connect(address) : tlsConnect({ ...address, servername: sniOf(proxy) });
  await withProxyInError(proxy, once(socket, isPlain ? 'connect' : 'secureConnect'));
  return socket;
}

export function loginHeaders(proxy: URL): Record<string, string> {
  return proxy.username ? { 'proxy-authorization': authorizationOf(proxy) } : {};
}

function withProxyInError<Result>(proxy: URL, attempt: Promise<Result>): Promise<Result> {
  return attempt.catch((cause: unknown) => {
    throw new Error(`proxy ${proxy.host}: ${messageOf(cause) || (codeOf(cause) ?? '')}`, { cause });
  });
}

/** The TLS server name (SNI), which must not be an IP address. */
function sniOf(proxy: URL): string {
  return isIP(hostOf(proxy)) ? '' : proxy.hostname;
}

function isSocks({ protocol }: URL): boolean {
  return protocol.startsWith('socks');
}

function viaProxy(proxy: URL, host: string, options: RequestOptions): ClientRequest {
  const { method, path, signal, timeout } = options;
  const headers = Object.assign({ host }, options.headers, loginHeaders(proxy));
  // Without this, the proxy's certificate would be checked against the Host header.
  const servername = sniOf(proxy);
  const send = proxy.protocol === 'https:' ? tlsRequest : plainRequest;
  return send(proxy.origin, { method, path, headers, signal, timeout, servername, agent: false });
}

async function connectTunnel(proxy: URL, url: URL, { signal, timeout }: Limits): Promise<Socket> {
  const path = `${url.hostname}:${portOf(url)}`;
  const request = viaProxy(proxy, path, { method: 'CONNECT', path, signal, timeout });
  request.on('timeout', () => request.destroy(new Error('no answer'))).end();
  const [response, socket] = (await once(request, 'connect')) as [IncomingMessage, Socket];
  if (response.statusCode === 200) return socket.setTimeout(0);
  socket.destroy();
  throw new Error(`it refuses with HTTP ${response.statusCode ?? 0}`);
}

async function socksTunnel(proxy: URL, url: URL, { signal, timeout }: Limits): Promise<Socket> {
  const { SocksClient } = await import('socks');
  const [userId, password] = [unescape(proxy.username), unescape(proxy.password)];
  const address = { host: hostOf(proxy), port: portOf(proxy) };
  const connection = SocksClient.createConnection({
    command: 'connect',
    proxy: { ...address, type: 5, userId, password },
    destination: { host: hostOf(url), port: portOf(url) },
    existing_socket: connect({ ...address, signal }),
    timeout,
  });
  // The library's error includes its options, which include the password.
  const { socket } = await connection.catch((error: unknown) => {
    throw new Error(messageOf(error));
  });
  return socket;
}
