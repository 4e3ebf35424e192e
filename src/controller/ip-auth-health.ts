/** Checks that ip-auth's pods still reach the API server. A pod stays Ready when it does not. */
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';

import { z } from 'zod';

import { IP_AUTH } from '../istio/providers.js';
import type { ApiClient } from '../source/kube/client.js';
import { ENDPOINT_SLICES, list } from '../source/kube/resources.js';
import type { StatusCondition } from './conditions.js';
import { ADMIN_PORT } from './ip-auth.js';

const TIMEOUT_MS = 3000;

const HEALTH_ERRORS = {
  CutOff: 'is cut off from the API server, and answers by the policies that it last read',
  NotAnswering: `does not answer the controller on port ${ADMIN_PORT}, so it may be out of date`,
};

const slice = z.object({
  endpoints: z.array(
    z.object({
      addresses: z.tuple([z.string()], z.string()),
      conditions: z.object({ ready: z.boolean().optional() }).optional(),
    }),
  ),
});

/** Returns the HTTP status, or undefined if there is no response. */
async function statusAt(host: string, path: string): Promise<number | undefined> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const request = get({ host, port: ADMIN_PORT, path, agent: false, signal });
  request.on('error', () => undefined);
  const [response] = (await once(request, 'response').catch(() => [])) as [IncomingMessage?];
  response?.destroy();
  return response?.statusCode;
}

async function healthErrorOf(host: string): Promise<keyof typeof HEALTH_ERRORS | undefined> {
  const status = await statusAt(host, '/readyz?include=api');
  if (status === undefined) return 'NotAnswering';
  // A pod that fails both probes is about to leave the Service.
  return status !== 200 && (await statusAt(host, '/readyz')) === 200 ? 'CutOff' : undefined;
}

/** `isReady` is whether the Deployment has a ready pod. */
export async function authorizerCondition(
  client: ApiClient,
  namespace: string,
  isReady: boolean,
): Promise<StatusCondition> {
  const type = 'AuthorizerReady';
  const { name } = IP_AUTH;
  const unavailable = `no pod of ${name} is ready`;
  if (!isReady) return { type, level: 'Processing', reason: 'Unavailable', message: unavailable };

  const hosts: string[] = [];
  const labelSelector = `kubernetes.io/service-name=${name}`;
  await list(client, { ...ENDPOINT_SLICES, namespace, labelSelector }, ({ value }) => {
    for (const { addresses, conditions } of slice.safeParse(value).data?.endpoints ?? [])
      if (conditions?.ready !== false) hosts.push(addresses[0]);
  });
  const errors = await Promise.all(hosts.sort().map(healthErrorOf));
  for (const [reason, text] of Object.entries(HEALTH_ERRORS)) {
    const affected = hosts.filter((_, index) => errors[index] === reason);
    if (affected.length > 0)
      return {
        type,
        level: 'Warning',
        reason,
        message: `${name} at ${affected.join(', ')} ${text}`,
      };
  }
  return { type, level: 'Ready', reason: 'Available', message: '' };
}
