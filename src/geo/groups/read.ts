/** Parses an AddressGroup's list. Unlike a blocklist, it keeps every entry as it is written. */
import {
  type ListFilter,
  MAX_GROUP_PREFIXES,
  MAX_PACKED_LENGTH,
  packPrefixes,
} from '../../model/kinds/address-group.js';
import { type AddressSet, setOf } from '../../net/address-set.js';
import { prefixesIn, PrefixSet } from '../../net/prefix-set.js';
import { countRows } from '../../net/range-list.js';
import { type CompileError, inspect, type ListStats } from '../compile.js';
import { parseList } from '../formats/address-list.js';
import { ListError } from '../formats/unpack.js';

export interface GroupInput {
  readonly content: string | Uint8Array;
  readonly filter: ListFilter;
}

export type ParsedGroup = ListStats & { readonly set: AddressSet };

export function readGroup({ content, filter }: GroupInput): ParsedGroup | CompileError {
  try {
    const ranges = parseList(content, 'block', filter);
    const set = setOf(ranges);
    for (let count = 0, rest = prefixesIn(set); !rest.next().done;) {
      if (++count > MAX_GROUP_PREFIXES)
        return { message: `has more than ${MAX_GROUP_PREFIXES} prefixes after merging` };
    }
    if (packPrefixes(new PrefixSet(set)).length > MAX_PACKED_LENGTH)
      return { message: `takes more than ${MAX_PACKED_LENGTH / 1e6} MB in its stored form` };
    return { ...inspect(set), entries: countRows(ranges), set };
  } catch (error) {
    if (!(error instanceof ListError)) throw error;
    return { line: error.line, message: error.message };
  }
}
