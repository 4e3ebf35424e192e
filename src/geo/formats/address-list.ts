/** Parses an address list, detecting the format by content. One bad entry fails the whole list. */
import { quote } from '../../errors/problem.js';
import type { ListFilter } from '../../model/kinds/address-group.js';
import type { ListAction } from '../../model/kinds/geoblocking.js';
import { newRange, scanRange } from '../../net/address-words.js';
import { type RangeList, RangeListBuilder } from '../../net/range-list.js';
import { type Add, readJsonList } from './address-list-json.js';
import { MAX_LIST_BYTES, MAX_LIST_ENTRIES } from './limits.js';
import { Selection } from './selection.js';
import { forEachLine, ListError, textOf } from './unpack.js';

/** A YAML list folded into one line, so that a comment hides the items after it. */
const FOLDED = /^(?=[^\n]*\n?$)[^#]*#.*\S +- [\da-f]*[.:]/i;

const SPARE = newRange();

/** Each range's tag is its line. Throws a ListError. */
export function parseList(
  content: string | Uint8Array,
  action: ListAction = 'block',
  filter: ListFilter = {},
): RangeList {
  const selection = new Selection(filter);
  const list = readEntries(textOf(content, MAX_LIST_BYTES), action, selection);
  selection.check();
  return list;
}

function readEntries(text: string, action: ListAction, selection: Selection): RangeList {
  const list = new RangeListBuilder();
  const range = newRange();
  const keep = (line: number): void => {
    list.add(range, line);
    if (list.count > MAX_LIST_ENTRIES)
      throw new ListError(`a list holds at most ${MAX_LIST_ENTRIES} entries`, line);
  };
  const add: Add = (item, line, labels) => {
    if (typeof item !== 'string' || scanRange(item, 0, range) !== item.length)
      throw new ListError(`${quote(item)} is not an address, a CIDR or a range`, line);
    if (selection.has(labels)) keep(line);
  };

  if (readJsonList(text, add, action)) return list.finish();
  if (FOLDED.test(text)) throw new ListError('its lines have run together: write "|", not ">"', 1);
  forEachLine(text, (start, end, line) => {
    if (scanRange(text, text.startsWith('- ', start) ? start + 2 : start, range) === end)
      keep(line);
    else for (const item of itemsOf(text.slice(start, end))) add(item, line);
  });
  return list.finish();
}

/** A generator, because one line may hold the whole list. */
function* itemsOf(line: string): Generator<string> {
  const comment = line.search(/[#;]/);
  const content = (comment < 0 ? line : line.slice(0, comment)).trim();
  if (content === '') return;
  // Spreadsheets separate addresses with ";". Refuse the line rather than lose one as a comment.
  const next = /^[^#;]+;([^#;]+)/.exec(line)?.[1]?.trim() ?? '';
  if (scanRange(next, 0, SPARE) === next.length) {
    yield line;
    return;
  }
  if (content === '---') return;
  const isInline = content.startsWith('[') && content.endsWith(']');
  const items = isInline
    ? content.slice(1, -1).matchAll(/[^,]+/g)
    : [[content.replace(/^-\s/, '')] as const];
  for (const [text] of items) {
    const item = text.trim().replace(/^(["'])(.*)\1$/, '$2');
    if (item !== '') yield item;
  }
}
