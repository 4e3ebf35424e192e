/** What a country database holds, whatever its format. */
import { type AddressWords, newRange } from '../../net/address-words.js';
import { geoAddress, isEmbedded } from '../../net/embedded-ipv4.js';
import { withoutOverlaps } from '../../net/overlaps.js';
import { findRange, type RangeList, RangeListBuilder } from '../../net/range-list.js';
import { MAX_DATABASE_ROWS } from './limits.js';
import { ListError } from './unpack.js';

export interface CountryTable {
  /** Each range's tag is its country. They are sorted, and none overlap. */
  readonly ranges: RangeList;
  /** The build time in milliseconds since 1970, if the database states one. */
  readonly builtAt: number | undefined;
}

/** Packs a country code into a number. Some registries write UK for GB. */
export function tagOf(code: string): number {
  return code === 'UK' ? tagOf('GB') : (code.charCodeAt(0) << 8) | code.charCodeAt(1);
}

export function codeOfTag(tag: number): string {
  return String.fromCharCode(tag >> 8, tag & 0xff);
}

export function countryOf({ ranges }: CountryTable, address: AddressWords): string | undefined {
  const found = findRange(ranges, geoAddress(address));
  return found && codeOfTag(found.tag);
}

/** Whether a path in a database's folder or archive is not data, such as a licence or checksum. */
export function isDocumentation(path: string): boolean {
  return /(^|\/)(\.|copyright|licen[cs]e|readme|notice)[^/]*$|\.(md|md5|sha\d+|asc)$|\/$/i.test(
    path,
  );
}

export class CountryRows {
  /** The caller sets this before each `add`. */
  readonly range = newRange();
  readonly #list = new RangeListBuilder();
  #builtAt: number | undefined;

  /** A range with no country is left out, and so is one of 6to4 or NAT64. */
  add(code: string): void {
    if (code === '' || code === '??' || code === '-' || code === 'ZZ') return;
    if (isEmbedded(this.range)) return;
    this.#list.add(this.range, tagOf(code.toUpperCase()));
    if (this.#list.count > MAX_DATABASE_ROWS)
      throw new ListError(`a database holds at most ${MAX_DATABASE_ROWS} ranges`);
  }

  /** A database is as old as its oldest file. */
  date(time: number): void {
    if (Number.isFinite(time)) this.#builtAt = Math.min(time, this.#builtAt ?? time);
  }

  finish(): CountryTable {
    if (this.#list.count === 0) throw new ListError('it gives no address a country');
    return { ranges: withoutOverlaps(this.#list.finish()), builtAt: this.#builtAt };
  }
}
