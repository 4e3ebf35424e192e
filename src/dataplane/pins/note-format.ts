/**
 * The JSON in the `notes` map. Other releases read it, so the stored types never refer to internal
 * ones, and each field is stored by name. A stored type may gain optional fields, and nothing else.
 * A nested value is loaded as it is wherever the compiler finds that it fits the internal type.
 */
import type { Problem } from '../../errors/problem.js';
import type { BlocklistSummary } from '../../geo/cache/entry.js';
import { cidrPeer } from '../../model/kinds/network-policy.js';
import type { Selector } from '../../model/selector.js';
import { formatAddress, parseAddress } from '../../net/address.js';
import type { Prefix } from '../../net/prefix.js';
import type { Port, Rule, RuleList, RulePeer } from '../../policy/rules.js';
import type { AgentStatus } from '../maps/agent-status.js';

type Strings = readonly string[];

type StoredSelector = readonly {
  key: string;
  operator: 'In' | 'NotIn' | 'Exists' | 'DoesNotExist';
  values: Strings;
}[];

/** The length counts all 128 bits, so an IPv4 /24 has length 120. */
interface StoredPrefix {
  address: string;
  length: number;
}

type StoredPeer =
  | { cidr: StoredPrefix; except: StoredPrefix[] }
  | { namespaces: string | StoredSelector; pods: StoredSelector }
  | { workloads: StoredSelector }
  | { nodes: StoredSelector }
  | { countries: Strings }
  | { domainNames: Strings };

type StoredPort = { protocol: 'tcp' | 'udp' | 'sctp' } & (
  { first: number; last: number } | { name: string }
);

interface StoredRule {
  name?: string;
  field: (string | number)[];
  action: 'allow' | 'deny' | 'pass' | 'log';
  peers: StoredPeer[] | 'any';
  policy: string;
  tier: 'access' | 'admin' | 'network' | 'baseline';
  audited: boolean;
  ports: StoredPort[] | 'any';
}

interface StoredRuleList {
  rules: StoredRule[];
  otherProtocols: 'allow' | 'deny';
  isolatedBy: Strings;
  auditedBy: Strings;
}

interface StoredGeoblocking {
  policy: string;
  mode: 'Enforce' | 'Audit';
  standing: 'current' | 'cached' | 'closed';
  configMap: string | null;
  countries: { action: 'allow' | 'block'; codes: Strings } | null;
  countryDatabase: { source: string; builtAt: string } | null;
  lists: { name: string; action: 'allow' | 'block'; entries: number; version: string | null }[];
  trustedProxies: Strings;
  warnings: string[];
  ipv4Ranges: number;
  ipv6Ranges: number;
}

interface StoredProblem {
  file?: string;
  line?: number;
  object?: string;
  field?: string;
  message: string;
  policies?: Strings;
}

interface StoredStatus {
  node: string;
  otherProtocols: 'allow' | 'deny';
  site: Record<string, string>;
  files: Strings;
  uplinks: { name: string; ifindex: number }[];
  geoblocking: StoredGeoblocking | null;
  peers?: { name: string; state: 'current' | 'expired'; workloads: number }[];
  pendingPods: Strings;
  problems: StoredProblem[];
}

export function encodeRules({ rules, otherProtocols, isolatedBy, auditedBy }: RuleList): string {
  const stored: StoredRuleList = {
    rules: rules.map(storeRule),
    otherProtocols,
    isolatedBy,
    auditedBy,
  };
  return JSON.stringify(stored);
}

export function decodeRules(text: string): RuleList {
  const { rules, otherProtocols, isolatedBy, auditedBy } = JSON.parse(text) as StoredRuleList;
  return { rules: rules.map(loadRule), otherProtocols, isolatedBy, auditedBy };
}

function storeRule({ name, field, action, peers, policy, tier, audited, ports }: Rule): StoredRule {
  const path = field.map((step) => (typeof step === 'number' ? step : String(step)));
  return {
    name,
    // The released key order, which differs between tiers.
    ...(tier === 'admin' || tier === 'baseline'
      ? { action, field: path }
      : { field: path, action }),
    peers: peers === 'any' ? peers : peers.map(storePeer),
    policy,
    tier,
    audited,
    ports: ports === 'any' ? ports : ports.map(storePort),
  };
}

