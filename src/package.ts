/** Finds the files that ship beside dist/, wherever the package is installed. */
import { fileURLToPath } from 'node:url';

/** `path` is relative to the package's root, such as `build/bitfence.bpf.o`. */
export function packagePath(path: string): string {
  return fileURLToPath(new URL(`../${path}`, import.meta.url));
}
