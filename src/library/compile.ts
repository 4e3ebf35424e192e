/** The agent's compiler, run once for a node, with its rows as plain data. */
import type { Snapshot } from '../analysis/explain/explain.js';
import { formatPeersBriefly, patternsOf } from '../analysis/explain/names.js';
import { quote, UserError } from '../errors/problem.js';
import { suggestion } from '../errors/suggest.js';
import { codeOfTag } from '../geo/formats/country-rows.js';
import { bareNode } from '../model/kinds/namespace-node.js';
import { podName } from '../model/kinds/pod.js';
import { groupBy } from '../model/multimap.js';
import { formatAddress } from '../net/address.js';
import { formatPrefix } from '../net/prefix.js';
import { isPortProtocol, protocolName } from '../net/protocol.js';
import { type Capacities, type Rows, TABLE_NAMES } from '../policy/compiler/blocks.js';
import type { PeerClass } from '../policy/compiler/class-pool.js';
import { Compiler } from '../policy/compiler/compiler.js';
import { CLOSED, countryRows, OPEN, RESERVED } from '../policy/compiler/rule-set.js';
import { bitOf, cidrRows, portRows } from '../policy/compiler/tries.js';
import { formatPorts } from '../policy/rule-text.js';
import { peersOf, portsOf, ruleName, type Subject } from '../policy/rules.js';
import type * as Public from './types.js';

/** The operator chooses the maps' sizes, and the manifests do not show them. */
const UNLIMITED = Object.fromEntries(
  [...TABLE_NAMES, 'peers'].map((name) => [name, Infinity]),
) as Capacities;

export function compileNode({ cluster, site, lower }: Snapshot, name: string): Public.CompiledNode {
  const pods = [...cluster.podsOn(name)];
  const node = cluster.find('Node', name);
  if (!node && pods.length === 0) {
    const names = [...cluster.all('Node')].map((each) => each.name);
    const hint = typeof name === 'string' ? suggestion(name, names) : '';
    throw new UserError(`there is no Node ${quote(name)}, and no Pod on one${hint}`);
  }

  const subjects: Subject[] = [...pods, node ?? bareNode(name)];
  const compiler = new Compiler({ cluster, site, lower, capacities: UNLIMITED, firstId: 0 });
  const update = compiler.update([], new Map(subjects.entries()));
  const assigned = (subject: number, direction: 'ingress' | 'egress'): Public.Assignment => {
    const set = update.assignments.get(subject)?.[direction] ?? CLOSED;
    return set === OPEN ? 'open' : set === CLOSED ? 'closed' : set.id;
  };
  const classes = groupBy(update.classes.added, ({ ruleSet }) => ruleSet);
  const namedPorts = groupBy(update.namedPorts.added, ({ classId }) => classId);
  const peerClasses = [...new Set(update.peers.placed.map(({ peerClass }) => peerClass))];

  return {
    endpoints: pods.map((pod, index) => ({
      pod: podName(pod),
      ingress: assigned(index, 'ingress'),
      egress: assigned(index, 'egress'),
    })),
    nodeIngress: assigned(pods.length, 'ingress'),
    ruleSets: update.ruleSets.added.map((set) =>
      describe(set, { classes, namedPorts, peerClasses }),
    ),
    peers: update.peers.placed.map(({ address, pod, peerClass }) => ({
      address: formatAddress(address),
      name: pod,
      class: peerClass.id,
    })),
    problems: update.problems.map(({ message }) => ({ message })),
  };
}

function hex(bits: bigint): Public.Bitmap {
  return `0x${bits.toString(16)}`;
}

function protocolOf(number: number): Public.Protocol {
  const name = protocolName(number);
  if (!isPortProtocol(name)) throw new Error(`protocol ${name} has no ports`);
  return name;
}

interface Compiled {
  /** By rule set or matcher. */
  readonly classes: ReadonlyMap<number, readonly Rows['classes'][]>;
  /** By part. */
  readonly namedPorts: ReadonlyMap<number, readonly Rows['namedPorts'][]>;
  readonly peerClasses: readonly PeerClass[];
}

/**
 * Gives the rule set its own copy of the rows that it shares, and each class one row for all its
 * parts. Leaves out the `unplaced` and `unlocated` classes, which only an agent uses.
 */
function describe(set: Rows['ruleSets'], compiled: Compiled): Public.RuleSet {
  const bitmaps = new Map<number, bigint>();
  for (const { classId, rules } of [set.id, set.upperTiers].flatMap(
    (id) => compiled.classes.get(id) ?? [],
  ))
    bitmaps.set(classId, (bitmaps.get(classId) ?? 0n) | rules);
  const classes = compiled.peerClasses
    .map(({ id, parts }) => ({
      classId: id,
      rules: parts.reduce((bits, part) => bits | (bitmaps.get(part.id) ?? 0n), 0n),
    }))
    .filter(({ rules }) => rules !== 0n);
  const namedPorts = compiled.peerClasses
    .flatMap(({ id, ports }) =>
      (compiled.namedPorts.get(ports?.id ?? 0) ?? []).map((row) => ({
        ...row,
        classId: id,
        rules: bitmaps.get(row.names) ?? 0n,
      })),
    )
    .filter(({ rules }) => rules !== 0n);
  const patterns = new Map<string, bigint>();
  for (const [index, rule] of set.list.rules.entries())
    for (const pattern of patternsOf(rule))
      patterns.set(pattern, (patterns.get(pattern) ?? 0n) | bitOf(index));
  return {
    id: set.id,
    rules: set.list.rules.map((rule) => ({
      name: ruleName(rule),
      action: rule.action,
      tier: rule.tier,
      audited: rule.audited,
      peers: formatPeersBriefly(rule),
      ports: formatPorts(rule),
    })),
    isolatedBy: set.list.isolatedBy,
    anyPeer: hex(set.anyPeer),
    anyPort: hex(set.anyPort),
    classes: classes.map(({ classId, rules }) => ({ class: classId, bitmap: hex(rules) })),
    countries: countryRows(set.list.rules).map(([classId, rules]) => ({
      country: codeOfTag(classId - RESERVED.country),
      bitmap: hex(rules),
    })),
    cidrs: cidrRows(set.list.rules.map(peersOf)).map(({ prefix, rules }) => ({
      cidr: formatPrefix(prefix),
      bitmap: hex(rules),
    })),
    domainNames: [...patterns].map(([pattern, rules]) => ({ pattern, bitmap: hex(rules) })),
    ports: portRows(set.list.rules.map(portsOf)).map(({ protocol, port, length, rules }) => ({
      protocol: protocolOf(protocol),
      first: port,
      last: port + 2 ** (16 - length) - 1,
      bitmap: hex(rules),
    })),
    namedPorts: namedPorts.map(({ classId, protocol, port, rules }) => ({
      class: classId,
      protocol: protocolOf(protocol),
      port,
      bitmap: hex(rules),
    })),
  };
}
