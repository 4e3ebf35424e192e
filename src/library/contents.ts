/** Paths, text and plain objects, each as the contents of a file. */
import {
  type FieldPath,
  formatField,
  messageOf,
  type Origin,
  type Problem,
} from '../errors/problem.js';
import { type FileContents, parseDocuments } from '../source/manifests/documents.js';
import { ManifestReader } from '../source/manifests/reader.js';
import { isRecord } from '../source/object.js';
import type { LoadOptions } from './types.js';

export async function readContents({ paths, text, objects }: LoadOptions): Promise<FileContents[]> {
  return [
    ...(paths ? await new ManifestReader(paths).read() : []),
    ...(text === undefined ? [] : [parseDocuments('text', text.replace(/^\ufeff/, ''))]),
    ...(objects ?? []).map((object, index) => contentsOf(`objects[${index}]`, object)),
  ];
}

/** The origin of a plain object: no lines. `#file` is private so that copies compare equal. */
class ObjectOrigin implements Origin {
  readonly #file: string;

  constructor(file: string) {
    this.#file = file;
  }

  locate(path: FieldPath): Omit<Problem, 'message'> {
    return { file: this.#file, field: formatField(path) };
  }
}

/** Copies the object through JSON, so that the caller's later changes to it have no effect. */
function contentsOf(file: string, object: object): FileContents {
  let text: string;
  try {
    text = JSON.stringify(object, restoreFrom);
  } catch (error) {
    const [reason = ''] = messageOf(error).split('\n');
    return { file, objects: [], problems: [{ file, message: `is not JSON: ${reason}` }] };
  }
  const contents = parseDocuments(file, text);
  return {
    ...contents,
    objects: contents.objects.map((raw) => ({ ...raw, origin: new ObjectOrigin(file) })),
    problems: contents.problems.map(({ field, message }) => ({ file, field, message })),
  };
}

/** @kubernetes/client-node renames `from` to `_from`. A rule without `from` allows every peer. */
function restoreFrom(_key: string, value: unknown): unknown {
  if (!isRecord(value) || !Array.isArray(value._from) || value.from !== undefined) return value;
  return { ...value, _from: undefined, from: value._from };
}
