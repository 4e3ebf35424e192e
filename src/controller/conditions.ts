/** What the statuses of all kinds have in common. */
import { z } from 'zod';

import { formatProblem, printable, type Problem } from '../errors/problem.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { pathOfObject, type Target } from '../source/kube/objects.js';

/** The first that any finding has is the resource's state. */
const STATES = ['Error', 'Warning', 'Processing', 'Ready'] as const;
const MAX_MESSAGE_LENGTH = 1000;

export interface Finding {
  readonly type: string;
  readonly level: (typeof STATES)[number];
  readonly reason: string;
  readonly message: string;
  /** The condition is true, though there is something to say. */
  readonly holds?: boolean;
}

const earlier = z
  .object({
    conditions: z.array(
      z.object({ type: z.string(), status: z.string(), lastTransitionTime: z.string() }),
    ),
  })
  .catch({ conditions: [] });

function holds(finding: Finding): boolean {
  return finding.holds ?? finding.level === 'Ready';
}

/** The `Ready` condition: it has the worst finding's words, and holds if all do. */
export function overall(findings: readonly Finding[]): Finding {
  const [worst] = findings.toSorted((a, b) => STATES.indexOf(a.level) - STATES.indexOf(b.level));
  const { level = 'Ready', reason = 'Ready', message = '' } = worst ?? {};
  return { type: 'Ready', level, reason, message, holds: findings.every(holds) };
}

export function shorten(message: string): string {
  return printable(message).slice(0, MAX_MESSAGE_LENGTH);
}

/** `before` is the status that they replace. */
export function conditionsOf(
  findings: readonly Finding[],
  generation: number | undefined,
  before: unknown,
): Json[] {
  const { conditions } = earlier.parse(before);
  return findings.map((finding) => {
    const { type } = finding;
    const status = holds(finding) ? 'True' : 'False';
    const same = conditions.find((old) => old.type === type && old.status === status);
    return {
      type,
      status,
      reason: finding.reason,
      message: shorten(finding.message),
      observedGeneration: generation,
      lastTransitionTime: same?.lastTransitionTime ?? new Date().toISOString().replace(/\.\d+/, ''),
    };
  });
}

/** The fields that the status of each of bitfence.dev's kinds begins with. */
export function commonStatus(
  ready: Finding,
  findings: readonly Finding[],
  generation: number | undefined,
  before: unknown,
): Json {
  return {
    state: ready.level,
    description: shorten(ready.message),
    observedGeneration: generation,
    conditions: conditionsOf([ready, ...findings], generation, before),
  };
}

export function faultsIn(problems: readonly Problem[] | undefined): string | undefined {
  return problems?.map(({ field, message }) => formatProblem({ field, message })).join('; ');
}

export async function patchStatus(
  client: ApiClient,
  target: Target,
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
