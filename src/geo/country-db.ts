/** The country database: read when a GeoBlocking first needs it, and again as it is replaced. */
import { existsSync } from 'node:fs';
import { readdir, readFile, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';

import { messageOf, type Problem } from '../errors/problem.js';
import { FAMILIES, type RangeList, rowWords } from '../net/range-list.js';
import { packagePath } from '../package.js';
import { backoffs, pause } from '../source/backoff.js';
import { describeFailure } from '../source/manifests/list-files.js';
import { hasShrunk } from './download/downloader.js';
import { isUrl, redact, request } from './download/http.js';
import type { DatabaseFile } from './formats/country-files.js';
import { type CountryTable, isDocumentation } from './formats/country-rows.js';
import { MAX_DATABASE_BYTES, tooLarge } from './formats/limits.js';
import { readCountriesInWorker } from './jobs.js';

const DEFAULT_FOLDER = packagePath('build/countries');
const DEFAULT_CREDIT = 'IPFire Location database, CC BY-SA 4.0';
const REFRESH_MS = { path: 60_000, url: 86_400_000 };
const RETRY_MS = { first: 5000, most: 3_600_000 };

export interface CountryDatabase extends CountryTable {
  readonly source: string;
  readonly builtAt: number;
}

/** Checks `--country-db` without reading it, so that a typo stops the program at start-up. */
export function sourceProblems(sources: readonly string[]): Problem[] {
  return sources
    .filter((source) => (isUrl(source) ? !URL.canParse(source) : !existsSync(source)))
    .map((source) => ({
      field: '--country-db',
      message: isUrl(source) ? 'is not a valid URL' : `there is no file or folder ${source}`,
    }));
}

export class CountryDb {
  current: CountryDatabase | undefined;
  failure: string | undefined;
  onChange: (() => void) | undefined;
  readonly isRemote: boolean;
  readonly #sources: readonly string[];
  readonly #name: string;
  #stop: AbortController | undefined;
  #firstTry: Promise<void> | undefined;
  /** The sizes and times of the files that were last read. */
  #stamp: string | undefined;

  /** `sources` are paths or URLs, whose ranges are merged. The default is the bundled database. */
  constructor(sources: readonly string[]) {
    this.#sources = sources.length > 0 ? sources : [DEFAULT_FOLDER];
    this.#name =
      sources.map((each) => (isUrl(each) ? redact(each) : each)).join(', ') || DEFAULT_CREDIT;
    this.isRemote = sources.some(isUrl);
  }

  get isPending(): boolean {
    return this.#stop !== undefined && !this.current && this.failure === undefined;
  }

  /** Resolves after the first try. */
  start(): Promise<void> {
    const { signal } = (this.#stop ??= new AbortController());
    this.#firstTry ??= this.#try(signal).then(() => {
      void this.#refreshLoop(signal);
    });
    return this.#firstTry;
  }

  stop(): void {
    this.#stop?.abort();
    this.#stop = this.#firstTry = this.#stamp = this.current = this.failure = undefined;
  }

  async #refreshLoop(signal: AbortSignal): Promise<void> {
    const periodMs = this.isRemote ? REFRESH_MS.url : REFRESH_MS.path;
    for (let retries = backoffs(RETRY_MS); !signal.aborted;) {
      if (this.failure === undefined) retries = backoffs(RETRY_MS);
      const waitMs = this.failure === undefined ? periodMs : retries.next().value;
      await pause(Math.min(waitMs, periodMs) * (1 + Math.random() / 10), signal);
      await this.#try(signal);
    }
  }

  async #try(signal: AbortSignal): Promise<void> {
    const outcome = await this.#read(signal).catch(messageOf);
    if (signal.aborted) return;
    this.failure = typeof outcome === 'string' ? `the country database: ${outcome}` : undefined;
    if (typeof outcome !== 'string') this.current = outcome;
    this.onChange?.();
  }

  async #read(signal: AbortSignal): Promise<CountryDatabase> {
    signal.throwIfAborted();
    const paths = this.#sources.filter((source) => !isUrl(source));
    const found = (await Promise.all(paths.map(filesAt))).flat();
    const stamp = JSON.stringify(found);
    if (this.current && !this.isRemote && stamp === this.#stamp) return this.current;
    if (found.reduce((sum, { size }) => sum + size, 0) > MAX_DATABASE_BYTES)
      throw new Error(`it ${tooLarge(MAX_DATABASE_BYTES)}`);

    const files: DatabaseFile[] = [];
    const times = found.map(({ time }) => time);
    for (const { name } of found) files.push({ name, bytes: await readFile(name) });
    for (const url of this.#sources.filter(isUrl)) {
      const { status, headers, bytes } = await request({
        url,
        maxBytes: MAX_DATABASE_BYTES,
        signal,
      });
      if (status !== 200) throw new Error(`${redact(url)}: HTTP ${status}`);
      files.push({ name: redact(url), bytes });
      times.push(Date.parse(headers.get('last-modified') ?? '') || Date.now());
    }
    if (files.length === 0) throw new Error(`${paths.join(', ')} has no files`);

    const { ranges, builtAt = Math.min(...times) } = await readCountriesInWorker(files, signal);
    for (const family of FAMILIES) {
      const count = (list: RangeList): number => list[family].length / rowWords(family);
      const [before, after] = [count(this.current?.ranges ?? ranges), count(ranges)];
      if (hasShrunk(before, after) || (before > 0 && after === 0))
        throw new Error(
          `it has ${after} ${family} ranges, and had ${before}; if that is meant, restart`,
        );
    }
    this.#stamp = stamp;
    return { ranges, builtAt, source: this.#name };
  }
}

/** Lists a folder's files, or one file. Tor's `geoip` also includes the `geoip6` next to it. */
async function filesAt(path: string): Promise<{ name: string; size: number; time: number }[]> {
  try {
    const names = (await stat(path)).isDirectory()
      ? (await readdir(path))
          .filter((name) => !isDocumentation(name))
          .map((name) => join(path, name))
      : [path, ...(basename(path) === 'geoip' && existsSync(`${path}6`) ? [`${path}6`] : [])];
    const files = await Promise.all(
      names.sort().map(async (name) => ({ name, info: await stat(name) })),
    );
    return files
      .filter(({ info }) => info.isFile())
      .map(({ name, info }) => ({ name, size: info.size, time: info.mtimeMs }));
  } catch (cause) {
    const remedy =
      path === DEFAULT_FOLDER
        ? '; this copy was built without a country database, so give --country-db'
        : '';
    throw new Error(`${path}: ${describeFailure(cause)}${remedy}`, { cause });
  }
}
