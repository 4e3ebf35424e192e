/** A pod's own way to the API server. The client library would cost each node 50 MiB to tell it. */
import { readFile } from 'node:fs/promises';
import { Agent, type RequestOptions } from 'node:https';
import { isIPv6 } from 'node:net';

const FOLDER = '/var/run/secrets/kubernetes.io/serviceaccount';

/** What requests need of the library's KubeConfig. */
export interface ApiCredentials {
  /** The cluster's `proxy-url`, which comes before the environment's. */
  readonly proxy?: URL;
  getCurrentCluster(): { readonly server: string; readonly skipTLSVerify?: boolean } | null;
  applyToHTTPSOptions(options: RequestOptions): Promise<void>;
}

/** Nothing outside a pod. The files are read for each request, since the kubelet replaces them. */
export function serviceAccount(): ApiCredentials | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = process.env;
  if (!host) return undefined;
  const server = `https://${isIPv6(host) ? `[${host}]` : host}:${port}`;
  return {
    getCurrentCluster: () => ({ server }),
    async applyToHTTPSOptions(options): Promise<void> {
      const [ca, token] = await Promise.all([
        readFile(`${FOLDER}/ca.crt`),
        readFile(`${FOLDER}/token`, 'utf8'),
      ]);
      options.agent = new Agent({ ca });
      options.headers = { authorization: `Bearer ${token}` };
    },
  };
}
