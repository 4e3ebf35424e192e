/** What `import ... from 'bitfence'` gives. Every name here must stay compatible. */
import { UserError } from '../errors/problem.js';
import { compileNode } from './compile.js';
import { InputError } from './error.js';
import { explainConnection } from './explain.js';
import type { LoadOptions, Policies } from './types.js';
import { loadWorld } from './world.js';

export { InputError };
export type * from './types.js';

/** Reads and validates manifests. Rejects with an `InputError` if any is invalid. */
export async function load(options: LoadOptions): Promise<Policies> {
  const { warnings, ...world } = await loadWorld(options).catch(rethrow);
  const explain = explainConnection(world);
  return {
    warnings,
    explain: (connection) => attempt(() => explain(connection)),
    compile: (node) => attempt(() => compileNode(world, node)),
  };
}

function rethrow(error: unknown): never {
  throw error instanceof UserError ? new InputError(error.message, error.problems) : error;
}

/** Through JSON, so that the result is plain data and shares nothing with the loaded policies. */
function attempt<Result>(work: () => Result): Result {
  try {
    return JSON.parse(JSON.stringify(work())) as Result;
  } catch (error) {
    return rethrow(error);
  }
}
