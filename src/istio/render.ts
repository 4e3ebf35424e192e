/** Translates Kyma's objects and the RequestPolicies to Istio's configuration. No I/O. */
import { createHash } from 'node:crypto';

import type { z } from 'zod';

import { type Problem, quote } from '../errors/problem.js';
import type { RequestPolicy } from '../model/kinds/request-policy.js';
import { parseObject } from '../model/parse-object.js';
import { type ExternalAuthorizer, hostOf } from '../model/schema/authorizer.js';
import type { Labels } from '../model/schema/fields.js';
import { problemsIn, REPORT_INPUT } from '../model/schema/issues.js';
import { parseAddress } from '../net/address.js';
import type { Json } from '../source/kube/client.js';
import { labelsOf } from '../source/kube/objects.js';
import type { RawObject } from '../source/manifests/documents.js';
import { allowsSeveralProviders, SEVERAL_PROVIDERS } from './istiod.js';
import { apiRule, customPolicy, istioResource, serviceSelector } from './kyma.js';
import { IP_AUTH, ownAuthorizer, providerOf, serviceEntryOf } from './providers.js';
import { operationsOf } from './routes.js';

export interface IstioNamespaces {
  /** Where ip-auth runs, and Istio's root namespace. */
  readonly namespace: string;
  readonly istioNamespace: string;
}

export interface Rendering {
  readonly meshConfig: Json;
  readonly objects: readonly Json[];
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
}

/** A policy or route that sends some workloads' requests to a provider. */
interface ProviderUse {
  readonly by: string;
  readonly place: Omit<Problem, 'message'>;
  readonly provider: string;
  readonly namespace: string | undefined;
  readonly labels: Labels;
}

class Renderer {
  readonly objects: Json[] = [];
  readonly uses: ProviderUse[] = [];
  readonly problems: Problem[] = [];
  readonly warnings: Problem[] = [];
  readonly #raws: readonly RawObject[];

  constructor(raws: readonly RawObject[]) {
    this.#raws = raws;
  }

  ofKind(kind: string, group: string): RawObject[] {
    return this.#raws.filter(
      ({ value }) => value.kind === kind && String(value.apiVersion).startsWith(group),
    );
  }

  read<Value>(raw: RawObject, schema: z.ZodType<Value>): Value | undefined {
    const { data, error } = schema.safeParse(raw.value, REPORT_INPUT);
    this.problems.push(...raw.problems, ...(error ? problemsIn(raw, error) : []));
    return data;
  }

  requestPolicies(): RequestPolicy[] {
    return this.#raws
      .filter(({ value }) => value.kind === 'RequestPolicy')
      .flatMap((raw) => {
        const outcome = parseObject(raw);
        if ('problems' in outcome) this.problems.push(...outcome.problems);
        return 'object' in outcome && outcome.object.kind === 'RequestPolicy' ? outcome.object : [];
      });
  }

  /** `known` lists the declared providers. It is undefined if the Istio resource is invalid. */
  addRule(raw: RawObject, known: readonly string[] | undefined): void {
    const { name = '', namespace: own, routes = [] } = this.read(raw, apiRule) ?? {};
    routes.forEach((route, index) => {
      const at = (field: readonly PropertyKey[]): ProviderUse['place'] =>
        raw.origin.locate(['spec', 'rules', index, ...field]);
      for (const field of route.unrendered)
        this.warnings.push({
          ...at(field),
          message: 'is not rendered: check tokens with a RequestPolicy',
        });
      if (!route.service || route.authorizers.length === 0) return;
      const { namespace = own } = route.service;
      const labels = this.#labelsOf(route.service.name, namespace, at([]));
      const rules = operationsOf(route, routes.slice(0, index)).map((operation) => ({
        to: [{ operation }],
      }));
      for (const { name: provider, field } of route.authorizers) {
        if (known && !known.includes(provider))
          this.problems.push({
            ...at(field),
            message: `${quote(provider)} is an unknown authorizer; there are ${known.join(', ')}`,
          });
        const suffix = createHash('sha256')
          .update([own, route.path, route.methods, provider].join(' '))
          .digest('hex');
        const policy = `${name}-${suffix.slice(0, 5)}`;
        this.uses.push({ by: `APIRule ${name}`, place: at(field), provider, namespace, labels });
        this.objects.push({
          apiVersion: 'security.istio.io/v1',
          kind: 'AuthorizationPolicy',
          metadata: { name: policy, namespace },
          spec: {
            action: 'CUSTOM',
            provider: { name: provider },
            rules,
            selector: { matchLabels: Object.fromEntries(labels) },
          },
        });
      }
    });
  }

  addPolicy(raw: RawObject, known: readonly string[] | undefined): void {
    const { metadata, spec } = customPolicy.safeParse(raw.value).data ?? {};
    if (!metadata || !spec) return;
    const { name, namespace } = metadata;
    const [provider, labels] = [spec.provider.name, spec.selector.matchLabels];
    const place = raw.origin.locate(['spec', 'provider', 'name']);
    if (known && !known.includes(provider))
      this.warnings.push({
        ...place,
        message: `${quote(provider)} is an unknown authorizer, unless the mesh has it already`,
      });
    this.uses.push({ by: `AuthorizationPolicy ${name}`, place, provider, namespace, labels });
  }

  #labelsOf(name: string, namespace: string | undefined, place: ProviderUse['place']): Labels {
    const found = this.ofKind('Service', 'v1')
      .map(({ value }) => serviceSelector.safeParse(value).data)
      .find(
        (service) =>
          service?.metadata.name === name &&
          (service.metadata.namespace ?? 'default') === (namespace ?? 'default'),
      );
    if (found?.spec.selector.size) return found.spec.selector;
    this.warnings.push({
      ...place,
      message: `no Service ${name} with a selector is given, so its pods are taken to be app=${name}`,
    });
    return new Map([['app', name]]);
  }
}

