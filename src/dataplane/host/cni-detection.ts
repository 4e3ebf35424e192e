/** Detects Calico and the unsupported CNIs, from the interfaces and files that they create. */
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';

import { z } from 'zod';

import { configFiles, PLUGIN, readConfig } from './cni-files.js';
import type { Link, Topology } from './topology.js';

export interface CniPaths {
  readonly pinDir?: string | undefined;
  readonly confDir?: string | undefined;
}

export interface Cni {
  /** Felix tries to remove every XDP program but its own, at each update. */
  readonly isCalico: boolean;
  /** Why bitfence cannot enforce on this node, if it cannot. */
  readonly refusal: string | undefined;
  /** The ifindexes of the pod interfaces that the unsupported CNI created. */
  readonly foreign: ReadonlySet<number>;
  /** True if the unsupported CNI sets up new pods; false if it has only some of the node's pods. */
  readonly isPrimary: boolean;
}

type CniSupport = Omit<Cni, 'isCalico'>;

const CALICO_LINK = /^cali[0-9a-f]{11}$|\.cali(co)?$/;
/** Felix deletes this interface when it leaves its eBPF dataplane, so it is never a leftover. */
const CALICO_BPF = 'bpfin.cali';
const CILIUM_POD = /^lxc[0-9a-f]+$/;
const CILIUM_PROBE = 'lxc_health';
/** The master of every Open vSwitch port, whichever bridge the port is on. */
const OVS_DATAPATH = 'ovs-system';

const BYPASSES = {
  bpf: 'it redirects packets past the hooks, and translates Services outside netfilter',
  ovs: 'Open vSwitch forwards packets and translates Services without the netfilter hooks',
};

/** `plugin` is the type in a CNI configuration; `gateway` is an interface that the CNI creates. */
const UNSUPPORTED = [
  { name: 'Cilium', datapath: 'bpf', plugin: 'cilium-cni', gateway: 'cilium_host' },
  { name: 'Antrea', datapath: 'ovs', plugin: 'antrea', gateway: 'antrea-gw0' },
  { name: 'Kube-OVN', datapath: 'ovs', plugin: 'kube-ovn', gateway: 'ovn0' },
  {
    name: 'OVN-Kubernetes (OpenShift)',
    datapath: 'ovs',
    plugin: 'ovn-k8s-cni-overlay',
    gateway: 'ovn-k8s-mp0',
  },
] as const;

const plugin = z.object({ type: z.string() });
const configuration = z.union([z.object({ plugins: z.array(plugin) }), plugin]);

export async function findCni(topology: Topology, { pinDir, confDir }: CniPaths): Promise<Cni> {
  const plugins = confDir ? await pluginsIn(confDir) : [];
  const isCalico =
    plugins.includes('calico') ||
    topology.links.some(({ name }) => CALICO_LINK.test(name)) ||
    (pinDir !== undefined && existsSync(join(dirname(pinDir), 'calico')));
  return { isCalico, ...findUnsupported(topology, plugins) };
}

function findUnsupported({ links, veths }: Topology, plugins: readonly string[]): CniSupport {
  const named = (name: string): Link | undefined => links.find((link) => link.name === name);
  const pods = veths.filter((veth) => !veth.hasDefaultRoute && veth.name !== CILIUM_PROBE);
  const ovs = named(OVS_DATAPATH);
  const ports = pods.filter(({ bridge }) => ovs && bridge?.ifindex === ovs.ifindex);
  const plain = new Set(pods.filter((veth) => !ports.includes(veth)).map(({ netns }) => netns));
  const podLinks = {
    // These may be netkit devices.
    bpf: named('cilium_host') ? links.filter(({ name }) => CILIUM_POD.test(name)) : [],
    // A port beside an ordinary veth is the pod's secondary network.
    ovs: ports.filter(({ netns }) => !plain.has(netns)),
  };
  const foreign = new Set([...podLinks.bpf, ...podLinks.ovs].map(({ ifindex }) => ifindex));
  // A gateway interface outlives its CNI, so it counts only if there is no sign of another CNI.
  const hasOther = pods.length > 0 || plugins.some((type) => !type.startsWith('multus'));
  const hasAllPods = pods.every(({ ifindex }) => foreign.has(ifindex));
  const refuse = (name: string, why: string, sign: string, isPrimary = true): CniSupport => ({
    refusal: `${name} is not supported: ${why} (${sign})`,
    foreign,
    isPrimary,
  });

  if (named(CALICO_BPF))
    return refuse("Calico's eBPF dataplane", BYPASSES.bpf, `the node has ${CALICO_BPF}`);
  for (const { name, datapath, plugin, gateway } of UNSUPPORTED) {
    const [why, [pod]] = [BYPASSES[datapath], podLinks[datapath]];
    if (plugins.includes(plugin)) return refuse(name, why, `the CNI configuration has ${plugin}`);
    if (!named(gateway)?.isUp) continue;
    if (pod) return refuse(name, why, `${pod.name} is a pod's interface`, hasAllPods);
    if (!hasOther)
      return refuse(name, why, `the node has ${gateway}; delete it if it is left over`);
  }
  const [port] = podLinks.ovs;
  if (!port) return { refusal: undefined, foreign: new Set(), isPrimary: false };
  const sign = `${port.name} is a pod's interface`;
  return refuse('A CNI on Open vSwitch', BYPASSES.ovs, sign, hasAllPods);
}

/** The plugin types in the first file, which the runtime uses. Empty if it cannot be read. */
async function pluginsIn(confDir: string): Promise<string[]> {
  try {
    const [first] = await configFiles(confDir);
    if (first === undefined) return [];
    const config = configuration.parse(await readConfig(first));
    return ('plugins' in config ? config.plugins : [config])
      .map(({ type }) => type)
      .filter((type) => type !== PLUGIN);
  } catch {
    return [];
  }
}
