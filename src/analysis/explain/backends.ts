/** Where a node sends a flow that is addressed to a Service, a node port or a host port. */
import { UserError } from '../../errors/problem.js';
import { type Pod, podName } from '../../model/kinds/pod.js';
import { serves, type Service, type ServicePort } from '../../model/kinds/service.js';
import type { Cluster } from '../../model/store/cluster.js';
import { isIPv4 } from '../../net/address.js';
import { keyOf } from '../../source/object.js';
import {
  addressesOfPod,
  type EndpointResolver,
  type Flow,
  type FlowEndpoint,
} from './flow-endpoints.js';

export interface Backend {
  readonly to: FlowEndpoint;
  readonly port: number;
}

/** `frontend` is the key of the Service, or of the pod with the host port. */
export function translate(
  cluster: Cluster,
  resolver: EndpointResolver,
  flow: Flow,
): { frontend: string; backends: Backend[] } | undefined {
  const { to, protocol, port: number } = flow;
  for (const service of to.service ? [to.service] : cluster.all('Service')) {
    const isAddressed = to.service ?? service.addresses.some((address) => address === to.address);
    const port = service.ports.find(
      (own) =>
        own.protocol === protocol &&
        ((isAddressed && own.port === number) || (to.node && own.nodePort === number)),
    );
    if (!port) continue;
    const targets =
      backendsInSlices(cluster, resolver, service, port) ??
      backendsBySelector(cluster, service, port);
    return { frontend: keyOf(service), backends: inFamily(targets, flow) };
  }
  if (to.service) {
    const ports = to.service.ports.map((own) => `${own.port}/${own.protocol}`).join(', ');
    throw new UserError(`${keyOf(to.service)} has no such port; it has ${ports || 'none'}`);
  }

  for (const pod of to.node ? cluster.podsOn(to.node) : []) {
    const port = pod.hostPorts.find((own) => own.protocol === protocol && own.hostPort === number);
    if (!port) continue;
    const targets = backendsOfPod(cluster, pod, port.port);
    return { frontend: keyOf(pod), backends: inFamily(targets, flow) };
  }
  return undefined;
}

/** Keeps the backends of the flow's address family, and those that have no address yet. */
function inFamily(backends: readonly Backend[], { from, to }: Flow): Backend[] {
  const given = to.address ?? from.address;
  const ipv4 = given === undefined || isIPv4(given);
  return backends.filter(
    ({ to: { address } }) => address === undefined || isIPv4(address) === ipv4,
  );
}

/** The ready backends in the Service's EndpointSlices, or undefined if it has no slices. */
function backendsInSlices(
  cluster: Cluster,
  resolver: EndpointResolver,
  service: Service,
  { name }: ServicePort,
): Backend[] | undefined {
  const slices = [...cluster.all('EndpointSlice')].filter(
    (slice) => slice.namespace === service.namespace && slice.service === service.name,
  );
  if (slices.length === 0) return undefined;
  return slices.flatMap(({ endpoints, ports }) => {
    const port = ports.find((own) => own.name === name)?.port;
    const ready = endpoints.filter((endpoint) => endpoint.ready);
    return port ? ready.map(({ address }) => ({ to: resolver.at(address), port })) : [];
  });
}

/** The backends that the Service's selector matches, for manifests without EndpointSlices. */
function backendsBySelector(
  cluster: Cluster,
  service: Service,
  { protocol, targetPort }: ServicePort,
): Backend[] {
  const isBackend = (pod: Pod): boolean =>
    !pod.finished && !pod.terminating && serves(service, pod);
  return [...cluster.all('Pod')].filter(isBackend).flatMap((pod) => {
    const named = pod.ports.find((own) => own.name === targetPort && own.protocol === protocol);
    const port = typeof targetPort === 'number' ? targetPort : named?.port;
    return port ? backendsOfPod(cluster, pod, port) : [];
  });
}

function backendsOfPod(cluster: Cluster, pod: Pod, port: number): Backend[] {
  const name = podName(pod);
  const end = pod.hostNetwork ? { name, node: pod.node } : { name, pod };
  const addresses = addressesOfPod(cluster, pod);
  return (addresses.length > 0 ? addresses : [undefined]).map((address) => ({
    to: { ...end, address },
    port,
  }));
}
