/** Says why the addon failed to load and how to fix it, in a checkout or an installed package. */
import { existsSync, readFileSync } from 'node:fs';

import { messageOf } from '../../errors/problem.js';
import { packagePath } from '../../package.js';

const ELF_MACHINE_OFFSET = 18;
/** Node's names for ELF's e_machine. */
const ARCHITECTURES = new Map([
  [21, 'ppc64'],
  [62, 'x64'],
  [183, 'arm64'],
  [243, 'riscv64'],
]);

function architectureOf(path: string): string | undefined {
  try {
    return ARCHITECTURES.get(readFileSync(path).readUInt16LE(ELF_MACHINE_OFFSET));
  } catch {
    return undefined;
  }
}

export function describeLoadFailure(path: string, cause: unknown): string {
  if (process.platform !== 'linux') return 'this command needs Linux';
  const remedy = existsSync(packagePath('Makefile'))
    ? `run "make ${existsSync(path) ? 'clean ' : ''}build"`
    : 'install bitfence from Git on this machine, with clang, g++, make and libbpf-dev; "npm install --foreground-scripts" shows the build';
  if (!existsSync(path)) return `this command needs the addon, which was not built: ${remedy}`;

  // The dynamic loader reports a wrong architecture as "No such file or directory".
  const architecture = architectureOf(path) ?? process.arch;
  if (architecture !== process.arch)
    return `the addon was built for ${architecture}, and this is ${process.arch}: ${remedy}`;

  const [reason = ''] = messageOf(cause).split('\n');
  return `the addon cannot be loaded (${reason}): ${remedy}`;
}
