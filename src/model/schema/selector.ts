/** Separate from ../selector.ts, so that commands that only read maps need not load zod. */
import { z } from 'zod';

import { LABEL_KEY, type Requirement, type Selector } from '../selector.js';
import { list, refuse, text, textLike, textMap } from './fields.js';

// No pod can have another value, so a typo would select nothing, or with NotIn everything.
export const LABEL_VALUE = /^([A-Za-z\d]([\w.-]{0,61}[A-Za-z\d])?)?$/;

export function selectorOver(
  key: z.ZodType<string>,
  value: z.ZodType<string>,
): z.ZodType<Selector> {
  const requirement = z
    .strictObject({
      key,
      operator: z.enum(['In', 'NotIn', 'Exists', 'DoesNotExist']),
      values: list(value),
    })
    .superRefine(({ operator, values }, context) => {
      const takesValues = operator === 'In' || operator === 'NotIn';
      if (takesValues === values.length > 0) return;
      const message = `${operator} takes ${takesValues ? 'at least one value' : 'no values'}`;
      refuse(context, ['values'], message);
    });

  return z
    .strictObject({ matchLabels: textMap(key, value), matchExpressions: list(requirement) })
    .transform(({ matchLabels, matchExpressions }) =>
      [...matchLabels]
        .map(([key, value]): Requirement => ({ key, operator: 'In', values: [value] }))
        .concat(matchExpressions)
        .sort((a, b) => (a.key < b.key ? -1 : a.key > b.key ? 1 : 0)),
    );
}

export const selector = selectorOver(
  textLike(LABEL_KEY, 'a valid label key'),
  textLike(LABEL_VALUE, 'a valid label value'),
);

/** For kinds whose CRDs accept any text, so that whatever the server stores can be parsed. */
export const looseSelector = selectorOver(text, text);

/** The first key or value that no object can have. */
export function impossibleIn(requirements: Selector): string | undefined {
  return requirements
    .flatMap(({ key, values }) => [
      ...(LABEL_KEY.test(key) ? [] : [key]),
      ...values.filter((value) => !LABEL_VALUE.test(value)),
    ])
    .at(0);
}
