import type { Problem } from '../../errors/problem.js';
import type { Direction } from '../../model/kinds/network-policy.js';
import { podName } from '../../model/kinds/pod.js';
import { listKey } from '../rule-keys.js';
import { NO_RULES, policiesOf, type RuleList, type Subject } from '../rules.js';
import type { TableName } from './blocks.js';
import { type Enforced, excessOf, firstStep, nextStep, OUTCOMES, type Step } from './fallback.js';
import { CLOSED, type RuleSet } from './rule-set.js';

/** The most policies on which one refused rule set is reported. */
const MAX_REPORTED_POLICIES = 10;

/** Why a compiled rule set is not in force, and what is needed to tell when it could be. */
export interface Shortage {
  readonly set: RuleSet;
  readonly reason: string;
  /** The table that had too little room when that was last checked. */
  table: TableName;
  /** The rows that its matchers had, by the keys of their charges, and when. */
  readonly sizes: ReadonlyMap<string, number | undefined>;
  readonly at: number;
}

export interface SlotContext {
  readonly compile: (list: Enforced) => RuleSet;
  readonly ref: (set: RuleSet, step: 1 | -1) => void;
}

const keyOf = (list: Enforced): string => (typeof list === 'string' ? list : listKey(list));

/** One direction of one subject: the rules that it asks for, and those that it has. */
export class Slot {
  subject: Subject;
  set: RuleSet = CLOSED;
  /** The steps before the current one. One without a shortage exceeds the rule limit. */
  readonly refused: { readonly step: Step; readonly shortage?: Shortage }[] = [];
  readonly #direction: Direction;
  readonly #context: SlotContext;
  #requested: RuleList = NO_RULES;
  #policies: readonly string[] | undefined;
  #step = firstStep('closed');
  #inForce: () => Enforced;

  /** `inherited` gives the rules that are in the kernel before the slot's first update. */
  constructor(
    subject: Subject,
    direction: Direction,
    context: SlotContext,
    inherited: () => Enforced,
  ) {
    this.subject = subject;
    this.#direction = direction;
    this.#context = context;
    this.#inForce = inherited;
  }

  /** Rules that are the same as before keep their outcome, and cost no more work. */
  request(list: Enforced): void {
    const step = firstStep(list);
    if (keyOf(step.list) === keyOf((this.refused[0]?.step ?? this.#step).list)) return;
    // For `open` and `closed` this is never read, because they always fit.
    this.#requested = typeof step.list === 'string' ? NO_RULES : step.list;
    this.#policies = undefined;
    this.refused.length = 0;
    this.#enter(step);
  }

  /** Goes on to the next fallback. */
  refuse(shortage: Shortage): void {
    this.#enter(this.#after(this.#step, shortage));
  }

  /** Goes back to the step with this shortage, if it is still refused. The result undoes that. */
  restore(shortage: Shortage): () => void {
    const [step, refused] = [this.#step, [...this.refused]];
    const index = refused.findIndex((each) => each.shortage === shortage);
    const [first] = index < 0 ? [] : this.refused.splice(index);
    if (first) this.#enter(first.step);
    return () => {
      this.refused.splice(0, Infinity, ...refused);
      this.#enter(step);
    };
  }

  /** Call at the end of each update: the current rules become the last good ones. */
  commit(): void {
    const { list } = this.#step;
    this.#inForce = () => list;
  }

  problem(): Problem | undefined {
    const cause = this.refused.find(({ step }) => step.stage === 'enforced') ?? this.refused[0];
    if (!cause) return undefined;
    const { subject } = this;
    const name = subject.kind === 'Pod' ? podName(subject) : `node ${subject.name}`;
    const reason = cause.shortage?.reason ?? excessOf(cause.step.list) ?? '';
    return {
      message: `${this.#direction} of ${name} ${OUTCOMES[this.#step.stage]}: ${reason}`,
      policies: (this.#policies ??= policiesOf(this.#requested).slice(0, MAX_REPORTED_POLICIES)),
    };
  }

  #after(step: Step, shortage?: Shortage): Step {
    this.refused.push({ step, shortage });
    const inForce = this.#inForce();
    return nextStep(this.#requested, step, typeof inForce === 'string' ? NO_RULES : inForce);
  }

  #enter(first: Step): void {
    let step = first;
    while (excessOf(step.list)) step = this.#after(step);
    const set = this.#context.compile(step.list);
    this.#context.ref(set, 1);
    this.#context.ref(this.set, -1);
    [this.#step, this.set] = [step, set];
  }
}
