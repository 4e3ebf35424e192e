/** What istiod's Deployment says about how policies are applied. */
import { z } from 'zod';

/** Since Istio 1.30. Without it, two CUSTOM providers on a workload deny all that they match. */
export const SEVERAL_PROVIDERS = 'PILOT_ENABLE_MULTIPLE_CUSTOM_AUTHZ_PROVIDERS';
/** The values that Go's `strconv.ParseBool` reads as true. */
const TRUE = /^(1|t|T|true|True|TRUE)$/;

const variable = z.object({ name: z.string(), value: z.string().default('') });
const pod = z.object({ containers: z.array(z.object({ env: z.array(variable).default([]) })) });
const deployment = z.object({ spec: z.object({ template: z.object({ spec: pod }) }) });

export function allowsSeveralProviders(istiod: unknown): boolean {
  const { containers = [] } = deployment.safeParse(istiod).data?.spec.template.spec ?? {};
  return containers.some(({ env }) =>
    TRUE.test(env.findLast(({ name }) => name === SEVERAL_PROVIDERS)?.value ?? ''),
  );
}
