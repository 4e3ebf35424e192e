/** A rule list's verdicts on all ports at once. They must agree with explain/evaluate.ts. */
import type { NamedPort } from '../../model/kinds/pod.js';
import { applyRuleLimit } from '../../policy/compiler/fallback.js';
import { NO_RULES, peersOf, type Rule, type RuleList, type RulePeer } from '../../policy/rules.js';
import {
  exceptPorts,
  ICMP,
  intersectPorts,
  type PortSet,
  setOfPorts,
  unionPorts,
} from './port-set.js';

/** Allowed ports, and the rule that allows them, if they need one. */
export interface Grant {
  readonly ports: PortSet;
  readonly rule?: Rule;
}

/** Caches its result for each combination of matching rules and named ports. */
export class PortEvaluator {
  /** The rules that affect the verdict: neither audited nor Log. */
  readonly rules: readonly Rule[];
  /** The only peers that the list can allow, or undefined if it may allow any peer. */
  readonly onlyFor: readonly RulePeer[] | undefined;
  readonly #asked: PortSet;
  readonly #unmatched: PortSet;
  readonly #hasPortNames: boolean;
  readonly #cache = new Map<string, readonly Grant[]>();

  constructor(whole: RuleList | undefined, asked: PortSet) {
    const { list: inForce } = applyRuleLimit(whole);
    const list = typeof inForce === 'string' ? NO_RULES : inForce;
    this.rules = list.rules.filter(({ audited, action }) => !audited && action !== 'log');
    const isIsolated = inForce === 'closed' || list.isolatedBy.length > 0;
    this.#asked = asked;
    const whenIsolated = list.otherProtocols === 'allow' ? ICMP : [];
    this.#unmatched = intersectPorts(asked, isIsolated ? whenIsolated : asked);
    const last = this.rules.findIndex(
      ({ action, peers, ports }) => action === 'deny' && peers === 'any' && ports === 'any',
    );
    const endsAll = last >= 0 && !this.rules.slice(0, last).some(({ action }) => action === 'pass');
    const allows = this.rules.filter(({ action }) => action === 'allow');
    const isOpen =
      allows.some(({ peers }) => peers === 'any') || (this.#unmatched.length > 0 && !endsAll);
    this.onlyFor = isOpen ? undefined : allows.flatMap(peersOf);
    this.#hasPortNames = this.rules.some(
      ({ ports }) => ports !== 'any' && ports.some((port) => 'name' in port),
    );
  }

  /** `named` are the destination's ports. */
  grants(covers: (peer: RulePeer) => boolean, named: readonly NamedPort[]): readonly Grant[] {
    return this.grantsBy(({ peers }) => peers === 'any' || peers.some(covers), named);
  }

  /** `matches` says whether a rule's peers match. */
  grantsBy(matches: (rule: Rule) => boolean, named: readonly NamedPort[] = []): readonly Grant[] {
    let key = this.#hasPortNames ? JSON.stringify(named) : '';
    this.rules.forEach((rule, index) => {
      if (matches(rule)) key += ` ${index}`;
    });
    let grants = this.#cache.get(key);
    if (!grants) this.#cache.set(key, (grants = this.#walk(this.rules.filter(matches), named)));
    return grants;
  }

  #walk(rules: readonly Rule[], named: readonly NamedPort[]): Grant[] {
    const grants: Grant[] = [];
    let undecided = this.#asked;
    let passed: PortSet = [];
    rules.forEach((rule, index) => {
      const ports =
        rule.ports === 'any' ? undecided : intersectPorts(undecided, setOfPorts(rule.ports, named));
      undecided = exceptPorts(undecided, ports);
      if (rule.action === 'allow') grants.push({ ports, rule });
      if (rule.action === 'pass') passed = unionPorts(passed, ports);
      if (rules[index + 1]?.tier !== rule.tier)
        [undecided, passed] = [unionPorts(undecided, passed), []];
    });
    return [...grants, { ports: intersectPorts(undecided, this.#unmatched) }].filter(
      ({ ports }) => ports.length > 0,
    );
  }
}
