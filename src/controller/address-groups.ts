/** Loads each AddressGroup into its status, from which the agents read it. */
import { isDeepStrictEqual } from 'node:util';

import type { Logger } from 'pino';

import type { ApiSource } from '../daemon/api-source.js';
import { WorkQueue } from '../daemon/work-queue.js';
import { formatField, messageOf } from '../errors/problem.js';
import { GroupLoader } from '../geo/groups/loader.js';
import { type AddressGroup, storeList } from '../model/kinds/address-group.js';
import type { OrderedPolicy } from '../model/kinds/ordered-policy.js';
import type { Cluster } from '../model/store/cluster.js';
import { faultOf, referencesOf } from '../policy/address-problems.js';
import { countPrefixes } from '../policy/rule-text.js';
import type { ApiClient } from '../source/kube/client.js';
import { ADDRESS_GROUPS, oneConfigMap, type Resource } from '../source/kube/resources.js';
import { keyOf } from '../source/object.js';
import {
  commonStatus,
  formatErrors,
  overall,
  patchStatus,
  type StatusCondition,
} from './conditions.js';

const RETRY_MS = 5000;

interface Deps {
  readonly client: ApiClient;
  readonly source: ApiSource;
  readonly log: Logger;
}

/** The ConfigMaps to watch. `namespaces` are those that a group may name, or else empty. */
export function configMapsOfGroups(cluster: Cluster, namespaces: readonly string[]): Resource[] {
  return [...cluster.all('AddressGroup')]
    .flatMap(({ spec }) => spec?.configMap ?? [])
    .filter(({ namespace }) => namespaces.length === 0 || namespaces.includes(namespace))
    .map(({ namespace, name }) => oneConfigMap(namespace, name));
}

/** Whether the groups that an AccessPolicy names have loaded. Empty if it names none. */
export function groupConditions(cluster: Cluster, policy: OrderedPolicy): StatusCondition[] {
  const type = 'AddressGroupsLoaded';
  const references = referencesOf(policy).filter(({ peer }) => peer.group !== null);
  for (const reference of references) {
    const fault = faultOf(cluster, reference);
    if (fault === undefined) continue;
    const message = `${formatField(['spec', ...reference.rule.field])}: ${fault}`;
    return [{ type, level: 'Error', reason: 'NotLoaded', message }];
  }
  for (const { peer } of references) {
    const { name, failure } = cluster.find('AddressGroup', peer.group ?? '') ?? {};
    if (failure === undefined) continue;
    const message = `AddressGroup ${name ?? ''}: ${failure}`;
    return [{ type, level: 'Warning', reason: 'Stale', message, holds: true }];
  }
  return references.length > 0 ? [{ type, level: 'Ready', reason: 'Loaded', message: '' }] : [];
}

export class GroupStatuses {
  readonly #deps: Deps;
  readonly #namespaces: readonly string[];
  readonly #queue = new WorkQueue();
  readonly wake = this.#queue.wake;

  constructor(namespaces: readonly string[], deps: Deps) {
    this.#namespaces = namespaces;
    this.#deps = deps;
  }

  /** Runs until the signal. */
  async run(signal: AbortSignal): Promise<void> {
    const { source, log } = this.#deps;
    const { cluster } = source;
    const canRead = (namespace: string, name: string): boolean =>
      source.has(oneConfigMap(namespace, name));
    const namespaces = this.#namespaces;
    const loader = new GroupLoader({ cluster, namespaces, canRead }, signal);
    loader.onChange = this.wake;
    await this.#queue.run(RETRY_MS, signal, async () => {
      if (source.isWaiting) return;
      loader.refresh();
      for (const group of [...cluster.all('AddressGroup')]) {
        // A group that has been replaced meanwhile must not get its predecessor's list.
        if (cluster.find('AddressGroup', group.name) !== group) continue;
        await this.#write(group, loader).catch((error: unknown) => {
          log.warn(`cannot write the status of ${keyOf(group)}: ${messageOf(error)}`);
        });
      }
    });
  }

  async #write(group: AddressGroup, loader: GroupLoader): Promise<void> {
    const { client, source, log } = this.#deps;
    const { name, uid, generation } = group;
    const state = loader.stateOf(name);
    if (!state || state.isPending) return;
    const errors = source.problems.filter(({ object }) => object === keyOf(group));
    const invalid = errors.length > 0 ? formatErrors(errors) : undefined;
    const failure = invalid ?? state.failure;
    // Each write goes to every agent, so a check that finds nothing new is not recorded.
    const loaded = state.loaded && { ...state.loaded, checkedAt: state.loaded.updatedAt };
    const message = failure ?? countPrefixes(loaded?.prefixes.size ?? 0);
    const condition: StatusCondition =
      failure === undefined
        ? { type: 'Loaded', level: 'Ready', reason: 'Loaded', message }
        : { type: 'Loaded', level: 'Error', reason: invalid ? 'Invalid' : 'NotLoaded', message };
    const status = commonStatus(overall([condition]), [condition], generation, group.status);
    if (isDeepStrictEqual([status, loaded], [group.status, group.loaded])) return;
    const list = loaded && storeList(loaded);
    await patchStatus(client, { ...ADDRESS_GROUPS, name }, uid, { ...status, list });
    log[failure === undefined ? 'info' : 'error'](`${keyOf(group)}: ${message}`);
  }
}
