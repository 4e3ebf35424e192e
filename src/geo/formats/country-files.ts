/** Reads a country database's files, detecting format, compression and archive by content. */
import { messageOf } from '../../errors/problem.js';
import { unarchive } from './archive.js';
import { isMmdb, readMmdb } from './country-mmdb.js';
import { CountryRows, type CountryTable, isDocumentation } from './country-rows.js';
import * as formats from './country-text.js';
import { MAX_DATABASE_BYTES } from './limits.js';
import { gunzip, ListError, textOf } from './unpack.js';

export interface DatabaseFile {
  readonly name: string;
  readonly bytes: Uint8Array;
}

/** Throws an error that names the file and line. */
export function readCountryFiles(given: readonly DatabaseFile[]): CountryTable {
  const rows = new CountryRows();
  const places = new Map<string, string>();
  const blocks: [name: string, text: string][] = [];
  for (const file of given) {
    for (const { name, bytes } of withFileInError(file.name, () => membersOf(file))) {
      withFileInError(name, () => {
        const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
        if (isMmdb(buffer)) {
          readMmdb(buffer, rows);
          return;
        }
        const text = textOf(bytes, MAX_DATABASE_BYTES);
        if (text.trim() === '') throw new ListError('is empty');
        if (formats.isMaxMindBlocks(text)) blocks.push([name, text]);
        else if (formats.isMaxMindLocations(text)) formats.readMaxMindLocations(text, places);
        else if (formats.isDelegations(text)) formats.readDelegations(text, rows);
        else formats.readRanges(text, rows);
      });
      // MaxMind's CSV files have their date only in the folder's name.
      const [, year, month, day] = /_(20\d\d)(\d\d)(\d\d)\/[^/]+\.csv$/.exec(name) ?? [];
      if (year) rows.date(Date.UTC(Number(year), Number(month) - 1, Number(day)));
    }
  }
  for (const [name, text] of blocks) {
    withFileInError(name, () => {
      formats.readMaxMindBlocks(text, places, rows);
    });
  }
  return withFileInError(given.map(({ name }) => name).join(', '), () => rows.finish());
}

function withFileInError<Result>(name: string, read: () => Result): Result {
  try {
    return read();
  } catch (cause) {
    const line = cause instanceof ListError && cause.line ? `:${cause.line}` : '';
    throw new ListError(`${name}${line}: ${messageOf(cause)}`);
  }
}

function membersOf({ name, bytes: packed }: DatabaseFile): DatabaseFile[] {
  const bytes = gunzip(packed, MAX_DATABASE_BYTES);
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const members = unarchive(buffer, (path) => !isDocumentation(path), MAX_DATABASE_BYTES);
  return (
    members?.map(([path, data]) => ({ name: `${name}/${path}`, bytes: data })) ?? [{ name, bytes }]
  );
}
