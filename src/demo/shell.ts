/** Looks up programs on the PATH, and formats commands for the user to type. */
import { existsSync, realpathSync } from 'node:fs';
import { delimiter, join, relative } from 'node:path';

import { UserError } from '../errors/problem.js';
import { BITFENCE } from './agent-process.js';

/** The programs that the demo runs, and the package that provides each. */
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

/** A path for the shell: relative if it is below the current folder, and quoted if needed. */
export function pathToType(path: string): string {
  const fromHere = relative('.', path) || '.';
  const text = /^(\.\.|-)/.test(fromHere) ? path : fromHere;
  return /^[\w@+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** The command that runs this bitfence. npx and `npm run` put it on the PATH only temporarily. */
export function ownCommand(): string {
  const found = process.env.npm_command === undefined ? which('bitfence') : undefined;
  if (found && realpathSync(found) === BITFENCE) return 'bitfence';
  const path = pathToType(process.argv[1] ?? BITFENCE);
  return path.includes('/') ? path : `./${path}`;
}
