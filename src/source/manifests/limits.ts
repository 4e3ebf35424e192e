/** What input may cost. Each limit is far above any real manifest, and is checked before the work. */

export const MAX_FILE_BYTES = 128 * 2 ** 20;
/** Manifests and folders below one path. A daemon looks at each every second. */
export const MAX_PATHS = 20_000;
/** Maps and lists inside one another. The deepest custom resource definitions need about 40. */
export const MAX_DEPTH = 100;
export const MAX_JSON_COLLECTIONS = 10_000_000;
/** Each takes some 500 bytes of memory to parse. A block of text is one, however long. */
export const MAX_YAML_TOKENS = 3_000_000;
export const MAX_YAML_LINE = 16 * 2 ** 20;
/** The values that a file's aliases stand for, together: each is validated as if written out. */
export const MAX_ALIAS_VALUES = 200_000;
/** How long a named pipe may be without a writer. */
export const PIPE_TIMEOUT_MS = 1000;

export const TOO_DEEP = `is nested more than ${MAX_DEPTH} deep`;
