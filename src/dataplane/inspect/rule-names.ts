/** Resolves the rule numbers in a match to names, even shortly after an edit removed the rules. */
import { type RuleList, ruleName, viewsOf } from '../../policy/rules.js';
import type { ValueOf } from '../bpf/codec.js';
import type { Maps } from '../bpf/map.js';
import type { match } from '../layout.js';
import { nodeRuleSet } from '../maps/node-maps.js';
import { type ListCache, readRules } from '../maps/notes.js';

export interface Cause {
  readonly rule?: string;
  /** The rule's policy or, if no rule matched, the policies that isolate the pod. */
  readonly policies: readonly string[];
}

export class RuleNames {
  readonly #maps: Maps;
  readonly #lists = new Map<number, RuleList>();
  readonly #shared: ListCache = new Map();
  #epoch: number | undefined;
  #wereInUse = new Set<number>();

  constructor(maps: Maps) {
    this.#maps = maps;
  }

  /**
   * Call before taking events. A rule set is evicted one epoch change after its last use, when all
   * its events have been taken, because a later agent may reuse its id.
   */
  async refresh(): Promise<void> {
    const epoch = this.#maps.epoch.get(0);
    if (epoch === this.#epoch) return;
    this.#epoch = epoch;
    this.#shared.clear();
    const rows = await this.#maps.endpoints.entries();
    const inUse = new Set(
      [
        nodeRuleSet(this.#maps),
        ...rows.flatMap(([, { ingress, egress }]) => [ingress, egress]),
      ].flatMap(({ versions }) => versions.map(({ id }) => id)),
    );
    for (const id of this.#lists.keys()) if (!this.#wereInUse.has(id)) this.#lists.delete(id);
    for (const id of inUse) this.#listOf(id);
    this.#wereInUse = inUse;
  }

  /** Undefined for a rule set that has no rules, or that existed only between two refreshes. */
  causeOf(given: ValueOf<typeof match>, view: 'enforced' | 'audited'): Cause | undefined {
    const list = this.#listOf(given.ruleSet);
    if (!list) return undefined;
    const rule = list.rules[view === 'audited' ? given.auditRule : given.rule];
    if (rule) return { rule: ruleName(rule), policies: [rule.policy] };
    const [enforced, audited] = viewsOf(list);
    return { policies: { enforced, audited }[view].isolatedBy };
  }

  #listOf(id: number): RuleList | undefined {
    const list = this.#lists.get(id) ?? readRules(this.#maps, id, this.#shared);
    if (list) this.#lists.set(id, list);
    return list;
  }
}
