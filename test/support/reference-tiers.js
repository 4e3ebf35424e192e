// A reference evaluator for all kinds together, written from their documentation. It works on raw
// objects, and shares no code with src/.
import {
  agrees,
  inCidr,
  isolates,
  isPort,
  matches,
  podWith,
  policiesFor,
  reachesPod,
} from './reference.js';

export const SITE = { 'site:location': 'eu-west', 'cl:site:provider': 'aws' };
/** The cluster's ranges are in the database too, and must not count. */
export const COUNTRIES = {
  '10.0.0.0/8': 'FR',
  '192.0.2.0/25': 'DE',
  '192.0.2.128/25': 'FR',
  '2001:db8::/48': 'DE',
};

const ofKind = (objects, ...kinds) => objects.filter(({ kind }) => kinds.includes(kind));
const addressesOfNode = ({ status }) => status.addresses.map(({ address }) => address);

function isInCluster(objects, address) {
  return (
    podWith(objects, address) !== undefined ||
    ofKind(objects, 'Node').some(
      (node) =>
        addressesOfNode(node).includes(address) ||
        node.spec.podCIDRs.some((cidr) => inCidr(address, cidr)),
    )
  );
}

function hasAttributes(objects, { matchLabels = {}, matchExpressions = [] }, pod) {
  if (!pod) return false;
  const { metadata, spec } = pod;
  const services = ofKind(objects, 'Service').filter(
    (service) =>
      service.metadata.namespace === metadata.namespace &&
      Object.keys(service.spec.selector).length > 0 &&
      matches({ matchLabels: service.spec.selector }, metadata.labels),
  );
  const pairs = [
    ['k8s:ns', metadata.namespace],
    ['k8s:pod', metadata.name],
    ['k8s:sa', spec.serviceAccountName ?? 'default'],
    ...Object.entries(metadata.labels).map(([name, value]) => [`k8s:label:${name}`, value]),
    ...services.flatMap(({ metadata: { name, labels = {} } }) => [
      ['service:name', name],
      ...Object.entries(labels).map(([label, value]) => [`cl:service:${label}`, value]),
    ]),
    ...Object.entries(SITE),
  ];
  const has = (key, values) =>
    pairs.some(([name, value]) => name === key && (values?.includes(value) ?? true));
  return (
    Object.entries(matchLabels).every(([key, value]) => has(key, [value])) &&
    matchExpressions.every(
      ({ key, operator, values }) => has(key, values) === ['In', 'Exists'].includes(operator),
    )
  );
}

/** A wildcard's star stands for one or more whole labels. */
export function fits(pattern, name) {
  const [wanted, labels] = [pattern, name].map((text) =>
    text.toLowerCase().split('.').filter(Boolean),
  );
  if (wanted[0] !== '*') return wanted.join() === labels.join();
  return (
    labels.length >= wanted.length &&
    labels.slice(1 - wanted.length).join() === wanted.slice(1).join()
  );
}

/** Undefined if there is no such group. */
function cidrsOfGroup(objects, name) {
  const named = (kind, wanted) =>
    ofKind(objects, kind).find(({ metadata }) => metadata.name === wanted);
  const source = named('AddressGroup', name)?.spec.configMap;
  return source && named('ConfigMap', source.name).data[source.key].trim().split('\n');
}

const apiServerSlices = (objects) =>
  ofKind(objects, 'EndpointSlice').filter(({ metadata }) => metadata.name === 'kubernetes');

function isUnknown(objects, { addressGroups = [], apiServer }) {
  if (apiServer) return apiServerSlices(objects).length === 0;
  return addressGroups.some((name) => !cidrsOfGroup(objects, name));
}

/** On egress, the API server has only its own ports. The Service's port stands for them. */
function isOnPorts(objects, peer, ports, type, flow) {
  const has = (asked) => !ports || ports.some((port) => hasPort(objects, port, asked));
  if (!peer?.apiServer || type === 'Ingress') return has(flow);
  if (flow.protocol !== 'TCP') return false;
  const own = apiServerSlices(objects).flatMap((slice) => slice.ports.map(({ port }) => port));
  return (
    own.length === 0 || (own.includes(flow.port) && (has(flow) || has({ ...flow, port: 443 })))
  );
}

function selects(objects, entry, address, names = []) {
  const [[field, value]] = Object.entries(entry);
  const pod = podWith(objects, address);
  const within = (cidrs) => cidrs.some((cidr) => inCidr(address, cidr));
  return {
    namespaces: () => reachesPod(objects, { namespaceSelector: value }, pod),
    pods: () => reachesPod(objects, value, pod),
    workloads: () => hasAttributes(objects, value, pod),
    networks: () => within(value),
    cidrs: () => within(value),
    addressGroups: () => within(value.flatMap((name) => cidrsOfGroup(objects, name) ?? [])),
    apiServer: () =>
      apiServerSlices(objects).some(({ endpoints }) =>
        endpoints.some(({ addresses }) => addresses.includes(address)),
      ),
    domainNames: () => value.some((pattern) => names.some((name) => fits(pattern, name))),
    countries: () =>
      !isInCluster(objects, address) &&
      within(Object.keys(COUNTRIES).filter((cidr) => value.includes(COUNTRIES[cidr]))),
    nodes: () =>
      ofKind(objects, 'Node').some(
        (node) =>
          addressesOfNode(node).includes(address) && matches(value, node.metadata.labels ?? {}),
      ),
  }[field]();
}

