import type { Labels } from './schema/fields.js';

export const LABEL_KEY =
  /^([a-z\d]([a-z\d.-]{0,251}[a-z\d])?\/)?[A-Za-z\d]([\w.-]{0,61}[A-Za-z\d])?$/;

export interface Requirement {
  readonly key: string;
  readonly operator: 'In' | 'NotIn' | 'Exists' | 'DoesNotExist';
  readonly values: readonly string[];
}

/** Every requirement must hold, so an empty selector matches everything. */
export type Selector = readonly Requirement[];

export function selects(selector: Selector, labels: Labels): boolean {
  for (const { key, operator, values } of selector) {
    const value = labels.get(key);
    const isListed = operator === 'In' || operator === 'NotIn';
    const holds = value !== undefined && (!isListed || values.includes(value));
    if (holds !== (operator === 'In' || operator === 'Exists')) return false;
  }
  return true;
}

/** `held` is the workload's values for the key. Some attributes have several. */
export function meets({ operator, values }: Requirement, held: readonly string[]): boolean {
  switch (operator) {
    case 'In':
      return held.some((value) => values.includes(value));
    case 'NotIn':
      return !held.some((value) => values.includes(value));
    case 'Exists':
      return held.length > 0;
    case 'DoesNotExist':
      return held.length === 0;
  }
}

/** In the syntax of `kubectl --selector`. */
export function formatSelector(selector: Selector): string {
  return selector
    .map(({ key, operator, values }) => {
      if (operator === 'Exists') return key;
      if (operator === 'DoesNotExist') return `!${key}`;
      if (values.length > 1) return `${key} ${operator.toLowerCase()} (${values.join(',')})`;
      return `${key}${operator === 'In' ? '=' : '!='}${values.join()}`;
    })
    .join(',');
}
