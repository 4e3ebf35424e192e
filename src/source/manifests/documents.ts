import {
  type FieldPath,
  formatField,
  type Origin,
  type Problem,
  quote,
} from '../../errors/problem.js';
import { isRecord } from '../object.js';
import { JsonText } from './json-text.js';
import { type ManifestText, type ParsedDocument, TextOrigin } from './origin.js';
import { mergeConflictIn, withSyntaxHint } from './syntax-hints.js';
import type { Truncation } from './truncation.js';
import { YamlText } from './yaml-text.js';

const MAX_LIST_DEPTH = 8;
/** A file with more errors than this is not a manifest with typos, so parsing stops. */
const MAX_ERRORS = 1000;
const DUPLICATE = 'is given twice';

/** A Kubernetes object of any kind, not yet validated. */
export interface RawObject {
  readonly value: Readonly<Record<string, unknown>>;
  readonly origin: Origin;
  /** Errors in its text, such as duplicate keys. They count only if bitfence reads its kind. */
  readonly problems: readonly Problem[];
}

/** A file's current contents. If there are problems, some of its objects may be missing. */
export interface FileContents {
  readonly file: string;
  readonly objects: RawObject[];
  readonly problems: Problem[];
  /** The file has no object and no List, not even an empty one, as after a failed export. */
  isBlank?: boolean;
  /** The file's text, if it could not be parsed. */
  readonly unparsed?: string;
  /** Warnings about the whole file. If set, they replace the warning that it is blank. */
  readonly warnings?: readonly Problem[];
  readonly truncation?: Truncation;
  /** The file in the same folder that this one is a copy of, judging by its name. */
  readonly copyOf?: string;
}

/** Parses YAML or JSON, and flattens Lists. A syntax error anywhere fails the whole file. */
export function parseDocuments(file: string, content: string): FileContents {
  const unparsable = (problem: Problem): FileContents => ({
    file,
    objects: [],
    problems: [problem],
    unparsed: content,
  });
  const conflict = mergeConflictIn(file, content);
  if (conflict) return unparsable(conflict);

  // JSON is YAML too, but its own parser is many times faster.
  const isJson = /\.json$/i.test(file) && /\S/.test(content);
  let text: ManifestText = new JsonText(file, content);
  let documents = isJson || /^\s*[{[]/.test(content) ? text.parse() : undefined;
  if (!documents || ('message' in documents && !isJson)) {
    text = new YamlText(file, content);
    documents = text.parse();
  }
  if ('message' in documents) return unparsable(withSyntaxHint(documents, content));

  const contents: FileContents = { file, objects: [], problems: [], isBlank: true };
  for (const [index, document] of documents.entries()) collect(text, index, document, contents);
  return contents;
}

function collect(
  text: ManifestText,
  index: number,
  { value, duplicates }: ParsedDocument,
  contents: FileContents,
): void {
  const { file } = text;
  if (duplicates.length > MAX_ERRORS) {
    const message = `over ${MAX_ERRORS} keys are given twice: is a "---" missing?`;
    contents.problems.push({ file, line: duplicates[0]?.line, message });
    return;
  }

  const hasTooManyErrors = (): boolean => contents.problems.length >= MAX_ERRORS;
  const visit = (item: unknown, path: FieldPath): void => {
    if (item === null || hasTooManyErrors()) return;
    const origin = new TextOrigin(text, index, path);
    const refuse = (message: string, field: FieldPath = []): void => {
      contents.problems.push({ ...origin.locate(field), message });
    };

    if (path.length > MAX_LIST_DEPTH) {
      refuse(`lists are nested more than ${MAX_LIST_DEPTH} deep`);
    } else if (Array.isArray(item)) {
      contents.isBlank = false;
      for (let at = 0; at < item.length && !hasTooManyErrors(); at++)
        visit(item[at], [...path, at]);
    } else if (!isRecord(item)) {
      refuse(`expected a Kubernetes object, found ${quote(item)}`);
    } else if (typeof item.kind === 'string' && item.kind.endsWith('List') && 'items' in item) {
      visit(typedItems(item, item.kind), [...path, 'items']);
    } else if (
      typeof item.kind === 'string' &&
      item.kind.toLowerCase() !== 'list' &&
      hasObjects(item.items)
    ) {
      refuse(`expected List, found ${quote(item.kind)}`, ['kind']);
    } else {
      if (typeof item.kind === 'string' && item.kind !== 'Status') contents.isBlank = false;
      const problems = duplicates
        .filter((duplicate) => path.every((step, depth) => duplicate.path[depth] === step))
        .map(({ line, path: full }) => ({
          file,
          line,
          field: formatField(full.slice(path.length)),
          message: DUPLICATE,
        }));
      contents.objects.push({ value: item, origin, problems });
    }
  };

  // A duplicate `kind` or `items` means that two objects have merged, and the first is lost.
  const lost = duplicates.find(({ path }) =>
    /^(items\[\d+\]\.)?(kind|items)$/.test(formatField(path)),
  );
  if (lost) {
    const message = text instanceof YamlText ? `${DUPLICATE}: is a "---" missing?` : DUPLICATE;
    contents.problems.push({ file, line: lost.line, field: formatField(lost.path), message });
  } else visit(value, []);
}

/** Detects a List whose kind is misspelt. Skipping it would skip all of its objects. */
function hasObjects(items: unknown): boolean {
  return Array.isArray(items) && items.some((item) => isRecord(item) && 'apiVersion' in item);
}

/** The API server leaves the kind out of the items of a PodList and the like. */
function typedItems({ apiVersion, items }: Record<string, unknown>, listKind: string): unknown {
  const kind = listKind.slice(0, -'List'.length);
  if (!kind || !Array.isArray(items)) return items ?? [];
  return items.map((item: unknown) => (isRecord(item) ? { apiVersion, kind, ...item } : item));
}
