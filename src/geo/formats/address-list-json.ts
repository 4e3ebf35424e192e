/** Lists in JSON: Spamhaus's lines, the ranges of clouds, Kyma's format, and plain arrays. */
import { quote } from '../../errors/problem.js';
import type { ListAction } from '../../model/kinds/geoblocking.js';
import { parsePrefix } from '../../net/prefix.js';
import { FileError, lineAt } from '../../source/manifests/file-error.js';
import { countKeys, repeatedKeys, scanJson } from '../../source/manifests/json-scan.js';
import { JsonText } from '../../source/manifests/json-text.js';
import { isRecord } from '../../source/object.js';
import { MAX_LIST_ENTRIES } from './limits.js';
import type { Labels } from './selection.js';
import { forEachLine, ListError } from './unpack.js';

export type Add = (item: unknown, line: number, labels?: Labels) => void;
type LineOf = (value: unknown) => number;

/** The arrays in the lists of AWS and Google, and the fields of an entry that hold a prefix. */
const PREFIX_FIELDS = new Map([
  ['prefixes', ['ip_prefix', 'ipv4Prefix', 'ipv6Prefix']],
  ['ipv6_prefixes', ['ipv6_prefix']],
]);
/** JSON.parse keeps only the last of two equal keys, and would silently lose addresses. */
const REPEATED = 'a key is given twice';
/** The most objects and arrays: each entry may be one, and a few more enclose the entries. */
const MAX_COLLECTIONS = MAX_LIST_ENTRIES + 100;

/** Returns false if the text is not meant as JSON. */
export function readJsonList(text: string, add: Add, action: ListAction): boolean {
  if (!/^\s*[[{]/.test(text)) return false;
  const keys = countWrittenKeys(text);
  const first = tryParse(/\S.*/.exec(text)?.[0] ?? '');
  if (isRecord(first) && ('cidr' in first || first.type === 'metadata')) {
    readSpamhaus(text, add);
    return true;
  }

  const value = tryParse(text);
  if (value !== undefined && countKeys(value) !== keys)
    throw new ListError(REPEATED, lineAt(text, repeatedKeys(text)[0]?.offset ?? 0));
  const lineOf = lineFinder(text);
  if (Array.isArray(value)) {
    if (
      action === 'allow' &&
      value.some((item) => isRecord(item) && item.policy === 'BLOCK_ACCESS')
    )
      throw new ListError('is a list to block, and the action is Allow');
    for (const item of value) readArrayItem(item, add, lineOf);
  } else if (isRecord(value)) {
    ('verifiable_password_authentication' in value ? readGitHub : readCloud)(value, add, lineOf);
  } else if (/^\s*(\[\s*)?\{/.test(text)) {
    const problem = new JsonText('', text).parse();
    if ('message' in problem) throw new ListError(problem.message, problem.line);
    throw new ListError('is JSON lines without a "cidr"', 1);
  }
  return value !== undefined;
}

/** Also refuses text that would make JSON.parse use far more memory than any valid list needs. */
function countWrittenKeys(text: string): number {
  const opening = /[[{]/g;
  for (let count = 0; opening.test(text); count++) {
    if (count === MAX_COLLECTIONS)
      throw new ListError(
        `a list holds at most ${MAX_LIST_ENTRIES} entries`,
        lineAt(text, opening.lastIndex - 1),
      );
  }
  try {
    return scanJson(text);
  } catch (error) {
    throw error instanceof FileError ? new ListError(error.message, error.line) : error;
  }
}

function tryParse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Finds each value's line, which JSON.parse does not keep. Ask in the order of the text. */
function lineFinder(text: string): LineOf {
  let [at, line, lineEnd] = [0, 1, text.indexOf('\n')];
  return (value) => {
    // Search only for the part before the slash, which some writers escape.
    const start = typeof value === 'string' ? `"${value.split('/', 1)[0] ?? ''}` : '{';
    if (at >= 0) at = text.indexOf(start, at + 1);
    for (; lineEnd >= 0 && lineEnd < at; lineEnd = text.indexOf('\n', lineEnd + 1)) line++;
    return line;
  };
}

function readArrayItem(item: unknown, add: Add, lineOf: LineOf): void {
  const network = isRecord(item) ? item.network : item;
  const line = lineOf(network);
  if (!isRecord(item) || item.policy === 'BLOCK_ACCESS') add(network, line);
  // Kyma's own reader skips the other policies, and does not say what they mean.
  else if (typeof item.policy !== 'string' || network === undefined)
    throw new ListError('expected an object with "network" and "policy"', line);
}

function readCloud(value: Record<string, unknown>, add: Add, lineOf: LineOf): void {
  if (!Array.isArray(value.prefixes))
    throw new ListError('is JSON, but not a list of addresses', 1);
  for (const [name, items] of Object.entries(value)) {
    const fields = PREFIX_FIELDS.get(name);
    if (!fields) continue;
    for (const item of [items].flat()) {
      const entry = isRecord(item) ? item : {};
      const prefixes = fields.filter((field) => field in entry).map((field) => entry[field]);
      const labels = { services: entry.service, regions: entry.region ?? entry.scope };
      for (const prefix of prefixes.length > 0 ? prefixes : [item])
        add(prefix, lineOf(prefix), labels);
    }
  }
}

/** GitHub's "meta" has an array of CIDRs for each service, beside arrays of keys. */
function readGitHub(value: Record<string, unknown>, add: Add, lineOf: LineOf): void {
  const isPrefix = (item: unknown): boolean =>
    typeof item === 'string' && Boolean(parsePrefix(item));
  for (const [services, items] of Object.entries(value)) {
    if (!Array.isArray(items) || !items.some(isPrefix)) continue;
    for (const item of items) add(item, lineOf(item), { services });
  }
}

/** The last line counts the records, and is the only way to detect a truncated download. */
function readSpamhaus(text: string, add: Add): void {
  const seen = { rows: 0, lastLine: 0, awaitsCount: false };
  forEachLine(text, (start, end, line) => {
    const content = text.slice(start, end);
    if (content.trim() === '') return;
    const row = tryParse(content);
    if (!isRecord(row)) throw new ListError(`${quote(content)} is not a JSON object`, line);
    if (countWrittenKeys(content) !== countKeys(row)) throw new ListError(REPEATED, line);
    if (row.type !== 'metadata') {
      add(row.cidr, line);
      Object.assign(seen, { rows: seen.rows + 1, lastLine: line, awaitsCount: 'sblid' in row });
      return;
    }
    if (typeof row.records === 'number' && row.records !== seen.rows)
      throw new ListError(`it should have ${row.records} records, and has ${seen.rows}`, line);
    Object.assign(seen, { rows: 0, awaitsCount: false });
  });
  if (seen.awaitsCount)
    throw new ListError('it is cut off before its metadata line', seen.lastLine);
}
