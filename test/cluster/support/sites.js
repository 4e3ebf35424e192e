// Sites of one node each, with an API server, a controller and an agent of their own.
import { execFileSync } from 'node:child_process';

import { until } from '../../support/agent.js';
import { peer } from '../../support/objects.js';
import { Cluster } from './cluster.js';
import { pathOf } from './control-plane.js';
import { Fabric, secretOf } from './fabric.js';
import { CONTROLLER, LONG_LEASE, runPod, untilSeen } from './workloads.js';

class Site {
  constructor(cluster, node, [name, location]) {
    Object.assign(this, { cluster, node, name, location, plane: node.plane });
  }

  /** The Peer with which another site describes this one. */
  asPeer({ site, ...spec } = {}) {
    return peer(this.name, this.node.number, {
      site: { location: this.location, ...site },
      ...spec,
    });
  }

  async startController() {
    this.controller = await runPod(this.node, CONTROLLER, LONG_LEASE);
  }

  addPod(key, options) {
    return this.cluster.addPod(key, this.node.number, options);
  }

  read(object) {
    return this.plane.json('GET', pathOf(object)).catch(() => undefined);
  }

  async list(path) {
    return (await this.plane.json('GET', path)).items;
  }

  /** Waits for a status of the object's current generation, and returns it. */
  async statusOf(object, test = () => true) {
    let status;
    await until(`${this.name} has the status of ${object.metadata.name}`, async () => {
      this.controller.assertRunning();
      const stored = await this.read(object);
      status = stored.status;
      return status?.observedGeneration === stored.metadata.generation && test(status);
    }).catch((error) => {
      const log = this.controller.output.slice(-2000);
      throw new Error(`${error.message}: ${JSON.stringify(status)}\n${log}`);
    });
    return status;
  }

  /** Waits until the site's kernel has, or lacks, these addresses. */
  knows(pods, isKnown = true) {
    return untilSeen(
      `${this.name}'s kernel ${isKnown ? 'knows' : 'forgets'} the pods`,
      async () => {
        const words = (await this.node.exec('maps', 'peers')).output.split(/\s+/);
        return pods.every(({ addresses }) =>
          addresses.every((each) => words.includes(each) === isKnown),
        );
      },
    );
  }

  /**
   * Silently drops the traffic between this site's controller and the others. Pods still reach each
   * other.
   */
  partition(isCut) {
    const rules = isCut
      ? 'table inet cut { chain in { type filter hook input priority 0; tcp sport 9644 drop; tcp dport 9644 drop; }; }'
      : 'delete table inet cut';
    execFileSync('nsenter', [`--net=/run/netns/${this.node.name}`, 'nft', rules]);
  }
}

/** `described` has each site's name and location. None has a Peer yet. */
export async function startSites(t, described) {
  const cluster = await Cluster.start(t, { values: null, sites: described.length });
  const fabric = new Fabric();
  const sites = cluster.nodes.map((node, index) => new Site(cluster, node, described[index]));
  const start = async (site) => {
    const { name, location, plane, node } = site;
    await plane.install('sites.enabled=true', `site.name=${name}`, `site.location=${location}`);
    await plane.apply(secretOf(fabric.issue(name)));
    await until('the kinds are served', async () => {
      const answers = await Promise.all(
        ['peers', 'peerslices', 'exports', 'imports', 'accesspolicies'].map((plural) =>
          plane.send('GET', `/apis/bitfence.dev/v1alpha1/${plural}`),
        ),
      );
      return answers.every(({ status }) => status === 200);
    });
    await Promise.all([node.startAgent(), site.startController()]);
  };
  await Promise.all(sites.map(start));
  return { cluster, fabric, sites };
}

export const conditionOf = ({ conditions }, type) => conditions.find((each) => each.type === type);
