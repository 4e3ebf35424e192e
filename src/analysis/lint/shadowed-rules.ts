/** Rules that never decide, whichever pods exist, because other rules match all their traffic. */
import { NAMESPACE_NAME_LABEL } from '../../model/kinds/namespace-node.js';
import { cidrPeer, DIRECTIONS } from '../../model/kinds/network-policy.js';
import type { Tier } from '../../model/kinds/ordered-policy.js';
import { meets, type Requirement, type Selector } from '../../model/selector.js';
import { encloses } from '../../net/prefix.js';
import { writtenRules } from '../../policy/lowering.js';
import {
  coversPrefix,
  MAX_RULES,
  policiesOf,
  portsOf,
  type Rule,
  ruleName,
  type RulePeer,
} from '../../policy/rules.js';
import { keyOf } from '../../source/object.js';
import { coversName } from '../explain/names.js';
import { ROOTS } from '../reachability/external-addresses.js';
import {
  ALL_PORTS,
  exceptPorts,
  ICMP,
  intersectPorts,
  setOfPorts,
} from '../reachability/port-set.js';
import { type LintContext, warning } from './context.js';
import type { LintFinding } from './finding.js';

const MAX_NAMED = 3;
const WHOLE_FAMILIES = Object.values(ROOTS).map((root) => cidrPeer(root));

export function lintShadows({ policies, uses }: LintContext): LintFinding[] {
  const used = new Set(uses.flatMap(({ list }) => policiesOf(list)));
  const lists = [
    ...uses.map(({ list }) => list.rules),
    ...policies
      .filter((policy) => !used.has(keyOf(policy)))
      .flatMap((policy) => DIRECTIONS.map((direction) => writtenRules(policy, [direction]))),
  ];
  // A rule is reported only if it is shadowed for every subject.
  const shadows = new Map<string, { rule: Rule; by: readonly Rule[] }>();
  for (const rules of lists) {
    rules.forEach((rule, index) => {
      const name = ruleName(rule);
      if (shadows.get(name)?.by.length === 0 || (rule.ports !== 'any' && rule.ports.length === 0))
        return;
      shadows.set(name, {
        rule,
        by: rules.length > MAX_RULES ? [] : shadowsOn(rule, index, rules),
      });
    });
  }

  const byKey = new Map(policies.map((policy) => [keyOf(policy), policy]));
  return [...shadows.values()].flatMap(({ rule, by }) => {
    const policy = byKey.get(rule.policy);
    if (!policy || by.length === 0 || rule.field.includes('defaultAction')) return [];
    const names = by.slice(0, MAX_NAMED).map(ruleName).join(' and ');
    const others = `${names}${by.length > MAX_NAMED ? ' and others' : ''}`;
    const message = by.every(({ action }) => action === rule.action)
      ? `this rule adds nothing: all that it matches is matched by ${others}`
      : `this rule never takes effect: all that it matches is first matched by ${others}, with another action`;
    return warning('shadowed-rule', policy, rule.field, message);
  });
}

/** The rules that together match all that this rule matches, or [] if it is not shadowed. */
function shadowsOn(rule: Rule, index: number, rules: readonly Rule[]): Rule[] {
  // A flow that an earlier tier passes skips the rest of that tier, and may reach this rule.
  const passing = new Set<Tier>();
  const others = rules.filter((other, at) => {
    if (at === index || other.action === 'log' || (other.audited && !rule.audited)) return false;
    if (other.action === 'pass' && other.tier !== rule.tier) passing.add(other.tier);
    if (at < index) return !passing.has(other.tier);
    // NetworkPolicies have no order. Of two equivalent rules, only the later one is reported.
    return (
      rule.tier === 'network' &&
      other.tier === 'network' &&
      coveringRules(other, [rule]).length === 0
    );
  });
  return coveringRules(rule, others);
}

/**
 * Splits what a rule's peers match into parts, each given as peers that all hold it. A name has a
 * part for each address family. "Any peer" is a part that no peer holds.
 */
