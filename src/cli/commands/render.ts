import { stringify } from 'yaml';

import { messageOf, UserError } from '../../errors/problem.js';
import { render } from '../../istio/render.js';
import { ApiOrigin } from '../../model/store/api-store.js';
import { ApiClient, statusOf } from '../../source/kube/client.js';
import type { ClusterAccess } from '../../source/kube/kubeconfig.js';
import {
  AUTHORIZATION_POLICIES,
  DEPLOYMENTS,
  list,
  REQUEST_POLICIES,
  type Resource,
  SERVICES,
} from '../../source/kube/resources.js';
import type { RawObject } from '../../source/manifests/documents.js';
import { ManifestReader } from '../../source/manifests/reader.js';
import { COMMAND_TIMEOUT_MS } from '../flags/common.js';
import { print, warn } from '../output/print.js';

export interface RenderFlags extends ClusterAccess {
  readonly filename?: readonly string[];
  readonly namespace: string;
  readonly istioNamespace: string;
  readonly only?: 'mesh' | 'objects';
  readonly output: 'yaml' | 'table' | 'json';
}

const RESOURCES: readonly Resource[] = [
  {
    kind: 'Istio',
    apiVersion: 'operator.kyma-project.io/v1alpha2',
    plural: 'istios',
    isCustom: true,
  },
  { kind: 'APIRule', apiVersion: 'gateway.kyma-project.io/v2', plural: 'apirules', isCustom: true },
  AUTHORIZATION_POLICIES,
  REQUEST_POLICIES,
  SERVICES,
];

async function readManifests(paths: readonly string[]): Promise<RawObject[]> {
  const files = await new ManifestReader(paths).read();
  const problems = files.flatMap((file) => file.problems);
  if (problems.length > 0) throw new UserError(problems);
  if (files.every(({ objects }) => objects.length === 0))
    throw new UserError(`there is no object in ${paths.join(', ')}`);
  return files.flatMap(({ objects }) => objects);
}

async function readCluster(flags: RenderFlags): Promise<RawObject[]> {
  const client = await ApiClient.create(flags, COMMAND_TIMEOUT_MS);
  const raws: RawObject[] = [];
  const istiod = { ...DEPLOYMENTS, namespace: flags.istioNamespace, labelSelector: 'app=istiod' };
  for (const resource of [...RESOURCES, istiod]) {
    await list(client, resource, ({ key, value }) =>
      raws.push({ value, origin: new ApiOrigin(key), problems: [] }),
    ).catch((cause: unknown) => {
      // If istiod's Deployment may not be read, Istio's defaults are assumed.
      if (resource === istiod && statusOf(cause) === 403) return;
      throw new UserError(
        `cannot list ${resource.plural} at ${client.server}: ${messageOf(cause)}`,
        { cause },
      );
    });
  }
  return raws;
}

export async function renderIstio(flags: RenderFlags): Promise<void> {
  const raws = await (flags.filename ? readManifests(flags.filename) : readCluster(flags));
  const { problems, warnings, ...rendered } = render(raws, flags);
  if (problems.length > 0) throw new UserError(problems);
  warn(warnings);
  const meshConfig = flags.only === 'objects' ? undefined : rendered.meshConfig;
  const objects = flags.only === 'mesh' ? undefined : rendered.objects;
  const documents = [...(meshConfig ? [{ meshConfig }] : []), ...(objects ?? [])];
  // kubectl and Helm read YAML 1.1, in which more words need quotes.
  const style = { version: '1.1', aliasDuplicateObjects: false, lineWidth: 0 } as const;
  if (flags.output === 'json') print({ output: 'json' }, { meshConfig, objects }, () => []);
  else process.stdout.write(documents.map((each) => stringify(each, style)).join('---\n'));
}
