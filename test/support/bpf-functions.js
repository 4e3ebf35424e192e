// The size and the stack depth of each function in the BPF object, read from its ELF file.
import { readFileSync } from 'node:fs';

import { OBJECT_PATH } from '../../dist/dataplane/bpf/addon.js';

/** Linux 6.6 rounds each frame up to this. The kernels that the tests run on round to 16. */
const ROUNDING = 32;
const [FRAME_POINTER, MOVE, ADD, CALL, LOAD_WIDE] = [10, 0xbf, 0x07, 0x85, 0x18];
const [SYMBOLS, RELOCATIONS, FUNCTION] = [2, 9, 2];

const elf = readFileSync(OBJECT_PATH);
const u64 = (at) => Number(elf.readBigUInt64LE(at));
const offsets = ({ start, size }, step) =>
  Array.from({ length: size / step }, (_, n) => start + n * step);

const sections = offsets({ start: u64(40), size: 64 * elf.readUInt16LE(60) }, 64).map((at) => ({
  type: elf.readUInt32LE(at + 4),
  start: u64(at + 24),
  size: u64(at + 32),
  link: elf.readUInt32LE(at + 40),
  target: elf.readUInt32LE(at + 44),
}));
const table = sections.find(({ type }) => type === SYMBOLS);
const symbols = offsets(table, 24).map((at) => {
  const name = sections[table.link].start + elf.readUInt32LE(at);
  return {
    name: elf.toString('latin1', name, elf.indexOf(0, name)),
    isFunction: (elf[at + 4] & 15) === FUNCTION,
    start: (sections[elf.readUInt16LE(at + 6)]?.start ?? 0) + u64(at + 8),
    size: u64(at + 16),
  };
});
const functions = symbols.filter(({ isFunction }) => isFunction);
/** Keyed by the offset of the instruction that refers to the symbol. */
const referred = new Map(
  sections
    .filter(({ type }) => type === RELOCATIONS)
    .flatMap((section) =>
      offsets(section, 16).map((at) => [
        sections[section.target].start + u64(at),
        symbols[elf.readUInt32LE(at + 12)],
      ]),
    ),
);

/** The stack that a function and its deepest chain of calls use together. */
function depthOf(code) {
  let [frame, deepest] = [1, 0];
  const copies = new Set();
  for (const at of offsets(code, 8)) {
    const [operation, target, source] = [elf[at], elf[at + 1] & 15, elf[at + 1] >> 4];
    const [offset, constant] = [elf.readInt16LE(at + 2), elf.readInt32LE(at + 4)];
    if (operation === MOVE && source === FRAME_POINTER) copies.add(target);
    else if (operation === ADD && copies.delete(target)) frame = Math.max(frame, -constant);
    else if (operation !== LOAD_WIDE && [target, source].includes(FRAME_POINTER))
      frame = Math.max(frame, -offset);
    else if (
      (operation === CALL && source === 1) ||
      (operation === LOAD_WIDE && referred.has(at))
    ) {
      // A callback's address is loaded, to be passed to a helper.
      const offset = operation === CALL ? 8 * (constant + 1) : constant;
      const entry = (referred.get(at)?.start ?? at) + offset;
      const callee = functions.find(({ start }) => start === entry);
      // The other calls are to the kernel's own functions, and the other loads are of maps.
      if (callee) deepest = Math.max(deepest, depthOf(callee));
    }
  }
  return Math.ceil(frame / ROUNDING) * ROUNDING + deepest;
}

/**
 * Keyed by function name. `instructions` excludes a function's callees, and `stack` includes them.
 */
export const BPF_FUNCTIONS = Object.fromEntries(
  functions.map((code) => [code.name, { instructions: code.size / 8, stack: depthOf(code) }]),
);
