/** What `import ... from 'bitfence'` gives. Every name here must stay compatible. */
import type { World } from '../analysis/explain/explain.js';
import { Ends } from '../analysis/explain/flow-endpoints.js';
import { answer, answerToJson, parseQuery, withAttributes } from '../analysis/explain/query.js';
import { UserError } from '../errors/problem.js';
import { parseCidr } from '../net/cidr.js';
import { gatherFiles } from '../offline/objects.js';
import { accepted, worldOf } from '../offline/snapshot.js';
import { compileNode } from './compile.js';
import { readContents } from './contents.js';
import { InputError } from './error.js';
import { checkOptions } from './options.js';
import type { Explanation, LoadOptions, Policies } from './types.js';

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

function explainConnection(world: World): (connection: unknown) => Explanation {
  const ends = new Ends(world.cluster);
  return (connection) => {
    const flow = parseQuery(world, ends, connection);
    return answerToJson(...withAttributes(world, flow, answer(world, ends, flow))) as Explanation;
  };
}

async function loadWorld(options: LoadOptions): ReturnType<typeof worldOf> {
  checkOptions(options);
  const { paths = [], otherProtocols = 'allow', audit = false, countryDb = [] } = options;
  const gathered = gatherFiles(paths, await readContents(options), options.defaultNamespace);
  return worldOf(accepted(gathered), {
    lowering: { otherProtocols, audit, site: new Map(Object.entries(options.site ?? {})) },
    geo: { countryDb, geoblockingNamespaces: [] },
    podRanges: options.podCidrs?.flatMap((text) => parseCidr(text) ?? []),
  });
}
