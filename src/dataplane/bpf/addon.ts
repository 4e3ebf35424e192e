import { close } from 'node:fs';
import { createRequire } from 'node:module';
import { promisify } from 'node:util';

import { UserError } from '../../errors/problem.js';
import { packagePath } from '../../package.js';
import { describeLoadFailure } from './addon-failure.js';

export const OBJECT_PATH = packagePath('build/bitfence.bpf.o');

/** A file descriptor, which the caller closes. */
export type Fd = number;

/** Asynchronous, because the last close of a link waits for the RTNL lock and a grace period. */
export const closeFd: (fd: Fd) => Promise<void> = promisify(close);

export async function withFd(fd: Fd, use: (fd: Fd) => Promise<unknown>): Promise<void> {
  try {
    await use(fd);
  } finally {
    await closeFd(fd);
  }
}

export interface MapInfo {
  readonly keySize: number;
  readonly valueSize: number;
  /** The bytes that one key's value takes in a batch: for a per-CPU map, those of all CPUs. */
  readonly valueStride: number;
  readonly maxEntries: number;
}

export interface BtfType {
  readonly name: string;
  readonly kind: number;
  readonly size: number;
  /** What a pointer, typedef, variable or array refers to. */
  readonly type: number;
  readonly length: number;
  readonly members: readonly { name: string; type?: number; offset?: number; value?: number }[];
}

/**
 * The functions of native/. Those that return promises run off the event loop; the agent calls no
 * synchronous one that can block in the kernel. Errors have `errno` and `code`. If the verifier
 * rejects a program, the error also has the end of its `log`.
 */
export interface Addon {
  /** Returns every program, and the maps that were not `reused`. */
  loadObject(
    path: string,
    reused: Record<string, Fd>,
    maxEntries: Record<string, number>,
  ): Promise<{ maps: Record<string, Fd>; programs: Record<string, Fd> }>;
  /** A program of the given type that does nothing. */
  loadProbe(type: number, attachType: number): Promise<Fd>;
  verifiedInstructions(program: Fd): number;
  /** Runs each frame once, and sums the time that the kernel measured. */
  testRun(
    program: Fd,
    frames: readonly Buffer[],
    context: Buffer,
  ): Promise<{ results: number[]; nanoseconds: number }>;
  /** Runs one frame, and returns it as the program left it. */
  exchange(program: Fd, frame: Buffer): { result: number; frame: Buffer };
  /** Indexed by type id. */
  readBtf(path: string): BtfType[];

  /** Needs CAP_SYS_ADMIN. */
  mountBpffs(path: string): Promise<void>;
  pin(object: Fd, path: string): Promise<void>;
  openPin(path: string): Fd;
  tryLock(file: Fd, exclusive: boolean): boolean;
  /** False for a pipe, socket or terminal whose other end has closed. */
  hasReader(output: Fd): boolean;

  createArray(name: string, valueSize: number, entries: number, flags: number): Promise<Fd>;
  mapInfo(map: Fd): MapInfo;
  mapLookup(map: Fd, key: Buffer): Buffer | undefined;
  mapHas(map: Fd, key: Buffer): Promise<boolean>;
  mapUpdate(map: Fd, keys: Uint8Array, values: Uint8Array, flags: number): Promise<void>;
  /** Ignores keys that do not exist. */
  mapDelete(map: Fd, keys: Buffer): Promise<void>;
  mapDump(map: Fd): Promise<{ keys: Buffer; values: Buffer }>;
  mapCount(map: Fd): Promise<number>;

  createRing(name: string, bytes: number): Fd;
  /** Returns a non-blocking function that consumes the ring's records and concatenates them. */
  ringReader(ring: Fd): () => Buffer;

  linkCreate(program: Fd, ifindex: number, attachType: number, flags: number): Promise<Fd>;
  linkNetfilter(program: Fd, family: number, hook: number, priority: number): Promise<Fd>;
  netfilterPriority(link: Fd): Promise<number>;
  linkUpdate(link: Fd, program: Fd): Promise<void>;
  linkDetach(link: Fd): Promise<void>;
  /** Each link's ifindex, or 0 if it is detached or its interface is gone. Takes the RTNL lock. */
  linkInterfaces(links: readonly Fd[]): Promise<number[]>;
  /** The same by pins. A missing pin gives 0. */
  pinnedInterfaces(pins: readonly string[]): Promise<number[]>;

  /** Sends one request and returns every message of the answer. */
  netlinkDump(protocol: number, request: Buffer): Promise<Buffer>;
  /** Calls back on any message in the rtnetlink groups. Returns a function that unsubscribes. */
  netlinkWatch(groups: number, onChange: () => void): () => void;
}

const ADDON_PATH = packagePath('build/Release/bitfence.node');

let loaded: Addon | undefined;

/** Loaded at first use, so that commands which need no kernel run without it. */
export function addon(): Addon {
  try {
    loaded ??= createRequire(import.meta.url)(ADDON_PATH) as Addon;
    return loaded;
  } catch (cause) {
    throw new UserError(describeLoadFailure(ADDON_PATH, cause), { cause });
  }
}
