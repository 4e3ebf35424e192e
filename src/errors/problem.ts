export type FieldPath = readonly PropertyKey[];

/** An error or a warning about the input, with its location. */
export interface Problem {
  readonly file?: string;
  readonly line?: number;
  /** The object's key. It replaces `file` for an object that came from the API. */
  readonly object?: string;
  readonly field?: string;
  readonly message: string;
  /** The keys of valid policies that this problem keeps from being enforced. */
  readonly policies?: readonly string[];
}

/** Where an object was read from, so that a message can point at one of its fields. */
export interface Origin {
  /** Locates a field, or its nearest ancestor. `textLine` is a line within the field's text. */
  locate(path: FieldPath, textLine?: number): Omit<Problem, 'message'>;
}

/** An error that the user can fix. It is printed without a stack trace. */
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

/** Quotes and truncates a user's value for use in a message. */
export function quote(value: unknown): string {
  if (typeof value === 'object' && value !== null) return Array.isArray(value) ? 'a list' : 'a map';
  const start = typeof value === 'string' ? value.slice(0, 80) : value;
  const text = value === undefined ? 'nothing' : JSON.stringify(start);
  return text.length > 80 ? `${text.slice(0, 79)}…` : text;
}

/** Escapes control characters, which could move a terminal's cursor or reorder the text. */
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
