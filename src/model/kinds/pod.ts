import { z } from 'zod';

import { type Address, isIPv4 } from '../../net/address.js';
import type { PortProtocol } from '../../net/protocol.js';
import {
  address,
  flag,
  type Labels,
  list,
  metadata,
  optionalPort,
  portNumber,
  protocol,
  section,
  text,
  textLike,
} from '../schema/fields.js';

export interface NamedPort {
  readonly name: string;
  readonly protocol: PortProtocol;
  readonly port: number;
}

export interface HostPort {
  readonly protocol: PortProtocol;
  readonly hostPort: number;
  readonly port: number;
}

export interface Pod {
  readonly kind: 'Pod';
  readonly namespace: string;
  readonly name: string;
  /** The UID that the kubelet uses. For a static pod, it differs from the mirror pod's. */
  readonly uid: string;
  readonly labels: Labels;
  readonly node?: string;
  readonly nodeAddress?: Address;
  /** At most one of each family. */
  readonly addresses: readonly Address[];
  readonly ports: readonly NamedPort[];
  readonly hostPorts: readonly HostPort[];
  /** The workload that it belongs to, such as `deployment/web`. */
  readonly workload?: string;
  readonly serviceAccount?: string;
  /** Sorted, and joined with commas. */
  readonly images?: string;
  readonly initImages?: string;
  readonly hostNetwork: boolean;
  readonly finished: boolean;
  readonly terminating: boolean;
  readonly createdAt: string;
  /** The Pod object is gone. Only its name, UID and addresses remain, in the BPF maps. */
  readonly orphaned?: true;
  /** The CNI plugin reported the addresses, which takes precedence over the API. */
  readonly cniConfirmed?: true;
  /** Made from a workload's template. If its name is not predictable, it is `deployment/web`. */
  readonly unscheduled?: true;
  /** Represents pods that a policy selects and the manifests lack. Its name is the selector. */
  readonly placeholder?: true;
  /** It runs in another site. Such a pod is in `Cluster.remotes`, and is never a subject. */
  readonly remote?: Remote;
}

export interface Remote {
  /** The name of the site's Peer. */
  readonly name: string;
  readonly site: Labels;
  readonly services: readonly { readonly name: string; readonly labels: Labels }[];
}

/** Only such a pod can be a subject or a peer. A finished pod's address may have been reused. */
export function hasOwnNetwork(pod: Pod): boolean {
  return !pod.hostNetwork && !pod.finished;
}

/** The namespace, such as `shop`, or `eu:shop` for a pod of the site `eu`. */
export function scopeName({ namespace, remote }: Pick<Pod, 'namespace' | 'remote'>): string {
  return remote ? `${remote.name}:${namespace}` : namespace;
}

export function podName(pod: Pick<Pod, 'namespace' | 'name' | 'remote'>): string {
  return `${scopeName(pod)}/${pod.name}`;
}

/** A placeholder for the suffix of a CronJob's Jobs, which is the minutes since 1970. */
export const CRON_SUFFIX = '-00000000';

/** Such as `shop/deployment/web`; or the pod's own name, if it belongs to none. */
export function workloadName(pod: Pod): string {
  return `${scopeName(pod)}/${pod.workload?.replace(/^job(\/.+)-\d{8}$/, 'cronjob$1') ?? pod.name}`;
}

export function isSamePod(a: Pod, b: Pod): boolean {
  return podName(a) === podName(b) && a.uid === b.uid;
}

const optionalAddress = z.preprocess((value) => (value === '' ? null : value), address.nullish());

const MIRROR_ANNOTATION = 'kubernetes.io/config.mirror';

const uid = textLike(/^[!-~]{0,64}$/, 'a valid UID').nullish();

const container = z.object({
  image: text.nullish(),
  restartPolicy: text.nullish(),
  // A name without a number opens nothing, so it is no reason to refuse the pod.
  ports: list(
    z.object({
      name: text.nullish(),
      containerPort: portNumber.nullish(),
      hostPort: optionalPort,
      protocol,
    }),
  ),
});

function imagesOf(containers: z.output<typeof container>[]): string | undefined {
  const images = containers.flatMap(({ image }) => image ?? []);
  return images.length > 0 ? images.sort().join() : undefined;
}

const owner = z.object({ kind: text, name: text, controller: flag });

function workloadOf(owners: z.output<typeof owner>[], labels: Labels): string | undefined {
  const { kind, name } = owners.find(({ controller }) => controller) ?? {};
  if (kind === undefined || name === undefined) return undefined;
  const suffix = `-${labels.get('pod-template-hash') ?? ''}`;
  return kind === 'ReplicaSet' && name.endsWith(suffix)
    ? `deployment/${name.slice(0, -suffix.length)}`
    : `${kind.toLowerCase()}/${name}`;
}

export const pod: z.ZodType<Pod> = z
  .object({
    metadata: metadata.extend({
      uid,
      annotations: section(z.object({ [MIRROR_ANNOTATION]: z.unknown().optional() })),
      creationTimestamp: text.nullish(),
      deletionTimestamp: text.nullish(),
      ownerReferences: list(owner),
    }),
    spec: section(
      z.object({
        nodeName: text.nullish(),
        serviceAccountName: text.nullish(),
        serviceAccount: text.nullish(),
        hostNetwork: flag,
        containers: list(container),
        initContainers: list(container),
      }),
    ),
    status: section(
      z.object({
        phase: text.nullish(),
        hostIP: optionalAddress,
        podIP: optionalAddress,
        podIPs: list(z.object({ ip: address })).refine(
          (entries) => new Set(entries.map(({ ip }) => isIPv4(ip))).size === entries.length,
          'a pod has at most one address of each family',
        ),
      }),
    ),
  })
  .transform(({ metadata, spec, status }) => {
    const sidecars = spec.initContainers.filter(({ restartPolicy }) => restartPolicy === 'Always');
    const ports = [...spec.containers, ...sidecars].flatMap((entry) => entry.ports);
    const staticUid = uid.safeParse(metadata.annotations[MIRROR_ANNOTATION]).data;
    const podIP = status.podIP ? [status.podIP] : [];
    return {
      kind: 'Pod',
      namespace: metadata.namespace,
      name: metadata.name,
      uid: staticUid ?? metadata.uid ?? '',
      labels: metadata.labels,
      node: spec.nodeName ?? undefined,
      nodeAddress: status.hostIP ?? undefined,
      addresses: status.podIPs.length > 0 ? status.podIPs.map(({ ip }) => ip) : podIP,
      ports: ports.flatMap(({ name, protocol, containerPort: port }) =>
        name && port ? [{ name, protocol, port }] : [],
      ),
      hostPorts: ports.flatMap(({ hostPort, protocol, containerPort: port }) =>
        hostPort && port ? [{ protocol, hostPort, port }] : [],
      ),
      workload: workloadOf(metadata.ownerReferences, metadata.labels),
      serviceAccount: [spec.serviceAccountName, spec.serviceAccount].find(Boolean) ?? 'default',
      images: imagesOf(spec.containers),
      initImages: imagesOf(spec.initContainers),
      hostNetwork: spec.hostNetwork,
      finished: status.phase === 'Succeeded' || status.phase === 'Failed',
      terminating: Boolean(metadata.deletionTimestamp),
      createdAt: metadata.creationTimestamp ?? '',
    };
  });
