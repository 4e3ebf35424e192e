/** The workload attributes that policies match. A key may have several values, one per Service. */
import type { Pod, Remote } from './kinds/pod.js';
import type { Labels } from './schema/fields.js';

/** The attributes that every workload of this cluster has. */
export type Site = Labels;

/** The part of a Cluster that attributes need. */
interface ServiceIndex {
  servicesOf(pod: Pod): Remote['services'];
}

export const NAMESPACE_KEY = 'k8s:ns';
export const OWNER_KEY = 'k8s:owner';
export const IMAGE_KEYS = ['k8s:container-image', 'k8s:init-container-image'] as const;
export const SITE_KEYS = {
  fabric: 'cl:fabric',
  name: 'site:name',
  location: 'site:location',
  environment: 'site:environment',
};
export const PREFIXES = { label: 'k8s:label:', service: 'cl:service:', site: 'cl:site:' };
const SERVICE_KEY = 'service:name';

const POD_ATTRIBUTES = new Map<string, (pod: Pod) => readonly (string | undefined)[]>([
  [NAMESPACE_KEY, (pod) => [pod.namespace]],
  ['k8s:sa', (pod) => [pod.serviceAccount]],
  // Of a Deployment's unscheduled pod, only the prefix of the name is known.
  ['k8s:pod', (pod) => [pod.name.replace(/^.*\/(.*)/, '$1-*')]],
  // The owner matches both with and without its kind.
  [OWNER_KEY, ({ workload }) => [workload, workload?.slice(workload.indexOf('/') + 1)]],
  [IMAGE_KEYS[0], (pod) => [pod.images]],
  [IMAGE_KEYS[1], (pod) => [pod.initImages]],
]);

export const PLAIN_KEYS = [...POD_ATTRIBUTES.keys(), SERVICE_KEY, ...Object.values(SITE_KEYS)];

export function isSiteKey(key: string): boolean {
  return Object.values(SITE_KEYS).includes(key) || key.startsWith(PREFIXES.site);
}

export function isServiceKey(key: string): boolean {
  return key === SERVICE_KEY || key.startsWith(PREFIXES.service);
}

/** All sites share our fabric, because no other fabric's certificates are accepted. */
export function siteAttribute(
  own: Site,
  other: { readonly site: Site } | undefined,
  key: string,
): string | undefined {
  return (other && key !== SITE_KEYS.fabric ? other.site : own).get(key);
}

function servicesOf(cluster: ServiceIndex, pod: Pod): Remote['services'] {
  return pod.remote?.services ?? cluster.servicesOf(pod);
}

function lookUp(
  cluster: ServiceIndex,
  site: Site,
  pod: Pod,
  key: string,
): readonly (string | undefined)[] {
  if (key.startsWith(PREFIXES.label)) return [pod.labels.get(key.slice(PREFIXES.label.length))];
  if (!isServiceKey(key))
    return POD_ATTRIBUTES.get(key)?.(pod) ?? [siteAttribute(site, pod.remote, key)];
  return servicesOf(cluster, pod).map(({ name, labels }) =>
    key === SERVICE_KEY ? name : labels.get(key.slice(PREFIXES.service.length)),
  );
}

export function attribute(cluster: ServiceIndex, site: Site, pod: Pod, key: string): string[] {
  return lookUp(cluster, site, pod, key).filter((value) => value !== undefined);
}

/** All the attributes that the pod has, by key. */
export function attributesOf(
  cluster: ServiceIndex,
  site: Site,
  pod: Pod,
): Record<string, string[]> {
  const prefixed = (prefix: string, { labels }: { labels: Labels }): string[] =>
    [...labels.keys()].map((label) => prefix + label);
  const keys = [
    ...PLAIN_KEYS,
    ...prefixed(PREFIXES.label, pod),
    ...servicesOf(cluster, pod).flatMap((service) => prefixed(PREFIXES.service, service)),
    ...(pod.remote?.site ?? site).keys(),
  ];
  return Object.fromEntries(
    keys.sort().flatMap((key) => {
      const values = [...new Set(attribute(cluster, site, pod, key))];
      return values.length > 0 ? [[key, key === OWNER_KEY ? values : values.sort()]] : [];
    }),
  );
}
