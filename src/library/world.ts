/** The commands' world, but from memory too, and with warnings returned, not printed. */
import { parseCidr } from '../net/cidr.js';
import { gatherFiles } from '../offline/objects.js';
import { accepted, worldOf } from '../offline/snapshot.js';
import { readContents } from './contents.js';
import { checkOptions } from './options.js';
import type { LoadOptions } from './types.js';

export async function loadWorld(options: LoadOptions): ReturnType<typeof worldOf> {
  checkOptions(options);
  const { paths = [], otherProtocols = 'allow', audit = false, countryDb = [] } = options;
  const gathered = gatherFiles(paths, await readContents(options), options.defaultNamespace);
  return worldOf(accepted(gathered), {
    lowering: { otherProtocols, audit, site: new Map(Object.entries(options.site ?? {})) },
    geo: { countryDb, geoblockingNamespaces: [] },
    podRanges: options.podCidrs?.flatMap((text) => parseCidr(text) ?? []),
  });
}
