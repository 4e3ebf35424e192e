import { isDeepStrictEqual } from 'node:util';

import type { Problem } from '../../errors/problem.js';
import { POLICY_KINDS } from '../../source/kinds.js';
import type { FileContents } from '../../source/manifests/documents.js';
import type { Truncation } from '../../source/manifests/truncation.js';
import { keyOf } from '../../source/object.js';
import { Multimap } from '../multimap.js';
import { type ClusterObject, parseObject } from '../parse-object.js';
import { type Change, Cluster } from './cluster.js';
import { isSafelyTruncated } from './truncation.js';

const MAX_PROBLEMS_PER_FILE = 20;
const IF_TRUNCATED = 'if the file was cut short, write it again';

interface FileState {
  readonly file: string;
  readonly objects: Map<string, ClusterObject>;
  /** Keys that the file means to define, but whose objects are invalid. */
  readonly invalid: Set<string>;
  readonly problems: Problem[];
  readonly warnings: Problem[];
  readonly unparsed?: string;
  readonly truncation?: Truncation;
  readonly copyOf?: string;
}

/** Holds the objects in force from manifest files. An error in a file never removes an object. */
export class ManifestStore {
  readonly cluster = new Cluster();
  readonly #files = new Map<string, FileState>();
  readonly #filesByKey = new Multimap<FileState>();
  readonly #conflicts = new Map<string, Problem>();
  /** Warnings about the objects that the latest batch removed. */
  #removals: Problem[] = [];

