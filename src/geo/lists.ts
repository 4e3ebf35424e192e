/** The lists that a GeoBlocking names. Each maps its lines to places in the manifests. */
import { type Problem, quote } from '../errors/problem.js';
import type { GeoBlocking, RemoteList } from '../model/kinds/geoblocking.js';
import type { Cluster } from '../model/store/cluster.js';
import { keyOf } from '../source/object.js';
import { type Download, sha256 } from './cache/entry.js';
import type { ListInput } from './compile.js';

export interface NamedList extends ListInput {
  readonly name: string;
  readonly version: string | null;
  locate(line?: number): Omit<Problem, 'message'>;
}

/** The lists in the GeoBlocking's ConfigMap, if it names one. */
export function ownLists(cluster: Cluster, policy: GeoBlocking): NamedList[] | Problem {
  const name = policy.spec?.configMap;
  if (name === undefined) return [];
  const configMap = cluster.find('ConfigMap', name, policy.namespace);
  if (!configMap) {
    const message = `there is no ConfigMap ${quote(name)} in ${policy.namespace}`;
    return { ...policy.origin.locate(['spec', 'ipRange', 'configMap']), message };
  }
  const { origin, misplacedLists, values } = configMap;
  if (misplacedLists.length > 0 || (!values.has('allow') && !values.has('block'))) {
    const message = 'lists are read from the keys "block" and "allow" of data or binaryData';
    return { ...origin.locate(misplacedLists[0] ?? ['data']), message };
  }

  const lists: NamedList[] = [];
  for (const action of ['allow', 'block'] as const) {
    const content = values.get(action);
    if (content === undefined || content === null) continue;
    if (typeof content !== 'string' && !(content instanceof Uint8Array))
      return { ...origin.locate(['data', action]), message: `expected text: write "${action}: |"` };
    lists.push({
      name: `${keyOf(configMap)} ${action}`,
      action,
      content,
      isOwn: true,
      version: null,
      locate: (line) =>
        typeof content === 'string'
          ? origin.locate(['data', action], line)
          : origin.locate(['binaryData', action]),
    });
  }
  return lists;
}

/** A hash of all that the user writes: the spec, and the lists in its ConfigMap. */
export function fingerprint(cluster: Cluster, policy: GeoBlocking): string {
  const own = ownLists(cluster, policy);
  const lists =
    'message' in own ? null : own.map(({ action, content }) => [action, sha256(content)]);
  return sha256(JSON.stringify([policy.spec, lists]));
}

export function downloadedList(
  { origin }: GeoBlocking,
  { name, action, field }: RemoteList,
  { bytes, version }: Download,
): NamedList {
  const locate = (): Omit<Problem, 'message'> => origin.locate(field);
  return { name, action, content: bytes, isOwn: false, version, locate };
}

export function describeListError({ line, message }: { line?: number; message: string }): string {
  return line === undefined ? `the list ${message}` : `list line ${line}: ${message}`;
}