function loadRule({ name, field, action, peers, policy, tier, audited, ports }: StoredRule): Rule {
  return {
    name,
    field,
    action,
    peers: peers === 'any' ? peers : peers.map(loadPeer),
    policy,
    tier,
    audited,
    ports: ports === 'any' ? ports : ports.map(loadPort),
  };
}

function storePeer(peer: RulePeer): StoredPeer {
  switch (peer.type) {
    case 'cidr':
      return { cidr: storePrefix(peer.cidr), except: peer.except.map(storePrefix) };
    case 'pods': {
      const { namespaces, pods } = peer;
      return {
        namespaces: typeof namespaces === 'string' ? namespaces : storeSelector(namespaces),
        pods: storeSelector(pods),
      };
    }
    case 'workloads':
      return { workloads: storeSelector(peer.workloads) };
    case 'nodes':
      return { nodes: storeSelector(peer.nodes) };
    case 'countries':
      return { countries: peer.countries };
    case 'domainNames':
      return { domainNames: peer.domainNames };
  }
}

/** A stored peer has no tag, so its fields tell its type. */
function loadPeer(peer: StoredPeer): RulePeer {
  if ('cidr' in peer) return cidrPeer(loadPrefix(peer.cidr), peer.except.map(loadPrefix));
  if ('pods' in peer) return { type: 'pods', namespaces: peer.namespaces, pods: peer.pods };
  if ('workloads' in peer) return { type: 'workloads', workloads: peer.workloads };
  if ('nodes' in peer) return { type: 'nodes', nodes: peer.nodes };
  if ('countries' in peer) return { type: 'countries', countries: peer.countries };
  return { type: 'domainNames', domainNames: peer.domainNames };
}

function storeSelector(selector: Selector): StoredSelector {
  return selector.map(({ key, operator, values }) => ({ key, operator, values }));
}

function storePrefix({ address, length }: Prefix): StoredPrefix {
  return { address: formatAddress(address), length };
}

function loadPrefix({ address, length }: StoredPrefix): Prefix {
  const parsed = parseAddress(address);
  if (parsed === undefined) throw new Error(`a stored rule has the invalid address ${address}`);
  return { address: parsed, length };
}

function storePort(port: Port): StoredPort {
  const { protocol } = port;
  return 'name' in port
    ? { protocol, name: port.name }
    : { protocol, first: port.first, last: port.last };
}

function loadPort(port: StoredPort): Port {
  const { protocol } = port;
  return 'name' in port
    ? { protocol, name: port.name }
    : { protocol, first: port.first, last: port.last };
}

export function encodeStatus(status: AgentStatus): string {
  const stored: StoredStatus = {
    node: status.node,
    otherProtocols: status.otherProtocols,
    site: status.site,
    files: status.files,
    uplinks: status.uplinks.map(({ name, ifindex }) => ({ name, ifindex })),
    geoblocking: status.geoblocking && storeGeoblocking(status.geoblocking),
    peers: status.peers?.map(({ name, state, workloads }) => ({ name, state, workloads })),
    pendingPods: status.pendingPods,
    problems: status.problems.map(storeProblem),
  };
  return JSON.stringify(stored);
}

export function decodeStatus(text: string): AgentStatus {
  const stored = JSON.parse(text) as StoredStatus;
  return {
    node: stored.node,
    otherProtocols: stored.otherProtocols,
    site: stored.site,
    files: stored.files,
    uplinks: stored.uplinks,
    geoblocking: stored.geoblocking,
    peers: stored.peers,
    pendingPods: stored.pendingPods,
    problems: stored.problems,
  };
}

function storeGeoblocking(geo: BlocklistSummary): StoredGeoblocking {
  const { countries, countryDatabase: database } = geo;
  return {
    policy: geo.policy,
    mode: geo.mode,
    standing: geo.standing,
    configMap: geo.configMap,
    countries: countries && { action: countries.action, codes: countries.codes },
    countryDatabase: database && { source: database.source, builtAt: database.builtAt },
    lists: geo.lists.map(({ name, action, entries, version }) => ({
      name,
      action,
      entries,
      version,
    })),
    trustedProxies: geo.trustedProxies,
    warnings: geo.warnings,
    ipv4Ranges: geo.ipv4Ranges,
    ipv6Ranges: geo.ipv6Ranges,
  };
}

function storeProblem({ file, line, object, field, message, policies }: Problem): StoredProblem {
  return { file, line, object, field, message, policies };
}
