/** Node's fetch takes no proxy, so this uses undici directly. It is loaded only with a proxy. */
import { Agent, buildConnector, type Dispatcher, fetch, type Response } from 'undici';

import { loginHeaders, needsTunnel, openProxy, openTunnel } from '../../source/http/transport.js';

export interface FetchOptions {
  readonly method: string;
  readonly headers: Record<string, string>;
  readonly body: string | undefined;
  readonly redirect: 'manual';
  /** The caller must abort this when it is done, to close the connections. */
  readonly signal: AbortSignal;
}

export function fetchThrough(proxy: URL, url: URL, options: FetchOptions): Promise<Response> {
  const { signal } = options;
  const dispatcher = dispatcherOf(proxy, url, signal);
  signal.addEventListener('abort', () => void dispatcher.destroy());
  return fetch(url, { ...options, dispatcher });
}

function dispatcherOf(proxy: URL, url: URL, signal: AbortSignal): Dispatcher {
  const isTunnelled = needsTunnel(proxy, url);
  const agent = new Agent({
    connect: (options, done): void => {
      (isTunnelled ? openTunnel(proxy, url, { signal }) : openProxy(proxy, signal)).then(
        (httpSocket) => {
          if (url.protocol === 'http:') done(null, httpSocket);
          else buildConnector({})({ ...options, httpSocket }, done);
        },
        (error: unknown) => {
          done(error as Error, null);
        },
      );
    },
  });
  if (isTunnelled) return agent;
  return agent.compose((dispatch) => (options, handler) => {
    const headers = Object.assign({}, options.headers, loginHeaders(proxy));
    return dispatch({ ...options, path: `${url.origin}${options.path}`, headers }, handler);
  });
}
