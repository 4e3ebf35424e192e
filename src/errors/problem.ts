export type FieldPath = readonly PropertyKey[];

/** Something wrong with the input, or that keeps part of it from being enforced. */
export interface Problem {
  readonly file?: string;
  readonly line?: number;
  /** In place of a file, for an object that came from the API: its key. */
  readonly object?: string;
  readonly field?: string;
  readonly message: string;
  /** The keys of valid policies that are not enforced because of it. */
  readonly policies?: readonly string[];
}

/** Where an object was read, so that anything said about it can point there. */
export interface Origin {
  /** The place of a field, or of the nearest one around it. `textLine` counts within its text. */
  locate(path: FieldPath, textLine?: number): Omit<Problem, 'message'>;
}

/** A failure that the user can put right, and that needs no stack trace. */
export class UserError extends Error {
  readonly problems: readonly Problem[];

  constructor(problems: string | readonly Problem[], options?: ErrorOptions) {
    super(
      typeof problems === 'string' ? problems : problems.map(formatProblem).join('\n'),
      options,
    );
    this.problems = typeof problems === 'string' ? [{ message: problems }] : problems;
  }
}

export function formatField(path: FieldPath): string {
  return path
    .map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`))
    .join('')
    .replace(/^\./, '');
}

export function formatProblem({ file, line, object, field, message }: Problem): string {
  const place = line === undefined ? (file ?? object) : `${file ?? ''}:${line}`;
  return printable([place, field, message].filter(Boolean).join(': '));
}

/** A user's value inside a message: quoted, and short. */
export function quote(value: unknown): string {
  if (typeof value === 'object' && value !== null) return Array.isArray(value) ? 'a list' : 'a map';
  const start = typeof value === 'string' ? value.slice(0, 80) : value;
  const text = value === undefined ? 'nothing' : JSON.stringify(start);
  return text.length > 80 ? `${text.slice(0, 79)}…` : text;
}

/** Escapes whatever could move a terminal's cursor, or make text read in another order. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string | undefined {
  return error instanceof Error ? (error as NodeJS.ErrnoException).code : undefined;
}
