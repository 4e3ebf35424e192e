/** Attribute selectors. A key or a value that no workload can have is rejected as a typo. */
import { z } from 'zod';

import { quote } from '../../errors/problem.js';
import { isRecord } from '../../source/object.js';
import { IMAGE_KEYS, isSiteKey, OWNER_KEY, PLAIN_KEYS, PREFIXES } from '../attributes.js';
import { LABEL_KEY, type Requirement, type Selector } from '../selector.js';
import { text, textLike } from './fields.js';
import { LABEL_VALUE, selectorOver } from './selector.js';

function isKey(key: string): boolean {
  return (
    PLAIN_KEYS.includes(key) ||
    Object.values(PREFIXES).some(
      (prefix) => key.startsWith(prefix) && LABEL_KEY.test(key.slice(prefix.length)),
    )
  );
}

const key = text.superRefine((given, context) => {
  if (isKey(given)) return;
  const keys = [...PLAIN_KEYS, ...Object.values(PREFIXES).map((prefix) => `${prefix}NAME`)];
  const hint = LABEL_KEY.test(given)
    ? `for a label, write "${PREFIXES.label}${given}"`
    : `there are ${keys.join(', ')}`;
  context.addIssue(`${quote(given)} is not an attribute; ${hint}`);
});

/** The value may be base64. An image name can look like base64 too, so both readings match. */
function readImages(value: string): string[] {
  const decoded = Buffer.from(value, 'base64').toString('latin1');
  const isEncoded = /^[A-Za-z\d+/]+={0,2}$/.test(value) && /^[!-~]+\n?$/.test(decoded);
  return (isEncoded ? [decoded, value] : [value]).map((images) =>
    images
      .split(',')
      .map((image) => image.trim())
      .sort()
      .join(),
  );
}

function normalize(requirement: Requirement): Requirement {
  const { key, values } = requirement;
  if (IMAGE_KEYS.some((name) => name === key))
    return { ...requirement, values: values.flatMap(readImages) };
  if (key !== OWNER_KEY) return requirement;
  const lowerKind = (value: string): string =>
    value.replace(/^\w+\//, (kind) => kind.toLowerCase());
  return { ...requirement, values: values.map(lowerKind) };
}

const NAME = /^[a-z\d]([a-z\d.-]*[a-z\d])?$/;

function canHave(key: string, value: string): boolean {
  if (key.startsWith(PREFIXES.label) || key.startsWith(PREFIXES.service))
    return LABEL_VALUE.test(value);
  if (isSiteKey(key)) return true;
  if (IMAGE_KEYS.some((name) => name === key)) return /^[^*]+$/.test(value);
  return key === OWNER_KEY ? /^(\w+\/)?[\w.:-]+$/.test(value) : NAME.test(value);
}

export const attributeSelector: z.ZodType<Selector> = z
  .unknown()
  .refine(
    (given) => !isRecord(given) || !Object.values(given).includes(null),
    'has a field with no value; write {} to mean every workload',
  )
  .pipe(selectorOver(key, textLike(/^[^\p{Cc}]{0,8192}$/u, 'one line of up to 8,192 characters')))
  .transform((requirements, context) => {
    for (const { key, values } of requirements)
      for (const value of values.filter((each) => !canHave(key, each)))
        context.addIssue(
          `no workload can have ${quote(value)} as its ${key}; values match whole, one at a time`,
        );
    return requirements.map(normalize);
  });
