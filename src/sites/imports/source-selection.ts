/** Selects which of an Import's sources serve it, and with which backends. No I/O. */
import { isDeepStrictEqual } from 'node:util';

import { evaluate } from '../../analysis/explain/evaluate.js';
import type { Snapshot } from '../../analysis/explain/explain.js';
import { quote } from '../../errors/problem.js';
import { PREFIXES, type Site, siteAttribute } from '../../model/attributes.js';
import type { Import, ImportPort } from '../../model/kinds/export-import.js';
import { type Pod, podName } from '../../model/kinds/pod.js';
import type { Address } from '../../net/address.js';
import { listKey } from '../../policy/rule-keys.js';
import { membersOfSet } from '../../policy/pod-sets.js';
import type { RuleList } from '../../policy/rules.js';
import type { Exported } from '../wire.js';

/** Each target port needs its own EndpointSlices. A rollout that renumbers a port has two. */
const MAX_TARGET_PORTS = 8;

/** What is known of a Peer that an Import names. */
export interface PeerExport {
  readonly site: Site;
  readonly isReachable: boolean;
  readonly exported: Exported | undefined;
}

/** The Service attributes that every source must have, and the Peer that they were taken from. */
export interface ServiceIdentity {
  readonly peer: string;
  readonly export: string;
  readonly attributes: Readonly<Record<string, string>>;
}

export interface ImportBackend {
  readonly port: ImportPort;
  readonly targetPort: number;
  readonly address: Address;
}

export interface ImportSource {
  readonly peer: string;
  readonly state:
    | 'UnknownPeer'
    | 'Unreachable'
    | 'NotExported'
    | 'Declined'
    | 'NoBackends'
    | 'Denied'
    | 'Standby'
    | 'Active';
  readonly message?: string;
  /** Only an Active source has backends. */
  readonly backends?: readonly ImportBackend[];
}

export interface SourceSelection {
  readonly sources: readonly ImportSource[];
  readonly reference: ServiceIdentity | undefined;
}

export function selectSources(
  snapshot: Snapshot,
  wanted: Import,
  exportOf: (peer: string) => PeerExport | undefined,
  earlier: ServiceIdentity | undefined,
): SourceSelection {
  const reference = referenceOf(wanted, exportOf, earlier);
  const allows = clientFilter(snapshot, wanted);
  const { balancing, export: service } = wanted;
  let active: string | undefined;

  const assess = (peer: string): Omit<ImportSource, 'peer'> => {
    const peerExport = exportOf(peer);
    if (!peerExport) return { state: 'UnknownPeer', message: 'there is no Peer of this name' };
    if (!peerExport.isReachable)
      return { state: 'Unreachable', message: 'see the status of its Peer' };
    if (!peerExport.exported)
      return { state: 'NotExported', message: `it does not export ${podName(service)}` };
    const difference = reference && differenceFrom(reference, attributesOf(peerExport.exported));
    if (difference) return { state: 'Declined', message: difference };

    const ready = backendsOf(snapshot, wanted, peer, peerExport.exported);
    if (ready.length === 0)
      return { state: 'NoBackends', message: "it has no ready backend on the Import's ports" };
    const backends = ready.filter(allows);
    if (backends.length === 0)
      return { state: 'Denied', message: "this site's policies let no client reach it" };

    if (balancing.mode === 'Failover' && active !== undefined)
      return { state: 'Standby', message: `${active} comes first` };
    if (balancing.mode === 'SameAttribute') {
      const { attribute } = balancing;
      const [own, theirs] = [
        snapshot.site.get(attribute),
        siteAttribute(snapshot.site, peerExport, attribute),
      ];
      const message = `its ${attribute} is ${quote(theirs)}, and this site's is ${quote(own)}`;
      if (own === undefined || own !== theirs) return { state: 'Standby', message };
    }
    active ??= peer;
    return { state: 'Active', backends };
  };
  return { sources: wanted.sources.map((peer) => ({ peer, ...assess(peer) })), reference };
}

/** Leaves out the name and namespace: the Import sets those, so they are equal at every source. */
function attributesOf({ labels }: Exported): ServiceIdentity['attributes'] {
  return Object.fromEntries([...labels].map(([name, value]) => [PREFIXES.service + name, value]));
}

/** Keeps an unreachable first source's attributes, so that a failover reaches the same Service. */
function referenceOf(
  { sources, export: service }: Import,
  exportOf: (peer: string) => PeerExport | undefined,
  earlier: ServiceIdentity | undefined,
): ServiceIdentity | undefined {
  for (const peer of sources) {
    const { exported, isReachable } = exportOf(peer) ?? {};
    if (exported) return { peer, export: podName(service), attributes: attributesOf(exported) };
    if (isReachable === false && earlier?.peer === peer && earlier.export === podName(service))
      return earlier;
  }
  return undefined;
}

function differenceFrom(
  reference: ServiceIdentity,
  own: ServiceIdentity['attributes'],
): string | undefined {
  const { peer, attributes } = reference;
  if (isDeepStrictEqual(attributes, own)) return undefined;
  const [key = ''] = Object.keys({ ...attributes, ...own })
    .filter((each) => attributes[each] !== own[each])
    .sort();
  return `its ${key} is ${quote(own[key])}, and that of ${peer} is ${quote(attributes[key])}`;
}

/** Accepts only the Peer's own workloads in the Export's namespace, which agents already know. */
function backendsOf(
  { cluster }: Snapshot,
  wanted: Import,
  peer: string,
  exported: Exported,
): ImportBackend[] {
  const isOwn = (address: Address): boolean => {
    const pod = cluster.workloadAt(address);
    return pod?.remote?.name === peer && pod.namespace === exported.namespace;
  };
  return wanted.ports.flatMap((port) => {
    const offered = exported.ports.find(
      (own) => own.port === port.port && own.protocol === port.protocol,
    );
    return (offered?.targets ?? [])
      .slice(0, MAX_TARGET_PORTS)
      .flatMap(({ port: targetPort, addresses }) =>
        [...new Set(addresses.filter(isOwn))].map((address) => ({ port, targetPort, address })),
      );
  });
}

/** Tests whether any client's egress rules allow a backend. With no clients, all are allowed. */
function clientFilter(
  snapshot: Snapshot,
  { clients }: Import,
): (backend: ImportBackend) => boolean {
  const lists = new Map<string, { pod: Pod; list: RuleList }>();
  for (const pod of membersOfSet(snapshot, { type: 'workloads', workloads: clients })) {
    if (pod.remote) continue;
    const list = snapshot.lower(pod, 'egress');
    if (!list) return () => true;
    lists.set(listKey(list), { pod, list });
  }
  return ({ port: { protocol }, targetPort: port, address }) => {
    const to = { name: '', address, pod: snapshot.cluster.workloadAt(address) };
    const isAllowed = ({ pod, list }: { pod: Pod; list: RuleList }): boolean => {
      const from = { name: '', address: undefined, pod };
      return evaluate(snapshot, { from, to, protocol, port }, 'egress', list).verdict === 'allow';
    };
    return lists.size === 0 || [...lists.values()].some(isAllowed);
  };
}