  get problems(): Problem[] {
    const inFiles = [...this.#files.values()].flatMap(({ problems }) => problems);
    return [...inFiles, ...this.#conflicts.values()];
  }

  get warnings(): Problem[] {
    return [
      ...[...this.#files.values()].flatMap(({ warnings }) => warnings),
      ...this.#removals,
      ...unknownNamespaceWarnings(this.cluster),
    ];
  }

  apply(batch: readonly FileContents[]): Change[] {
    if (batch.length === 0) return [];
    const states = batch.map(validate);
    for (const state of states) this.#checkTruncation(state);
    states.push(...this.#carryOver(states));

    const touched = new Set<string>();
    const formerFiles = new Map<string, FileState>();
    for (const state of states) {
      const previous = this.#files.get(state.file);
      for (const key of previous?.objects.keys() ?? [])
        if (!state.objects.has(key)) formerFiles.set(key, state);
      if (previous) this.#index(previous, 'delete', touched);
      this.#index(state, 'add', touched);
      const isEmpty = state.objects.size + state.problems.length + state.warnings.length === 0;
      if (isEmpty) this.#files.delete(state.file);
      else this.#files.set(state.file, state);
    }
    const changes = [...touched].flatMap((key) => this.#resolve(key) ?? []);
    this.#removals = removalsIn(changes, formerFiles);
    return changes;
  }

  /** Warns of truncated objects. It is an error if a write in place may have widened a policy. */
  #checkTruncation({ file, truncation, objects, problems, warnings }: FileState): void {
    if (!truncation) return;
    const { line } = truncation;
    for (const [key, after] of objects) {
      const before = this.#files.get(file)?.objects.get(key);
      if (!before || isDeepStrictEqual(before, after)) continue;
      if (truncation.isInPlace && isPolicy(after) && !isSafelyTruncated(before, after)) {
        const message = `looks cut short, and ${key} could allow more without its last lines, so its earlier version stays; if that is meant, add a comment at the end`;
        problems.push({ file, line, message });
        objects.set(key, before);
      } else {
        warnings.push({ file, line, message: `${key} has lost its last lines; ${IF_TRUNCATED}` });
      }
    }
  }

  /**
   * An object that disappears may have moved to a file with errors: one that turns invalid in the
   * same batch, or an unparsable one that mentions the object. The object is kept under that file
   * until the file is fixed. Returns the files outside the batch that may have received objects.
   */
  #carryOver(states: readonly FileState[]): FileState[] {
    const invalidFile = states.find(({ problems }) => problems.length > 0);
    const unparsed = [...this.#files.values()].filter(
      (old) => old.unparsed !== undefined && !states.some(({ file }) => file === old.file),
    );
    if (!invalidFile && unparsed.length === 0) return [];

    const present = new Set(states.flatMap(({ objects }) => [...objects.keys()]));
    for (const state of states) {
      for (const [key, object] of this.#files.get(state.file)?.objects ?? []) {
        if (present.has(key)) continue;
        const namesIt = (other: FileState): boolean =>
          [object.kind, object.name].every((word) => other.unparsed?.includes(word));
        const holder = state.problems.length > 0 ? state : (invalidFile ?? unparsed.find(namesIt));
        holder?.objects.set(key, object);
      }
    }
    return unparsed;
  }

  #index(state: FileState, operation: 'add' | 'delete', touched: Set<string>): void {
    for (const key of [...state.objects.keys(), ...state.invalid]) {
      this.#filesByKey[operation](key, state);
      touched.add(key);
    }
  }

  #resolve(key: string): Change | undefined {
    const states = [...this.#filesByKey.get(key)];
    this.#conflicts.delete(key);
    if (states.some(({ invalid }) => invalid.has(key))) return undefined;

    const [first, ...others] = states;
    const object = first?.objects.get(key);
    const conflicting = others.find(({ objects }) => !isDeepStrictEqual(objects.get(key), object));
    if (first && conflicting) {
      const copy = [first, conflicting].find(({ copyOf }) => copyOf !== undefined);
      const hint = copy ? `; ${copy.file} looks like a leftover copy` : '';
      const message = `${key} is defined differently in ${first.file}${hint}`;
      this.#conflicts.set(key, { ...locationOf(conflicting, key), message });
      return undefined;
    }
    return this.cluster.put(key, object);
  }
}

function isPolicy({ kind }: ClusterObject): boolean {
  return POLICY_KINDS.some((name) => name === kind);
}

/** Warns of every removed policy, and of other objects that were lost to a truncation. */
function removalsIn(
  changes: readonly Change[],
  formerFiles: ReadonlyMap<string, FileState>,
): Problem[] {
  let others = 0;
  return changes.flatMap(({ before, after }) => {
    if (!before || after) return [];
    const key = keyOf(before);
    const { file, truncation } = formerFiles.get(key) ?? {};
    if (!isPolicy(before) && (!truncation || ++others > MAX_PROBLEMS_PER_FILE)) return [];
    const gone = `${key} was removed${isPolicy(before) ? ', and is no longer enforced' : ''}`;
    const message = truncation ? `${gone}; ${IF_TRUNCATED}` : gone;
    return { file, line: truncation?.line, message };
  });
}

function warningsOf({ file, isBlank, warnings, copyOf }: FileContents): Problem[] {
  if (warnings) return [...warnings];
  if (copyOf !== undefined)
    return [{ file, message: `looks like a copy of ${copyOf}, and is read too` }];
  return isBlank ? [{ file, message: 'holds no Kubernetes objects' }] : [];
}

/** Helm's output often leaves the namespace out, and its policies then land in `default`. */
export function unknownNamespaceWarnings(cluster: Cluster): Problem[] {
  return [...cluster.all('NetworkPolicy')]
    .filter(
      ({ namespace }) =>
        cluster.podsIn(namespace).size === 0 && !cluster.find('Namespace', namespace),
    )
    .slice(0, MAX_PROBLEMS_PER_FILE)
    .map((policy) => ({
      ...policy.origin.locate(['metadata']),
      message: `${keyOf(policy)} is in a namespace that no Namespace or Pod mentions`,
    }));
}

function locationOf({ file, objects }: FileState, key: string): Omit<Problem, 'message'> {
  const object = objects.get(key);
  return object && 'origin' in object ? object.origin.locate(['metadata', 'name']) : { file };
}

function validate(contents: FileContents): FileState {
  const { file, objects, problems, unparsed, truncation, copyOf } = contents;
  const state: FileState = {
    file,
    objects: new Map(),
    invalid: new Set(),
    problems: [...problems],
    warnings: warningsOf(contents),
    unparsed,
    truncation,
    copyOf,
  };
  for (const raw of objects) {
    const outcome = parseObject(raw);
    if ('object' in outcome) {
      const key = keyOf(outcome.object);
      const duplicate = state.objects.get(key);
      state.objects.set(key, duplicate ?? outcome.object);
      if (!duplicate || isDeepStrictEqual(duplicate, outcome.object)) continue;
      const message = `${key} is defined differently earlier in this file`;
      state.problems.push({ ...raw.origin.locate(['metadata', 'name']), message });
      state.invalid.add(key);
    } else if ('problems' in outcome) {
      state.problems.push(...outcome.problems.slice(0, MAX_PROBLEMS_PER_FILE));
      if (outcome.key !== undefined) state.invalid.add(outcome.key);
    } else if (outcome.warning) {
      state.warnings.push(outcome.warning);
    }
  }

  const { length: more } = state.problems.splice(MAX_PROBLEMS_PER_FILE);
  if (more > 0) state.problems.push({ file, message: `and ${more} more problems` });
  return state;
}
