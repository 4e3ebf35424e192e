/** The user's shell: what is on its PATH, and what to type in it. */
import { existsSync, realpathSync } from 'node:fs';
import { delimiter, join, relative } from 'node:path';

import { UserError } from '../errors/problem.js';
import { BITFENCE } from './agent-process.js';

/** What the demo runs, and the package that has it. */
const PROGRAMS = {
  ip: 'iproute2',
  mount: 'mount',
  nsenter: 'util-linux',
  setpriv: 'util-linux',
  tee: 'coreutils',
  unshare: 'util-linux',
};

function which(name: string): string | undefined {
  return (process.env.PATH ?? '')
    .split(delimiter)
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}

export function checkPrograms(): void {
  for (const [name, source] of Object.entries(PROGRAMS)) {
    if (!which(name))
      throw new UserError(`the demo needs "${name}" on the PATH: install ${source}`);
  }
}

/** Relative if it is below the current folder, and quoted if it must be. */
export function pathToType(path: string): string {
  const fromHere = relative('.', path) || '.';
  const text = /^(\.\.|-)/.test(fromHere) ? path : fromHere;
  return /^[\w@+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** What runs this copy of bitfence. npx and `npm run` have it on the PATH only while they last. */
export function ownCommand(): string {
  const found = process.env.npm_command === undefined ? which('bitfence') : undefined;
  if (found && realpathSync(found) === BITFENCE) return 'bitfence';
  const path = pathToType(process.argv[1] ?? BITFENCE);
  return path.includes('/') ? path : `./${path}`;
}
