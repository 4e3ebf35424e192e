// What each shipped program costs this kernel's verifier. test/vm/guest.sh shows the comments.
import { readFileSync } from 'node:fs';
import { release } from 'node:os';

import { addon, OBJECT_PATH } from '../../dist/dataplane/bpf/addon.js';
import t from '../support/isolated-tap.js';

const KERNEL_LIMIT = 1_000_000;
/** The count swings with the compiler and the kernel, so most of the limit is kept spare. */
const BUDGET = 400_000;
const INSTRUCTION_BYTES = 8;

/** From the object's symbol table: in instructions, without the functions that each calls. */
function sizesIn(elf) {
  const number = (at) => Number(elf.readBigUInt64LE(at));
  const section = (index) => number(0x28) + 64 * index;
  const sections = Array.from({ length: elf.readUInt16LE(0x3c) }, (_, index) => section(index));
  const symbols = sections.find((at) => elf.readUInt32LE(at + 4) === 2);
  const names = number(section(elf.readUInt32LE(symbols + 40)) + 24);
  const sizes = new Map();
  for (let at = number(symbols + 24), end = at + number(symbols + 32); at < end; at += 24) {
    const name = names + elf.readUInt32LE(at);
    sizes.set(
      elf.toString('latin1', name, elf.indexOf(0, name)),
      number(at + 16) / INSTRUCTION_BYTES,
    );
  }
  return sizes;
}

const { programs } = await addon().loadObject(OBJECT_PATH, {}, {});
const sizes = sizesIn(readFileSync(OBJECT_PATH));

t.ok(Object.keys(programs).length > 0, 'the object has programs');
for (const [name, fd] of Object.entries(programs)) {
  const info = readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8');
  const processed = Number(/^verified_insns:\s*(\d+)/m.exec(info)[1]);
  t.comment(
    `verifier ${release()} ${name}: ${processed} of ${KERNEL_LIMIT} processed, ` +
      `${sizes.get(name)} instructions`,
  );
  t.equal(addon().verifiedInstructions(fd), processed, `the addon reads the count of ${name}`);
  t.ok(processed > 0 && processed < BUDGET, `${name} leaves the verifier room to spare`);
}
