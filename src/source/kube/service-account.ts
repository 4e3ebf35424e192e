/** In-cluster credentials, without the client library, which would cost each node 50 MiB. */
import { readFile } from 'node:fs/promises';
import { Agent, type RequestOptions } from 'node:https';
import { isIPv6 } from 'node:net';

const FOLDER = '/var/run/secrets/kubernetes.io/serviceaccount';

/** The part of the client library's KubeConfig that requests need. */
export interface ApiCredentials {
  /** The cluster's `proxy-url`, which overrides the proxy environment variables. */
  readonly proxy?: URL;
  getCurrentCluster(): { readonly server: string; readonly skipTLSVerify?: boolean } | null;
  applyToHTTPSOptions(options: RequestOptions): Promise<void>;
}

/** Undefined outside a pod. The kubelet rotates the files, so each request reads them again. */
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