function hasPort(objects, entry, flow) {
  const name = entry.namedPort ?? entry.destinationNamedPort;
  if (name) return isPort(objects, { protocol: flow.protocol, port: name }, flow);
  const { number, range } = entry[flow.protocol.toLowerCase()]?.destinationPort ?? {};
  const { protocol, start, end } = entry.portRange ?? { ...range, protocol: flow.protocol };
  if (number !== undefined) return number === flow.port;
  if (start !== undefined) return isPort(objects, { protocol, port: start, endPort: end }, flow);
  if (entry.tcp ?? entry.udp ?? entry.sctp) return false;
  return isPort(objects, entry.portNumber ?? entry, flow);
}

const isAudited = ({ metadata, spec }) =>
  (spec?.mode ?? metadata.annotations?.['bitfence.dev/mode']) === 'Audit';

/** Allow, Deny, or undefined if the tier is passed or has no match. */
function askTier(objects, policies, type, flow, onLog) {
  const [own, other] = type === 'Ingress' ? [flow.to, flow.from] : [flow.from, flow.to];
  const rank = ({ spec, metadata, kind }) =>
    `${String(spec.priority ?? 1001).padStart(4, '0')} ${metadata.name} ${kind}`;
  for (const { spec } of policies.toSorted((a, b) => (rank(a) < rank(b) ? -1 : 1))) {
    const section = spec[type.toLowerCase()];
    if (!section || !selects(objects, spec.subject, own)) continue;
    const { rules = [], defaultAction = 'Deny' } = Array.isArray(section)
      ? { rules: section, defaultAction: 'Next' }
      : section;
    for (const { action, ...rule } of rules) {
      const peers = rule.peers ?? rule.from ?? rule.to;
      const ports = rule.ports ?? rule.protocols;
      const onPort = (peers ?? [undefined]).filter((peer) =>
        isOnPorts(objects, peer, ports, type, flow),
      );
      const matching = onPort.filter((peer) => !peer || selects(objects, peer, other, flow.names));
      if (matching.length === 0) {
        const stops = action === 'Deny' || action === 'Pass';
        if (stops && onPort.some((peer) => isUnknown(objects, peer))) return 'Deny';
        continue;
      }
      if (action === 'Pass') return undefined;
      if (action !== 'Log') return action === 'Deny' ? 'Deny' : 'Allow';
      // On egress, the API server is a rule of its own.
      new Set(matching.map((peer) => type === 'Egress' && Boolean(peer?.apiServer))).forEach(onLog);
    }
    if (defaultAction !== 'Next') return defaultAction;
  }
  return undefined;
}

function allows(objects, type, flow, onLog = () => {}) {
  const ask = (policies) => askTier(objects, policies, type, flow, onLog);
  const ofTier = (tier, older) => [
    ...ofKind(objects, 'ClusterNetworkPolicy').filter(({ spec }) => spec.tier === tier),
    ...ofKind(objects, older),
  ];
  const isToNode = type === 'Ingress' && selects(objects, { nodes: {} }, flow.to);
  if (isToNode && isInCluster(objects, flow.from)) return true;

  const ordered =
    ask(ofKind(objects, 'AccessPolicy')) ?? ask(ofTier('Admin', 'AdminNetworkPolicy'));
  if (ordered) return ordered === 'Allow';
  if (isolates(objects, type, flow)) return agrees(objects, type, flow);
  return ask(ofTier('Baseline', 'BaselineAdminNetworkPolicy')) !== 'Deny';
}

const countRules = (policies, type) =>
  policies.reduce((sum, { spec }) => sum + (spec[type.toLowerCase()]?.length ?? 0), 0);

/** Past the limit, a NetworkPolicy still isolates its pods but allows nothing. */
const withoutRules = (object, type) =>
  object.kind === 'NetworkPolicy'
    ? { ...object, spec: { podSelector: object.spec.podSelector, policyTypes: [type] } }
    : object;

/**
 * One end's verdict, whether an audited policy would drop the flow, and how many Log rules match.
 * It models only one way to exceed the limit on rules: by NetworkPolicy alone, with no last good
 * rules. `flow.names` are the names under which the sender has looked up `flow.to`.
 */
export function decide(objects, type, flow) {
  let logs = 0;
  const enforced = objects.filter((object) => !isAudited(object));
  const isPastLimit = countRules(policiesFor(enforced, type, flow), type) > 1024;
  const inForce = isPastLimit ? enforced.map((object) => withoutRules(object, type)) : enforced;
  const allowed = allows(inForce, type, flow, () => logs++);
  return { allowed, audited: allowed && !isPastLimit && !allows(objects, type, flow), logs };
}
