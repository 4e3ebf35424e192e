/** Applies the Deployment and the Service of ip-auth, the authorizer. */
import { z } from 'zod';

import { FROM_CONTROLLER, type GeoOptions } from '../daemon/options.js';
import { IP_AUTH } from '../istio/providers.js';
import type { GeoSpec } from '../model/kinds/geoblocking.js';
import { proxyVariables } from '../source/http/proxy.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { applyObject, getObject, isOurs, type ObjectTarget } from '../source/kube/objects.js';
import { DEPLOYMENTS, SERVICES } from '../source/kube/resources.js';

export const ADMIN_PORT = 9642;
const CREDENTIALS = '/run/credentials';
const LABELS = { 'app.kubernetes.io/name': IP_AUTH.name };
/** The chart's NetworkPolicy selects by both labels, so that it ignores any other ip-auth. */
const POD_LABELS = { ...LABELS, 'app.kubernetes.io/part-of': 'bitfence' };

interface IpAuthOptions extends GeoOptions {
  readonly image: string;
  readonly authzFlags: readonly string[];
}

const rollout = z.object({ status: z.object({ availableReplicas: z.number() }) });

export function ipAuthTargets(
  namespace: string,
): [deployment: ObjectTarget, service: ObjectTarget] {
  const { name } = IP_AUTH;
  return [
    { ...DEPLOYMENTS, namespace, name },
    { ...SERVICES, namespace, name },
  ];
}

/** Returns whether any pod is ready. A pod is ready only once it has loaded its blocklist. */
export async function reconcileIpAuth(
  client: ApiClient,
  namespace: string,
  spec: GeoSpec | undefined,
  options: IpAuthOptions,
): Promise<boolean> {
  const [deployment, service] = ipAuthTargets(namespace);
  for (const target of [deployment, service]) {
    const present = await getObject(client, target);
    if (present && !isOurs(present))
      throw new Error(
        `the ${target.kind} ${namespace}/${target.name} is not bitfence's: remove it`,
      );
  }
  const ports = [{ name: 'http', port: IP_AUTH.port, targetPort: 'http', protocol: 'TCP' }];
  await applyObject(client, service, { spec: { selector: LABELS, ports } });
  const stored = await applyObject(client, deployment, {
    spec: {
      replicas: 2,
      selector: { matchLabels: LABELS },
      strategy: { type: 'RollingUpdate', rollingUpdate: { maxUnavailable: 0, maxSurge: 1 } },
      template: {
        // A sidecar would add a hop to every check, and its own start-up time.
        metadata: { labels: { ...POD_LABELS, 'sidecar.istio.io/inject': 'false' } },
        spec: podOf(spec, options),
      },
    },
  });
  return hasReadyPod(stored);
}

export async function isIpAuthReady(client: ApiClient, namespace: string): Promise<boolean> {
  const [deployment] = ipAuthTargets(namespace);
  return hasReadyPod(await getObject(client, deployment));
}

function hasReadyPod(deployment: Json | undefined): boolean {
  return (rollout.safeParse(deployment).data?.status.availableReplicas ?? 0) > 0;
}

function podOf(spec: GeoSpec | undefined, options: IpAuthOptions): Json {
  const { service } = spec ?? {};
  const secretName = service?.events ? service.secret : undefined;
  const probe = (path: string): Json => ({ httpGet: { path, port: 'admin' }, timeoutSeconds: 5 });
  // The kubelet reads $(NAME) as a reference, and $$ as one dollar sign.
  const env = proxyVariables().map(({ name, value }) => ({
    name,
    value: value.split('$').join('$$'),
  }));
  const container = {
    name: IP_AUTH.name,
    image: options.image,
    args: [
      ...['authz', '--proxy=envoy', `--listen=:${IP_AUTH.port}`, `--admin-listen=:${ADMIN_PORT}`],
      ...options.geoblockingNamespaces.map((name) => `--geoblocking-namespace=${name}`),
      ...(options.countryDb.length > 0 ? [`--country-db=${FROM_CONTROLLER}`] : []),
      ...(secretName ? [`--credentials-dir=${CREDENTIALS}`] : []),
      ...options.authzFlags,
    ],
    ...(env.length > 0 && { env }),
    ports: [
      { name: 'http', containerPort: IP_AUTH.port },
      { name: 'admin', containerPort: ADMIN_PORT },
    ],
    readinessProbe: { ...probe('/readyz'), periodSeconds: 2 },
    livenessProbe: { ...probe('/healthz'), periodSeconds: 20, failureThreshold: 6 },
    resources: { requests: { cpu: '100m', memory: '192Mi' }, limits: { memory: '1Gi' } },
    terminationMessagePolicy: 'FallbackToLogsOnError',
    securityContext: {
      runAsNonRoot: true,
      runAsUser: 65534,
      readOnlyRootFilesystem: true,
      allowPrivilegeEscalation: false,
      capabilities: { drop: ['ALL'] },
      seccompProfile: { type: 'RuntimeDefault' },
    },
    volumeMounts: secretName
      ? [{ name: 'credentials', mountPath: CREDENTIALS, readOnly: true }]
      : [],
  };
  const spread = {
    maxSkew: 1,
    topologyKey: 'kubernetes.io/hostname',
    whenUnsatisfiable: 'ScheduleAnyway',
  };
  return {
    serviceAccountName: IP_AUTH.name,
    enableServiceLinks: false,
    nodeSelector: { 'kubernetes.io/os': 'linux' },
    topologySpreadConstraints: [{ ...spread, labelSelector: { matchLabels: LABELS } }],
    containers: [container],
    // The Secret is optional: only events need it, and checks must continue without it.
    volumes: secretName ? [{ name: 'credentials', secret: { secretName, optional: true } }] : [],
  };
}
