/** With `-f`, the last good version of each AddressGroup is a file in the cache folder. */
import { readFile, rm } from 'node:fs/promises';

import { type LoadedList, loadList, storeList } from '../../model/kinds/address-group.js';
import { cacheFile, replaceFile } from '../cache/file.js';

export class GroupFiles {
  readonly #fileOf: (name: string) => string;

  constructor(folder: string, manifests: readonly string[]) {
    this.#fileOf = (name) => cacheFile(folder, 'group', manifests, [name]);
  }

  /** A file that is damaged counts as missing. */
  read(name: string): Promise<LoadedList | undefined> {
    return readFile(this.#fileOf(name), 'utf8')
      .then((text) => loadList(JSON.parse(text)))
      .catch(() => undefined);
  }

  write(name: string, list: LoadedList | undefined): Promise<void> {
    const file = this.#fileOf(name);
    return list ? replaceFile(file, [JSON.stringify(storeList(list))]) : rm(file, { force: true });
  }
}
