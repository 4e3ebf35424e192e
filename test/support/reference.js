// A reference evaluator for NetworkPolicy, written from the Kubernetes documentation. It works on
// raw objects, and shares no code with src/.
import { ipBytes } from './ip-bytes.js';

export function inCidr(address, cidr) {
  const [base, length] = cidr.split('/');
  const bits = (text) =>
    ipBytes(text)
      .map((byte) => byte.toString(2).padStart(8, '0'))
      .join('');
  const [ours, theirs] = [bits(address), bits(base)];
  return ours.length === theirs.length && ours.startsWith(theirs.slice(0, Number(length)));
}

export function matches({ matchLabels = {}, matchExpressions = [] }, labels) {
  const holds = ({ key, operator, values }) =>
    ({
      In: () => values.includes(labels[key]),
      NotIn: () => !values.includes(labels[key]),
      Exists: () => labels[key] !== undefined,
      DoesNotExist: () => labels[key] === undefined,
    })[operator]();
  return (
    Object.entries(matchLabels).every(([key, value]) => labels[key] === value) &&
    matchExpressions.every(holds)
  );
}

export function podWith(objects, address) {
  return objects.find(
    ({ kind, spec, status }) =>
      kind === 'Pod' &&
      !spec.hostNetwork &&
      !['Succeeded', 'Failed'].includes(status.phase) &&
      status.podIPs.some(({ ip }) => ip === address),
  );
}

function isPeer(objects, policy, { ipBlock, podSelector, namespaceSelector }, address) {
  if (ipBlock) {
    return (
      inCidr(address, ipBlock.cidr) && !(ipBlock.except ?? []).some((hole) => inCidr(address, hole))
    );
  }
  const pod = podWith(objects, address);
  if (!namespaceSelector && pod?.metadata.namespace !== policy.metadata.namespace) return false;
  return reachesPod(objects, { podSelector, namespaceSelector }, pod);
}

export function reachesPod(objects, { podSelector = {}, namespaceSelector = {} }, pod) {
  if (!pod || !matches(podSelector, pod.metadata.labels)) return false;
  const name = pod.metadata.namespace;
  const namespace = objects.find(
    ({ kind, metadata }) => kind === 'Namespace' && metadata.name === name,
  );
  return matches(namespaceSelector, {
    ...namespace?.metadata.labels,
    'kubernetes.io/metadata.name': name,
  });
}

export function isPort(objects, { protocol = 'TCP', port, endPort }, flow) {
  if (protocol !== flow.protocol) return false;
  if (port === undefined) return true;
  if (typeof port === 'number') return port <= flow.port && flow.port <= (endPort ?? port);
  return (podWith(objects, flow.to)?.spec.containers ?? [])
    .flatMap(({ ports }) => ports)
    .some(
      (own) =>
        own.name === port &&
        own.containerPort === flow.port &&
        (own.protocol ?? 'TCP') === protocol,
    );
}

function typesOf({ policyTypes = [], egress = [] }) {
  if (policyTypes.length > 0) return policyTypes;
  return egress.length > 0 ? ['Ingress', 'Egress'] : ['Ingress'];
}

export function policiesFor(objects, type, flow) {
  const pod = podWith(objects, type === 'Ingress' ? flow.to : flow.from);
  return objects.filter(
    ({ kind, metadata, spec }) =>
      kind === 'NetworkPolicy' &&
      metadata.namespace === pod?.metadata.namespace &&
      matches(spec.podSelector ?? {}, pod.metadata.labels) &&
      typesOf(spec).includes(type),
  );
}

export function isolates(objects, type, flow) {
  return policiesFor(objects, type, flow).length > 0;
}

/** Whether one end allows a flow { from, to, protocol, port }. `type` is Ingress or Egress. */
export function agrees(objects, type, flow) {
  const other = type === 'Ingress' ? flow.from : flow.to;
  const anyOf = (items = [], test) => items.length === 0 || items.some(test);
  const admits = (policy) =>
    (policy.spec[type.toLowerCase()] ?? []).some(
      (rule) =>
        anyOf(rule.from ?? rule.to, (peer) => isPeer(objects, policy, peer, other)) &&
        anyOf(rule.ports, (port) => isPort(objects, port, flow)),
    );
  return anyOf(policiesFor(objects, type, flow), admits);
}
