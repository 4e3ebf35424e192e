/** The entry point of `import ... from 'bitfence'`. Every export must stay compatible. */
import { EndpointResolver } from '../analysis/explain/flow-endpoints.js';
import { parseQuery, resultToJson, runQuery, withAttributes } from '../analysis/explain/query.js';
import { UserError } from '../errors/problem.js';
import { parseCidr } from '../net/cidr.js';
import { objectsFromFiles } from '../offline/objects.js';
import { requireValid, snapshotOf } from '../offline/snapshot.js';
import { compileNode } from './compile.js';
import { readContents } from './contents.js';
import { InputError } from './error.js';
import { checkOptions } from './options.js';
import type { Explanation, LoadOptions, Policies } from './types.js';

export { InputError };
export type * from './types.js';

/** Reads and validates manifests. Rejects with an `InputError` if any is invalid. */
export async function load(options: LoadOptions): Promise<Policies> {
  const { warnings, ...snapshot } = await loadSnapshot(options).catch(rethrow);
  const resolver = new EndpointResolver(snapshot.cluster);
  const explain = (connection: unknown): Explanation => {
    const flow = parseQuery(snapshot, resolver, connection);
    const result = runQuery(snapshot, resolver, flow);
    return resultToJson(...withAttributes(snapshot, flow, result)) as Explanation;
  };
  return {
    warnings,
    explain: (connection) => attempt(() => explain(connection)),
    compile: (node) => attempt(() => compileNode(snapshot, node)),
  };
}

function rethrow(error: unknown): never {
  throw error instanceof UserError ? new InputError(error.message, error.problems) : error;
}

/** Copies the result through JSON, so that it shares nothing with the loaded policies. */
function attempt<Result>(work: () => Result): Result {
  try {
    return JSON.parse(JSON.stringify(work())) as Result;
  } catch (error) {
    return rethrow(error);
  }
}

async function loadSnapshot(options: LoadOptions): ReturnType<typeof snapshotOf> {
  checkOptions(options);
  const { paths = [], otherProtocols = 'allow', audit = false, countryDb = [] } = options;
  const loaded = objectsFromFiles(paths, await readContents(options), options.defaultNamespace);
  return snapshotOf(requireValid(loaded), {
    lowering: { otherProtocols, audit, site: new Map(Object.entries(options.site ?? {})) },
    geo: { countryDb, geoblockingNamespaces: [] },
    podRanges: options.podCidrs?.flatMap((text) => parseCidr(text) ?? []),
  });
}
