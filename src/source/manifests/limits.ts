/** Limits on input. Each is far above any real manifest, and is checked before the costly step. */

export const MAX_FILE_BYTES = 128 * 2 ** 20;
/** Manifests and folders below one path. A daemon polls each of them every second. */
export const MAX_PATHS = 20_000;
/** Nesting of maps and lists. The deepest CRDs need about 40. */
export const MAX_DEPTH = 100;
export const MAX_JSON_COLLECTIONS = 10_000_000;
/** Parsing takes about 500 bytes per token. A block scalar of any length is one token. */
export const MAX_YAML_TOKENS = 3_000_000;
export const MAX_YAML_LINE = 16 * 2 ** 20;
/** The total that a file's aliases expand to. Each value is validated as if written out. */
export const MAX_ALIAS_VALUES = 200_000;
/** How long a named pipe may be without a writer. */
export const PIPE_TIMEOUT_MS = 1000;

export const TOO_DEEP = `is nested more than ${MAX_DEPTH} deep`;
