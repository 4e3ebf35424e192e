// One agent after another, each but the last ended by SIGKILL.
import { readdirSync, readFileSync } from 'node:fs';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

import { nodeRuleSet } from '../../dist/dataplane/maps/node-maps.js';
import { inForce } from '../../dist/dataplane/maps/versioned.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { AgentProcess } from '../../dist/demo/agent-process.js';
import { PIN_DIR, until } from '../support/agent.js';
import { NODE } from '../support/objects.js';
import { clientPolicy } from './cluster.js';

const HEAP_PROBE = new URL('../../bench/heap-probe.js', import.meta.url);
export const CNI_SOCKET = '/run/cni.sock';
const RUNNING_MS = 1000;
const TAKEOVER_MS = 40;
const AIM_MS = 150;

/** Checks every thread, since one that is in a system call finishes the call before it stops. */
function isStopped(pid) {
  try {
    return readdirSync(`/proc/${pid}/task`).every((task) =>
      /^State:\s+T/m.test(readFileSync(`/proc/${pid}/task/${task}/status`, 'utf8')),
    );
  } catch (error) {
    if (['ENOENT', 'ESRCH'].includes(error.code)) return false;
    throw error;
  }
}

export class Agents {
  /** How many kills found an agent in each state. */
  kills = {};
  /** The logs of every agent so far. */
  logs = [];
  #api;
  #random;
  #edits;
  #isEnforcing;
  #startUpMs;

  constructor(api, randomFor) {
    this.#api = api;
    this.#random = randomFor();
    this.#edits = randomFor();
  }

  async start() {
    const began = performance.now();
    this.#launch();
    await this.current.enforcing;
    this.#startUpMs = performance.now() - began;
    this.maps ??= new Pins(PIN_DIR).open();
  }

  /** Kills the running agent at the first moment, and a successor at each further one. */
  async killAt(moments) {
    for (const [index, moment] of moments.entries()) {
      if (index > 0) this.#launch();
      await this.#reach(moment);
      await this.current.stop('SIGKILL');
      if (this.current.child.signalCode !== 'SIGKILL')
        throw new Error(`the agent ended by itself:\n${this.current.log.join('\n')}`);
      const state = this.#isEnforcing ? await this.#stageOfCommit() : 'start-up';
      this.kills[state] = (this.kills[state] ?? 0) + 1;
    }
    await this.start();
  }

  #launch() {
    const { env } = process;
    process.env = { ...env, NODE_OPTIONS: `--import=${HEAP_PROBE}` };
    this.current = new AgentProcess([
      `--kubeconfig=${this.#api.kubeconfig}`,
      `--node=${NODE}`,
      `--pin-dir=${PIN_DIR}`,
      `--cni-socket=${CNI_SOCKET}`,
      // This server sends no bookmarks.
      '--api-timeout=3600',
    ]);
    process.env = env;
    this.logs.push(this.current.log);
    this.#isEnforcing = false;
    this.current.enforcing.then(
      () => (this.#isEnforcing = true),
      () => {},
    );
  }

  async #reach(moment) {
    const share = this.#random();
    if (moment === 'running') return sleep(share * RUNNING_MS);
    if (moment === 'start-up') return sleep(share * this.#startUpMs);
    if (moment !== 'takeover') return until(`a commit is ${moment}`, () => this.#freezeAt(moment));

    // A new agent raises the epoch, and then replaces the programs in their links.
    const epoch = this.maps.epoch.get(0);
    const hasRisen = () => this.maps.epoch.get(0) !== epoch;
    await until('the epoch rises', async () => {
      for (let n = 0; n < 100 && !hasRisen(); n++) await sleep(2);
      return hasRisen() || this.current.child.exitCode !== null;
    });
    await sleep(share * TAKEOVER_MS);
  }

  /** A stage lasts milliseconds. An agent that is stopped too late is resumed, for another try. */
  async #freezeAt(stage) {
    const { child } = this.current;
    this.#api.put(clientPolicy(this.#edits));
    for (const end = performance.now() + AIM_MS; performance.now() < end; await nextTurn()) {
      if ((await this.#stageOfCommit()) !== stage) continue;
      child.kill('SIGSTOP');
      await until('it has stopped', () => isStopped(child.pid));
      if ((await this.#stageOfCommit()) === stage) return true;
      child.kill('SIGCONT');
    }
    return false;
  }

  /** The stage is inferred from the rule sets that nothing uses, since ids only increase. */
  async #stageOfCommit() {
    const { endpoints, ruleSets, epoch } = this.maps;
    const [rows, ids] = await Promise.all([endpoints.entries(), ruleSets.keys()]);
    const now = epoch.get(0);
    const used = rows.flatMap(([, row]) => [inForce(row.ingress, now), inForce(row.egress, now)]);
    used.push(inForce(nodeRuleSet(this.maps), now));
    const newest = Math.max(...ids.filter((id) => used.includes(id)));
    const unused = ids.filter((id) => !used.includes(id));
    if (unused.length === 0) return 'running';
    return unused.some((id) => id > newest) ? 'half-written' : 'unswept';
  }
}