function* partsOf({ peers }: Rule): Generator<readonly RulePeer[]> {
  if (peers === 'any') yield [];
  else
    for (const peer of peers) {
      if (peer.type !== 'domainNames') yield [peer];
      else
        for (const name of peer.domainNames)
          for (const family of WHOLE_FAMILIES) yield [{ ...peer, domainNames: [name] }, family];
    }
}

function coveringRules(rule: Rule, others: readonly Rule[]): Rule[] {
  const covering = new Set<Rule>();
  const asked =
    rule.ports === 'any'
      ? [...ALL_PORTS, ...ICMP]
      : intersectPorts(setOfPorts(rule.ports, []), ALL_PORTS);
  for (const part of partsOf(rule)) {
    let [ports, names] = [asked, portsOf(rule).filter((port) => 'name' in port)];
    for (const other of others) {
      if (ports.length + names.length === 0) break;
      if (
        other.peers !== 'any' &&
        !other.peers.some((own) => part.some((peer) => includes(own, peer)))
      )
        continue;
      const taken =
        other.ports === 'any' ? ports : intersectPorts(ports, setOfPorts(other.ports, []));
      const left = names.filter(
        ({ name, protocol }) =>
          other.ports !== 'any' &&
          !other.ports.some(
            (own) =>
              own.protocol === protocol &&
              ('name' in own ? own.name === name : own.first <= 1 && own.last === 65535),
          ),
      );
      if (taken.length > 0 || left.length < names.length) covering.add(other);
      [ports, names] = [exceptPorts(ports, taken), left];
    }
    if (ports.length + names.length > 0) return [];
  }
  return [...covering];
}

/** Whether `outer` is certain to match every peer that `inner` matches. */
function includes(outer: RulePeer, inner: RulePeer): boolean {
  switch (outer.type) {
    case 'cidr': {
      if (inner.type !== 'cidr') return false;
      const except = outer.except.filter(
        (hole) => !inner.except.some((own) => encloses(own, hole)),
      );
      return coversPrefix({ cidr: outer.cidr, except }, inner.cidr);
    }
    case 'addresses':
      return inner.type === 'addresses' && inner.group === outer.group;
    case 'countries':
      return (
        inner.type === 'countries' &&
        inner.countries.every((code) => outer.countries.includes(code))
      );
    case 'nodes':
      return inner.type === 'nodes' && isImpliedBy(outer.nodes, inner.nodes);
    case 'workloads':
      return inner.type === 'workloads'
        ? isImpliedBy(outer.workloads, inner.workloads, true)
        : inner.type === 'pods' && outer.workloads.length === 0;
    case 'pods':
      return (
        inner.type === 'pods' &&
        isImpliedBy(outer.pods, inner.pods) &&
        isImpliedBy(asSelector(outer.namespaces), asSelector(inner.namespaces))
      );
    case 'domainNames':
      return (
        inner.type === 'domainNames' &&
        inner.domainNames.every((name) => coversName(outer.domainNames, name))
      );
  }
}

function asSelector(namespaces: string | Selector): Selector {
  return typeof namespaces === 'string'
    ? [{ key: NAMESPACE_NAME_LABEL, operator: 'In', values: [namespaces] }]
    : namespaces;
}

/** Whether `given` implies `wanted`. `hasSeveral` is for attributes, which have many values. */
function isImpliedBy(wanted: Selector, given: Selector, hasSeveral = false): boolean {
  const implies = (known: Requirement, asked: Requirement): boolean => {
    const isNegative = asked.operator === 'NotIn' || asked.operator === 'DoesNotExist';
    if (known.operator === 'In')
      return !(hasSeveral && isNegative) && known.values.every((value) => meets(asked, [value]));
    if (known.operator === 'DoesNotExist') return isNegative;
    return (
      known.operator === asked.operator &&
      asked.values.every((value) => known.values.includes(value))
    );
  };
  return wanted.every((asked) =>
    given.some((known) => known.key === asked.key && implies(known, asked)),
  );
}
