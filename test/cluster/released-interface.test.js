// The released CustomResourceDefinitions. This needs Helm, and starts no cluster.
import { execFileSync } from 'node:child_process';

import t from 'tap';

import { assertKeeps, documentsIn, schemaFacts } from '../support/released.js';
import { inProject, tool } from './support/daemon.js';

t.test('the CRDs keep their names, versions and fields', async (t) => {
  const values = '--set=sites.enabled=true,site.name=eu';
  const chart = inProject('deploy/helm/bitfence');
  const rendered = execFileSync(tool('helm'), ['template', chart, values], { encoding: 'utf8' });
  const facts = documentsIn(rendered)
    .filter((object) => object?.kind === 'CustomResourceDefinition')
    .flatMap(({ metadata, spec: { names, scope, versions } }) =>
      versions
        .filter(({ served }) => served)
        .flatMap(({ name, schema, subresources = {} }) => {
          const path = `${names.kind}/${name}`;
          const own = [
            metadata.name,
            scope,
            ...(names.shortNames ?? []).map((short) => `short name ${short}`),
            ...Object.keys(subresources).map((subresource) => `subresource ${subresource}`),
          ];
          return [
            ...own.map((property) => `${path}: ${property}`),
            ...schemaFacts(path, schema.openAPIV3Schema),
          ];
        }),
    );
  assertKeeps(t, 'crds', facts);
});
