/** What the statuses of all kinds have in common. */
import { z } from 'zod';

import { formatProblem, printable, type Problem } from '../errors/problem.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { type ObjectTarget, pathOfObject } from '../source/kube/objects.js';

/** In order of severity. A resource's state is the most severe level among its conditions. */
const STATES = ['Error', 'Warning', 'Processing', 'Ready'] as const;
const MAX_MESSAGE_LENGTH = 1000;

export interface StatusCondition {
  readonly type: string;
  readonly level: (typeof STATES)[number];
  readonly reason: string;
  readonly message: string;
  /** Whether the condition's status is True. By default, it is if `level` is Ready. */
  readonly holds?: boolean;
}

const previousStatus = z
  .object({
    conditions: z.array(
      z.object({ type: z.string(), status: z.string(), lastTransitionTime: z.string() }),
    ),
  })
  .catch({ conditions: [] });

function holds(condition: StatusCondition): boolean {
  return condition.holds ?? condition.level === 'Ready';
}

/** The `Ready` condition. It has the worst condition's message, and is True if all are. */
export function overall(conditions: readonly StatusCondition[]): StatusCondition {
  const [worst] = conditions.toSorted((a, b) => STATES.indexOf(a.level) - STATES.indexOf(b.level));
  const { level = 'Ready', reason = 'Ready', message = '' } = worst ?? {};
  return { type: 'Ready', level, reason, message, holds: conditions.every(holds) };
}

function shorten(message: string): string {
  return printable(message).slice(0, MAX_MESSAGE_LENGTH);
}

/** `before` is the previous status, from which unchanged conditions keep their transition time. */
function conditionsToJson(
  conditions: readonly StatusCondition[],
  generation: number | undefined,
  before: unknown,
): Json[] {
  const { conditions: previous } = previousStatus.parse(before);
  return conditions.map((condition) => {
    const { type } = condition;
    const status = holds(condition) ? 'True' : 'False';
    const same = previous.find((old) => old.type === type && old.status === status);
    return {
      type,
      status,
      reason: condition.reason,
      message: shorten(condition.message),
      observedGeneration: generation,
      lastTransitionTime: same?.lastTransitionTime ?? new Date().toISOString().replace(/\.\d+/, ''),
    };
  });
}

/** The status fields that all of bitfence's kinds have. */
export function commonStatus(
  ready: StatusCondition,
  conditions: readonly StatusCondition[],
  generation: number | undefined,
  before: unknown,
): Json {
  return {
    state: ready.level,
    description: shorten(ready.message),
    observedGeneration: generation,
    conditions: conditionsToJson([ready, ...conditions], generation, before),
  };
}

export function formatErrors(problems: readonly Problem[] | undefined): string | undefined {
  return problems?.map(({ field, message }) => formatProblem({ field, message })).join('; ');
}

export async function patchStatus(
  client: ApiClient,
  target: ObjectTarget,
  uid: string,
  status: Json,
): Promise<void> {
  await client.json({
    method: 'PATCH',
    type: 'application/json-patch+json',
    path: `${pathOfObject(target)}/status`,
    body: [
      { op: 'test', path: '/metadata/uid', value: uid },
      { op: 'add', path: '/status', value: status },
    ],
  });
}
