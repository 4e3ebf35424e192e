/** Egress rules that leave a pod unable to look up a name, or without answers that count for its names. */
import { getOrCreate, groupBy } from '../../model/multimap.js';
import { applyRuleLimit } from '../../policy/compiler/fallback.js';
import { type Rule, type RuleList, type Subject } from '../../policy/rules.js';
import { keyOf } from '../../source/object.js';
import { patternsOf } from '../explain/names.js';
import { DnsAccess, isResolver } from '../reachability/dns-access.js';
import { type LintContext, nameSubjects, warning } from './context.js';
import type { LintFinding } from './finding.js';

const NO_DNS = "no rule allows egress to the cluster's DNS on 53/udp";

interface Fault {
  readonly code: LintFinding['code'];
  readonly policy: string;
  readonly field: Rule['field'];
  /** The end of a sentence that begins with the subjects. */
  readonly text: string;
}

export function lintDns(context: LintContext): LintFinding[] {
  const dns = new DnsAccess(context, context.dnsResolvers);
  const faults = new Map<string, Fault & { subjects: Subject[] }>();
  for (const { direction, list: whole, subjects } of context.uses) {
    const { list, refusal } = applyRuleLimit(whole);
    // Rules that are refused are reported as rule-limit.
    if (direction !== 'egress' || refusal || typeof list === 'string') continue;
    const own = subjects.filter((each) => each.kind === 'Pod' && !isResolver(each));
    for (const fault of own.length > 0 ? faultsOf(dns, list) : [])
      getOrCreate(faults, JSON.stringify(fault), () => ({ ...fault, subjects: [] })).subjects.push(
        ...own,
      );
  }

  const byKey = new Map(context.policies.map((policy) => [keyOf(policy), policy]));
  return [...faults.values()].flatMap(({ code, policy: key, field, text, subjects }) => {
    const policy = byKey.get(key);
    return policy ? warning(code, policy, field, `${nameSubjects(subjects)} ${text}`) : [];
  });
}

function faultsOf(dns: DnsAccess, list: RuleList): Fault[] {
  const access = dns.of(list);
  // The first rule with names stands for the others of its policy.
  const named = [
    ...groupBy(
      list.rules.filter((rule) => patternsOf(rule).length > 0),
      ({ policy }) => policy,
    ).values(),
  ].flatMap(([first]) => first ?? []);
  if (access === 'trusted') return [];
  if (access === 'untrusted') {
    const text =
      'may reach no DNS server whose answers count, so these domain names match nothing: allow egress to kube-system/kube-dns, or give the server as --dns-resolver to the agent and to check';
    return named.map(({ policy, field }) => ({ code: 'untrusted-dns', policy, field, text }));
  }

  const denial = list.rules.findLast(({ action, audited }) => action === 'deny' && !audited);
  const isIsolated = dns.of({ ...list, isolatedBy: [] }) !== 'none';
  const cause = (isIsolated ? list.isolatedBy[0] : denial?.policy) ?? '';
  if (named.length === 0)
    return [
      { code: 'no-dns', policy: cause, field: ['egress'], text: `cannot look up names: ${NO_DNS}` },
    ];
  return named.map(({ policy, field }) => {
    const by = cause === policy ? '' : `, which ${cause} denies`;
    const text = `cannot look up names, so these domain names match nothing: ${NO_DNS}${by}`;
    return { code: 'no-dns', policy, field, text };
  });
}
