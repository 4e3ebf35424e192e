/** Finds what JSON.parse does not report: nesting depth and duplicate keys. */
import { visit } from 'jsonc-parser';

import type { FieldPath } from '../../errors/problem.js';
import { FileError, lineAt } from './file-error.js';
import { MAX_DEPTH, MAX_JSON_COLLECTIONS, TOO_DEEP } from './limits.js';

const QUOTE = 0x22;
const COLON = 0x3a;
const BACKSLASH = 0x5c;
const [OPEN_LIST, CLOSE_LIST, OPEN_MAP, CLOSE_MAP] = [0x5b, 0x5d, 0x7b, 0x7d];

/** Returns the number of keys in the text. Throws a FileError if the text exceeds a limit. */
export function scanJson(text: string): number {
  let [keys, depth, collections] = [0, 0, 0];
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code < QUOTE) continue;
    if (code === QUOTE) at = endOfString(text, at);
    else if (code === COLON) keys++;
    else if (code === CLOSE_LIST || code === CLOSE_MAP) depth = Math.max(depth - 1, 0);
    else if (code === OPEN_LIST || code === OPEN_MAP) {
      if (++depth > MAX_DEPTH) throw new FileError(TOO_DEEP, lineAt(text, at));
      if (++collections > MAX_JSON_COLLECTIONS)
        throw new FileError(`has over ${MAX_JSON_COLLECTIONS} maps and lists: split it`);
    }
  }
  return keys;
}

function endOfString(text: string, start: number): number {
  for (let at = text.indexOf('"', start + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    let escapes = 0;
    while (text.charCodeAt(at - escapes - 1) === BACKSLASH) escapes++;
    if (escapes % 2 === 0) return at;
  }
  return text.length;
}

/** Less than the count from `scanJson` if the text has a duplicate key. */
export function countKeys(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0;
  let keys = 0;
  if (Array.isArray(value)) for (const item of value) keys += countKeys(item);
  else for (const key in value) keys += 1 + countKeys((value as Record<string, unknown>)[key]);
  return keys;
}

/** This is slow, so call it only for a text that is known to have duplicate keys. */
export function repeatedKeys(text: string): { path: FieldPath; offset: number }[] {
  const repeated: { path: FieldPath; offset: number }[] = [];
  const open: Set<string>[] = [];
  visit(text, {
    onObjectBegin: () => void open.push(new Set()),
    onObjectEnd: () => void open.pop(),
    onObjectProperty: (name, offset, _length, _line, _column, pathOf) => {
      if (open.at(-1)?.has(name)) repeated.push({ path: [...pathOf(), name], offset });
      open.at(-1)?.add(name);
    },
  });
  return repeated;
}
