/** Schemas for the fields that are read from Kyma's Istio resource, APIRules and related kinds. */
import { z } from 'zod';

import { quote } from '../errors/problem.js';
import { authorizerFields, readAuthorizer, refuseDuplicates } from '../model/schema/authorizer.js';
import { list, nonEmptyList, section, text, textMap } from '../model/schema/fields.js';
import { method } from '../model/schema/http-fields.js';

const metadata = z.object({ name: text, namespace: text.optional() });

export const istioResource = z.object({
  spec: section(
    z.object({
      config: section(
        z.object({
          numTrustedProxies: z.number().int().min(0).optional(),
          forwardClientCertDetails: text.optional(),
          authorizers: list(z.strictObject(authorizerFields).transform(readAuthorizer)).superRefine(
            refuseDuplicates,
          ),
        }),
      ),
    }),
  ),
});

export interface Route {
  /** In AuthorizationPolicy syntax. Only a route without authorizers may have none. */
  readonly path: string | undefined;
  readonly methods: readonly string[];
  readonly service?: { readonly name: string; readonly namespace?: string };
  readonly authorizers: readonly {
    readonly name: string;
    readonly field: readonly PropertyKey[];
  }[];
  /** The route's fields that require a token, which a CUSTOM policy cannot check. */
  readonly unrendered: readonly (readonly PropertyKey[])[];
}

/** All of these but `extern` check nothing. */
const RENDERED_HANDLERS = ['extern', 'allow', 'no_auth', 'noop'];

const strategy = z.object({
  handler: text,
  config: section(z.object({ authorizerName: text.optional() })),
});

const route = z.strictObject({
  path: text,
  methods: list(method),
  service: metadata.optional(),
  accessStrategies: list(strategy),
  extAuth: z
    .strictObject({ authorizers: nonEmptyList(text), restrictions: z.unknown().optional() })
    .optional(),
  ...Object.fromEntries(
    ['jwt', 'noAuth', 'mutators', 'request', 'timeout'].map((name) => [
      name,
      z.unknown().optional(),
    ]),
  ),
});

/** In a v1beta1 APIRule, paths are regular expressions. A lone dot is read as a literal dot. */
function pathOfExpression(expression: string): string | undefined {
  const [, literal, rest] =
    /^((?:\/(?:[\w~@:,=-]|\\\.|\.(?!\*))*)+)(\.\*|(?<=\/)\*)?$/.exec(expression) ?? [];
  return literal && literal.replaceAll('\\.', '.') + (rest ? '*' : '');
}

function pathOfTemplate(template: string): string | undefined {
  if (template === '/*') return template;
  const isSegment = (segment: string): boolean => /^(\{\*\*?\}|[^*{}\s?#]*)$/.test(segment);
  const isValid =
    template.startsWith('/') &&
    template.split('/').every(isSegment) &&
    !/\{\*\*\}.*\{/.test(template);
  return isValid ? template : undefined;
}

export const apiRule = z
  .object({
    apiVersion: text,
    metadata,
    spec: z.object({ service: metadata.optional(), rules: list(route) }),
  })
  .transform(({ apiVersion, metadata, spec }, context) => {
    const isOlder = apiVersion.endsWith('/v1beta1');
    const routes = spec.rules.map((rule, index): Route => {
      const error = (field: PropertyKey[], message: string): void => {
        context.addIssue({ code: 'custom', path: ['spec', 'rules', index, ...field], message });
      };
      const authorizers = [
        ...(rule.extAuth?.authorizers ?? []).map((name, at) => ({
          name,
          field: ['extAuth', 'authorizers', at],
        })),
        ...rule.accessStrategies.flatMap(({ handler, config }, at) => {
          const field = ['accessStrategies', at, 'config', 'authorizerName'];
          if (handler === 'extern' && config.authorizerName === undefined)
            error(field, 'is required');
          return handler === 'extern' ? { name: config.authorizerName ?? '', field } : [];
        }),
      ];
      const path = (isOlder ? pathOfExpression : pathOfTemplate)(rule.path);
      const service = rule.service ?? spec.service;
      if (authorizers.length > 0 && !path)
        error(['path'], `${quote(rule.path)} is no path that an AuthorizationPolicy can match`);
      if (authorizers.length > 0 && !service) error(['service'], 'is required, here or in spec');
      const other = rule.accessStrategies.findIndex(
        ({ handler }) => !RENDERED_HANDLERS.includes(handler),
      );
      const unrendered = [
        ...(rule.extAuth?.restrictions ? [['extAuth', 'restrictions']] : []),
        ...('jwt' in rule ? [['jwt']] : []),
        ...(other < 0 ? [] : [['accessStrategies', other]]),
      ];
      return { path, methods: rule.methods, service, authorizers, unrendered };
    });
    return { ...metadata, routes };
  });

export const serviceSelector = z.object({
  metadata,
  spec: section(z.object({ selector: textMap() })),
});

export const customPolicy = z.object({
  metadata,
  spec: z.object({
    action: z.literal('CUSTOM'),
    provider: z.object({ name: text }),
    selector: section(z.object({ matchLabels: textMap() })),
    targetRef: z.undefined().optional(),
    targetRefs: z.undefined().optional(),
  }),
});
