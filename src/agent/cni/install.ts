/** Keeps the CNI plugin installed on the node, and takes it out again. */
import { watch } from 'node:fs';
import { lstat, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { uptime } from 'node:os';
import { basename, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

import { WorkQueue } from '../../daemon/work-queue.js';
import {
  isOurs,
  PLUGIN,
  pluginsOf,
  replace,
  unlessMissing,
} from '../../dataplane/host/cni-files.js';
import { messageOf, type Problem } from '../../errors/problem.js';
import { packagePath } from '../../package.js';
import { isRecord } from '../../source/object.js';
import {
  type Chain,
  findPrimary,
  leaveChains,
  planChain,
  syncWrappers,
  writeChain,
} from './chain.js';
import { dropIns, removeDropIns, writeDropIn } from './drop-in.js';

const BUILT = packagePath(`build/${PLUGIN}`);
const POLL_MS = 1000;
/** An empty file beside the binary. Its time is when an agent last began to enforce on this node. */
const MARKER = `.${PLUGIN}.loaded`;

export interface CniOptions {
  readonly confDir: string;
  readonly binDir: string;
  /** Written into the chain, so the runtime must see it at the same path. */
  readonly socket: string;
  /** If not, what an earlier agent installed is removed. */
  readonly isWanted: boolean;
}

/** A time for which the node's configuration lacked the plugin, having had it before. It has just ended. */
export interface Gap {
  readonly file: string;
  readonly since: Date;
  /** No agent was there to end it at once. */
  readonly wasUnattended: boolean;
}

/** A link counts: k3s's lead to paths of the node, which the agent's container does not have. */
async function exists(file: string): Promise<boolean> {
  return (await lstat(file).catch(unlessMissing)) !== undefined;
}

export class CniInstaller {
  problem: Problem | undefined;
  readonly #options: CniOptions;
  readonly #onGap: (gap: Gap) => void;
  readonly #stop = new AbortController();
  readonly #queue = new WorkQueue();
  #hasBinary = false;
  /** No agent has enforced on this node since bitfence was installed. */
  #isFirst = false;
  /** The last agent ran before this boot, which on some systems empties the configuration's folder. */
  #isAfterBoot = false;
  #isSuspended = false;
  #loop: Promise<void> | undefined;
  #onChange: (() => void) | undefined;

  constructor(options: CniOptions, onGap: (gap: Gap) => void) {
    this.#options = options;
    this.#onGap = onGap;
  }

  /**
   * Resolves after the first attempt. The primary CNI writes its file anew whenever it restarts, so
   * the attempts go on until `stop`.
   */
  async start(): Promise<void> {
    const { confDir, binDir, isWanted } = this.#options;
    if (!isWanted) return removeCni(this.#options);
    const earlier = await stat(join(binDir, MARKER)).catch(() => undefined);
    this.#isFirst = !earlier;
    this.#isAfterBoot = earlier !== undefined && earlier.mtimeMs < Date.now() - 1000 * uptime();
    const { signal } = this.#stop;
    const queue = this.#queue;
    const wake = (): void => {
      queue.post();
    };
    try {
      watch(confDir, { signal }, wake).on('error', wake);
    } catch {
      // The folder is yet to be made: polling finds it.
    }
    signal.addEventListener('abort', wake);
    await this.#check(true);
    this.#loop = (async (): Promise<void> => {
      const timer = setInterval(wake, POLL_MS);
      for (await queue.take(); !signal.aborted; await queue.take()) await this.#check(false);
      clearInterval(timer);
    })();
    wake();
  }

  /** Calls back whenever the problem changes, until the signal. */
  subscribe(signal: AbortSignal, onChange: () => void): void {
    this.#onChange = (): void => {
      if (!signal.aborted) onChange();
    };
  }

  /** Keeps the plugin out of the chain of an unsupported CNI, where it could only keep pods from starting. */
  suspend(isSuspended: boolean): void {
    if (isSuspended !== this.#isSuspended) this.#queue.post();
    this.#isSuspended = isSuspended;
  }

  /** For an agent that has begun to enforce. From now on, an agent's failure leaves the plugin in. */
  async commit(): Promise<void> {
    const { binDir, isWanted } = this.#options;
    this.#isFirst = false;
    // A folder that cannot be written is reported when the binary is installed.
    if (isWanted) await writeFile(join(binDir, MARKER), '').catch(() => undefined);
  }

  /** Resolves once the attempt that is under way has ended, so that no file is left half-written. */
  async stop(): Promise<void> {
    this.#stop.abort();
    await this.#loop;
  }

  /** For an agent that cannot run. A node that has never had one must go on starting pods. */
  async withdraw(): Promise<void> {
    if (!this.#isFirst) return;
    await this.stop();
    await removeCni(this.#options);
  }

  async #check(wasUnattended: boolean): Promise<void> {
    const before = this.problem;
    this.problem = await this.#install(wasUnattended);
    if (!isDeepStrictEqual(before, this.problem)) this.#onChange?.();
  }

  async #install(wasUnattended: boolean): Promise<Problem | undefined> {
    const { confDir, binDir, socket } = this.#options;
    const entry = { type: PLUGIN, socket };
    let file = confDir;
    try {
      if (this.#isSuspended) {
        await leave(confDir);
        throw new Error("the node's CNI is not supported");
      }
      await syncWrappers(confDir, entry);
      const primary = await findPrimary(confDir);
      if (!primary) throw new Error('there is no network configuration yet');
      file = primary;
      const chain = await planChain(primary, entry);
      file = binDir;
      await this.#installBinary(chain);

      file = chain.file;
      // Unlike the binary, a drop-in goes with an uninstall.
      const isGap =
        chain.change === 'join' && (this.#isAfterBoot || (await dropIns(confDir)).length > 0);
      const since = isGap && (await stat(primary)).mtime;
      await writeChain(chain);
      if (since) this.#onGap({ file: primary, since, wasUnattended });
      await writeDropIn(confDir, chain.wanted.name, entry);
      return undefined;
    } catch (error) {
      return { file, message: `the CNI plugin is not installed: ${messageOf(error)}` };
    }
  }

  async #installBinary({ source, wanted }: Chain): Promise<void> {
    const { binDir } = this.#options;
    const others = pluginsOf(wanted).filter((plugin) => !isOurs(plugin));
    const found = others.filter(isRecord).map(({ type }) => exists(join(binDir, String(type))));
    // A chain that names a binary which the runtime cannot find starts no pod at all.
    if (!(await Promise.all(found)).includes(true)) {
      throw new Error(`none of the plugins of ${basename(source)} is in this folder`);
    }
    const binary = join(binDir, PLUGIN);
    if (this.#hasBinary && (await exists(binary))) return;
    await replace(binary, await readFile(BUILT), 0o755);
    this.#hasBinary = true;
  }
}

/** The binary stays: some runtimes delete a pod by the chain that it was made with. */
export async function removeCni(folders: Pick<CniOptions, 'confDir' | 'binDir'>): Promise<void> {
  const { confDir, binDir } = folders;
  await rm(join(binDir, MARKER), { force: true });
  await leave(confDir);
}

async function leave(confDir: string): Promise<void> {
  await removeDropIns(confDir);
  await leaveChains(confDir);
}
