/** Keeps the CNI plugin installed on the node, and uninstalls it. */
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
/** An empty file beside the binary. Its mtime is when an agent last began to enforce here. */
const MARKER = `.${PLUGIN}.loaded`;

export interface CniOptions {
  readonly confDir: string;
  readonly binDir: string;
  /** The path is written into the chain, so the runtime must see the socket at the same path. */
  readonly socket: string;
  /** If false, the plugin that an earlier agent installed is removed. */
  readonly isWanted: boolean;
}

/** A period, just ended, in which the plugin was missing from a chain that had it before. */
export interface Gap {
  readonly file: string;
  readonly since: Date;
  /** No agent was running to restore the plugin at once. */
  readonly wasUnattended: boolean;
}

/** A dangling symlink counts: k3s's point to host paths that the agent's container lacks. */
async function exists(file: string): Promise<boolean> {
  return (await lstat(file).catch(unlessMissing)) !== undefined;
}

export class CniInstaller {
  problem: Problem | undefined;
  /** Called whenever `problem` changes. */
  onChange: (() => void) | undefined;
  readonly #options: CniOptions;
  readonly #onGap: (gap: Gap) => void;
  readonly #stop = new AbortController();
  readonly #queue = new WorkQueue();
  #hasBinary = false;
  /** No agent has enforced on this node since bitfence was installed. */
  #isFirst = false;
  /** The last agent ran before this boot. Some systems empty the configuration folder at boot. */
  #isAfterBoot = false;
  #isSuspended = false;
  #loop: Promise<void> | undefined;

  constructor(options: CniOptions, onGap: (gap: Gap) => void) {
    this.#options = options;
    this.#onGap = onGap;
  }

  /**
   * Resolves after the first attempt to install. The primary CNI rewrites its file whenever it
   * restarts, so the attempts continue until `stop`.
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
      // The folder does not exist yet. Polling will find it.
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

  /** Keeps the plugin out of an unsupported CNI's chain, where it could only block new pods. */
  suspend(isSuspended: boolean): void {
    if (isSuspended !== this.#isSuspended) this.#queue.post();
    this.#isSuspended = isSuspended;
  }

  /** Call once the agent enforces. After that, the plugin stays installed if an agent fails. */
  async commit(): Promise<void> {
    const { binDir, isWanted } = this.#options;
    this.#isFirst = false;
    // A folder that cannot be written is reported when the binary is installed.
    if (isWanted) await writeFile(join(binDir, MARKER), '').catch(() => undefined);
  }

  /** Waits for the current attempt to end, so that no file is left half-written. */
  async stop(): Promise<void> {
    this.#stop.abort();
    await this.#loop;
  }

  /** Call if the agent fails. A node on which none has ever enforced must keep starting pods. */
  async withdraw(): Promise<void> {
    if (!this.#isFirst) return;
    await this.stop();
    await removeCni(this.#options);
  }

  async #check(wasUnattended: boolean): Promise<void> {
    const before = this.problem;
    this.problem = await this.#install(wasUnattended);
    if (!isDeepStrictEqual(before, this.problem)) this.onChange?.();
  }

  async #install(wasUnattended: boolean): Promise<Problem | undefined> {
    const { confDir, binDir, socket } = this.#options;
    const entry = { type: PLUGIN, socket };
    let file = confDir;
    try {
      if (this.#isSuspended) {
        await removeEntries(confDir);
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
      // An uninstall removes the drop-ins, so one that exists shows that the plugin was installed.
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
    // If the runtime cannot find a binary of the chain, no pod starts. So verify the folder.
    if (!(await Promise.all(found)).includes(true)) {
      throw new Error(`none of the plugins of ${basename(source)} is in this folder`);
    }
    const binary = join(binDir, PLUGIN);
    if (this.#hasBinary && (await exists(binary))) return;
    await replace(binary, await readFile(BUILT), 0o755);
    this.#hasBinary = true;
  }
}

/** The binary stays, because some runtimes delete a pod with the chain that created it. */
export async function removeCni(folders: Pick<CniOptions, 'confDir' | 'binDir'>): Promise<void> {
  const { confDir, binDir } = folders;
  await rm(join(binDir, MARKER), { force: true });
  await removeEntries(confDir);
}

async function removeEntries(confDir: string): Promise<void> {
  await removeDropIns(confDir);
  await leaveChains(confDir);
}