/** Reports each use that shares workloads with an earlier use of another provider. */
function conflictsAmong(uses: readonly ProviderUse[], root: string): Problem[] {
  const covers = (wide: ProviderUse, narrow: ProviderUse): boolean =>
    [root, narrow.namespace ?? 'default'].includes(wide.namespace ?? 'default') &&
    [...wide.labels].every(([key, value]) => narrow.labels.get(key) === value);
  return uses.flatMap((use, index) => {
    const conflicting = uses
      .slice(0, index)
      .find(
        (other) => other.provider !== use.provider && (covers(other, use) || covers(use, other)),
      );
    if (!conflicting) return [];
    const both = `${quote(conflicting.provider)} of ${conflicting.by} and ${quote(use.provider)} of ${use.by}`;
    const message = `${both} are two providers on one workload, which Istio answers with 403 unless istiod's Deployment sets ${SEVERAL_PROVIDERS}; give that too, or list both in one RequestPolicy`;
    return { ...use.place, message };
  });
}

export function render(
  raws: readonly RawObject[],
  { namespace, istioNamespace }: IstioNamespaces,
): Rendering {
  const renderer = new Renderer(raws);
  const { objects, uses, problems, warnings } = renderer;
  const [resource, second] = renderer.ofKind('Istio', 'operator.kyma-project.io/');
  if (second)
    problems.push({
      ...second.origin.locate(['kind']),
      message: 'there can be only one Istio resource',
    });
  const config = resource
    ? renderer.read(resource, istioResource)?.spec.config
    : { authorizers: [] as ExternalAuthorizer[] };
  const { authorizers: declared = [], ...topology } = config ?? {};

  const own = ownAuthorizer(namespace, renderer.requestPolicies());
  const others = declared.filter(({ name }) => name !== IP_AUTH.name);
  const place = resource?.origin.locate(['spec', 'config', 'authorizers']);
  if (others.length < declared.length)
    warnings.push({ ...place, message: `${IP_AUTH.name} is replaced by what bitfence needs` });
  const providers = [...others, own];
  const known = config && providers.map(({ name }) => name);
  objects.push(...others.map((authorizer) => serviceEntryOf(authorizer, istioNamespace)));
  for (const { name } of others.filter((each) => parseAddress(hostOf(each)) !== undefined))
    problems.push({ ...place, message: `Istio needs a host name for ${name}, not an address` });
  for (const raw of renderer.ofKind('AuthorizationPolicy', 'security.istio.io/'))
    renderer.addPolicy(raw, known);
  for (const raw of renderer.ofKind('APIRule', 'gateway.kyma-project.io/'))
    renderer.addRule(raw, known);

  const istiods = renderer
    .ofKind('Deployment', 'apps/')
    .filter(({ value }) => labelsOf(value).app === 'istiod');
  if (istiods.length === 0 || !istiods.every(({ value }) => allowsSeveralProviders(value)))
    problems.push(...conflictsAmong(uses, istioNamespace));

  const meshConfig = {
    defaultConfig: Object.keys(topology).length > 0 ? { gatewayTopology: topology } : undefined,
    extensionProviders: providers.map(providerOf),
  };
  return { meshConfig, objects, warnings, problems };
}
