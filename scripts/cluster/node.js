// A node: containerd, the kubelet, kube-proxy and the reference CNI plugins.
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';

import { cgroupsNamed } from './cgroups.js';
import { Machine } from './machine.js';
import { inProject, run } from './programs.js';

const PLUGINS = ['loopback', 'ptp', 'host-local', 'portmap'];

/** The folder of the reference CNI plugins, if they are installed. */
export const findPlugins = () =>
  ['/usr/lib/cni', '/usr/libexec/cni', '/opt/cni/bin'].find((folder) =>
    PLUGINS.every((plugin) => existsSync(`${folder}/${plugin}`)),
  );

export class Node extends Machine {
  #controlPlane;

  constructor(controlPlane, number) {
    super(controlPlane.state, `node-${number}`);
    this.#controlPlane = controlPlane;
    this.number = number;
    this.address = `10.0.0.${number}`;
    this.podCIDR = `10.244.${number}.0/24`;
  }

  /** Writes a new node's files. It registers with `taints`, and mounts bpffs if `bpffs`. */
  provision({ taints = [], bpffs = true } = {}) {
    mkdirSync(this.path('cni/net.d'), { recursive: true });
    for (const plugin of PLUGINS)
      cpSync(`${findPlugins()}/${plugin}`, this.path('opt/cni/bin', plugin), { dereference: true });
    writeFileSync(this.path('taints'), taints.join(','));
    if (!bpffs) writeFileSync(this.path('no-bpffs'), '');
    this.writeCniConfig();
  }

  /** Writes the pod network's configuration afresh, as a CNI's own agent does when it starts. */
  writeCniConfig() {
    const ipam = {
      type: 'host-local',
      // So that a reboot frees every address.
      dataDir: '/run/cni-ipam',
      ranges: [[{ subnet: this.podCIDR }]],
      routes: [{ dst: '0.0.0.0/0' }],
    };
    const plugins = [
      { type: 'ptp', ipam },
      { type: 'portmap', capabilities: { portMappings: true } },
    ];
    const config = { cniVersion: '1.0.0', name: 'pods', plugins };
    writeFileSync(this.path('cni/net.d/10-pods.conflist'), JSON.stringify(config));
  }

  powerOn() {
    const cluster = createHash('sha256').update(this.state).digest('hex').slice(0, 8);
    return super.powerOn(inProject('scripts/cluster/node.sh'), {
      env: { NUMBER: this.number, LAN: `/proc/${this.#controlPlane.pid}/ns/net` },
      cgroups: cgroupsNamed(`bitfence-${cluster}-${this.name}`),
    });
  }

  /** A new node's kubelet waits for this call, so that the images can be imported first. */
  startKubelet() {
    writeFileSync(this.path('has-images'), '');
  }

  /** Takes an archive in the form of "docker save". */
  importImage(file) {
    const command = this.command('ctr', '--namespace=k8s.io', 'images', 'import', '-');
    // The node's own mounts may hide the file.
    return run(['sh', '-c', 'exec "$@" <"$0"', file, ...command]);
  }
}
