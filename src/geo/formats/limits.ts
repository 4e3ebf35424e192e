/** Input over a limit is refused entirely. Sizes apply both before and after unpacking. */
export const MAX_LIST_BYTES = 64 * 2 ** 20;
export const MAX_LIST_ENTRIES = 2_000_000;
export const MAX_DATABASE_BYTES = 256 * 2 ** 20;
export const MAX_DATABASE_ROWS = 8_000_000;
/** For a download, from its first request to its last byte. */
export const DOWNLOAD_MS = 60_000;

export function tooLarge(limit: number): string {
  return `is larger than ${limit / 2 ** 20} MiB`;
}
