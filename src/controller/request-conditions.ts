/** The conditions that can keep a valid RequestPolicy from being enforced. */
import type { RequestPolicy } from '../model/kinds/request-policy.js';
import { matchesHeader } from '../model/schema/authorizer.js';
import type { Hosts } from '../request/hosts.js';
import { headerNeeds } from '../request/needs.js';
import { keyOf } from '../source/object.js';
import type { StatusCondition } from './conditions.js';
import { type DeclaredProvider, headersInCheck } from './istio.js';

function headersCondition(policy: RequestPolicy, provider: DeclaredProvider): StatusCondition {
  const { name, envoyExtAuthzHttp: declared } = provider;
  const { inCheck, toUpstream, toDownstream } = headerNeeds([policy]);
  const lacks = (
    field: keyof typeof declared,
    wanted: readonly string[],
    given: readonly string[],
  ): string[] => {
    const missing = wanted.filter((header) => !matchesHeader(given, header));
    return missing.length > 0 ? [`${missing.join(', ')} in ${field}`] : [];
  };
  // Envoy always sends the Authorization header.
  const sent = ['authorization', ...headersInCheck(provider)];
  const errors = [
    ...lacks('includeRequestHeadersInCheck', inCheck, sent),
    ...lacks('headersToUpstreamOnAllow', toUpstream, declared.headersToUpstreamOnAllow),
    ...lacks('headersToDownstreamOnAllow', toDownstream, declared.headersToDownstreamOnAllow),
    ...(declared.pathPrefix ? ['no pathPrefix, which would become part of every path'] : []),
  ];
  const message = `the provider ${name} needs ${errors.join('; ')}; "bitfence render istio" prints it`;
  return errors.length > 0
    ? { type: 'ProviderComplete', level: 'Error', reason: 'Incomplete', message }
    : { type: 'ProviderComplete', level: 'Ready', reason: 'Complete', message: '' };
}

export function requestConditions(
  policy: RequestPolicy,
  { conflicts }: Hosts,
  provider: DeclaredProvider | undefined,
): StatusCondition[] {
  const lost = conflicts
    .filter(({ policies }) => policies?.includes(keyOf(policy)))
    .map(({ message }) => message);
  const conflict = { type: 'HostsOwned', level: 'Error', reason: 'Conflict' } as const;
  return [
    ...(lost.length > 0 ? [{ ...conflict, message: lost.join('; ') }] : []),
    ...(provider ? [headersCondition(policy, provider)] : []),
  ];
}
