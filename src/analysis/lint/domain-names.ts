/** Domain names that match far more than was meant, or that cannot match at all. */
import { getPublicSuffix } from 'tldts-icann';

import { patternsMatching, wildcardDomain } from '../../net/domain-name.js';
import { writtenRules } from '../../policy/lowering.js';
import { briefList, patternsOf } from '../explain/names.js';
import { type LintContext, warning } from './context.js';
import type { LintFinding } from './finding.js';

/** Only the suffixes of registries count. A company's own, such as `s3.amazonaws.com`, do not. */
function isWide(pattern: string): boolean {
  const domain = wildcardDomain(pattern);
  return domain !== undefined && getPublicSuffix(domain, { extractHostname: false }) === domain;
}

export function lintDomainNames({ cluster }: LintContext): LintFinding[] {
  const services = [...cluster.all('Service')];
  const ofClusterIps = new Set(
    services
      .filter(({ resolvesTo }) => resolvesTo === 'clusterIp')
      .flatMap(({ name, namespace }) => patternsMatching(`${name}.${namespace}.svc.cluster.local`)),
  );
  const shortNames = new Set(services.map(({ name, namespace }) => `${name}.${namespace}`));
  const checks = [
    [
      'wide-wildcard',
      isWide,
      'a wildcard for a top-level domain or a public suffix matches the names of every owner under it; name the domains that are needed',
    ],
    [
      'service-name',
      (pattern: string) => ofClusterIps.has(pattern),
      "the name of a Service with a cluster IP matches nothing, because rules apply to the backend's address; select the Service's pods instead",
    ],
    [
      'service-name',
      (pattern: string) => shortNames.has(pattern) || pattern.endsWith('.svc'),
      "a Service's short name matches nothing, because a pod asks for the whole name, which ends in .svc.cluster.local",
    ],
  ] as const;
  return cluster.orderedPolicies().flatMap((policy) =>
    writtenRules(policy, ['egress']).flatMap((rule) =>
      checks.flatMap(([code, test, advice]) => {
        // A Log rule may well record all that is looked up under a top-level domain.
        const found = test === isWide && rule.action === 'log' ? [] : patternsOf(rule).filter(test);
        if (found.length === 0) return [];
        return warning(code, policy, rule.field, `${briefList(found)}: ${advice}`);
      }),
    ),
  );
}
