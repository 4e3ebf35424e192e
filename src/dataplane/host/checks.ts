/** Checks that the host can run the dataplane. It probes features, since kernels get backports. */
import { existsSync, readFileSync, statfsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';

import { codeOf, messageOf, UserError } from '../../errors/problem.js';
import { addon, closeFd, OBJECT_PATH } from '../bpf/addon.js';
import { BPF_TCX_INGRESS } from '../bpf/hooks.js';
import { findCni } from './cni-detection.js';
import { readTopology } from './topology.js';

const CAP = { NET_ADMIN: 12n, SYS_ADMIN: 21n, PERFMON: 38n, BPF: 39n };
const BPF_FS_MAGIC = 0xcafe4a11;
const BPF_PROG_TYPE_SCHED_CLS = 3;
const BPF_PROG_TYPE_NETFILTER = 32;
const BPF_NETFILTER = 45;
const NO_SUCH_INTERFACE = 2 ** 31 - 1;

const NEEDS_PRIVILEGES =
  'not permitted to use BPF: run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN';

export interface HostCheck {
  readonly name: string;
  /** The checks that must pass before this one is meaningful. */
  readonly needs?: readonly string[];
  /** Returns what it found, or throws a one-line error that says what to do. */
  readonly run: () => Promise<string> | string;
}

export class UnsupportedCni extends UserError {
  readonly isPrimary: boolean;

  constructor(refusal: string, isPrimary: boolean) {
    super(refusal);
    this.isPrimary = isPrimary;
  }
}

export function hostChecks(pinDir: string, confDir?: string): HostCheck[] {
  return [
    { name: 'privileges', run: checkPrivileges },
    { name: 'build', run: checkBuild },
    { name: 'bpffs', needs: ['privileges'], run: () => checkBpffs(pinDir) },
    { name: 'tcx', needs: ['privileges', 'build'], run: checkTcx },
    { name: 'netfilter', needs: ['privileges', 'build'], run: checkNetfilter },
    { name: 'cni', needs: ['privileges', 'build'], run: () => checkCni(pinDir, confDir) },
  ];
}

export function checkPrivileges(): string {
  if (process.platform !== 'linux') throw new UserError('this command needs Linux');
  const [, mask = '0'] = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? [];
  const has = (capability: bigint): boolean => ((BigInt(`0x${mask}`) >> capability) & 1n) === 1n;
  const mayLoad = has(CAP.SYS_ADMIN) || (has(CAP.BPF) && has(CAP.PERFMON));
  if (!mayLoad || !has(CAP.NET_ADMIN)) throw new UserError(NEEDS_PRIVILEGES);
  return 'may load and attach programs';
}

function checkBuild(): string {
  addon();
  if (!existsSync(OBJECT_PATH)) throw new UserError(`${OBJECT_PATH} is missing: run "make build"`);
  return 'the addon and the BPF object are present';
}

/** If the path does not exist, the nearest folder above it decides. */
export function isInBpffs(path: string): boolean {
  let folder = resolve(path);
  while (!existsSync(folder)) folder = dirname(folder);
  return statfsSync(folder).type >>> 0 === BPF_FS_MAGIC;
}

export function checkBpffs(pinDir: string): string {
  if (isInBpffs(pinDir)) return `${pinDir} can hold pins`;
  throw new UserError(
    `${pinDir} is not in a BPF file system: run "mount -t bpf bpf /sys/fs/bpf", or change --pin-dir`,
  );
}

async function checkCni(pinDir: string, confDir: string | undefined): Promise<string> {
  const { refusal, isCalico, isPrimary } = await findCni(await readTopology(), { pinDir, confDir });
  if (refusal !== undefined) throw new UnsupportedCni(refusal, isPrimary);
  return isCalico
    ? 'Calico or Canal, so uplinks are hooked with tc by default'
    : 'neither Cilium nor Open vSwitch wires the pods';
}

function probeError(kind: string, error: unknown): UserError {
  const missing = `this kernel has no ${kind} links (${messageOf(error)}): use Linux 6.6 or later`;
  return new UserError(codeOf(error) === 'EPERM' ? NEEDS_PRIVILEGES : missing);
}

async function checkNetfilter(): Promise<string> {
  if (!existsSync('/sys/kernel/btf/vmlinux')) {
    throw new UserError(
      '/sys/kernel/btf/vmlinux is missing: mount /sys, or use a kernel with CONFIG_DEBUG_INFO_BTF',
    );
  }
  try {
    await closeFd(await addon().loadProbe(BPF_PROG_TYPE_NETFILTER, BPF_NETFILTER));
  } catch (error) {
    throw probeError('netfilter', error);
  }
  return 'the kernel has netfilter links and BTF';
}

/** Attaches to an interface that does not exist: a kernel with tcx fails with ENODEV. */
async function checkTcx(): Promise<string> {
  let program: number | undefined;
  try {
    program = await addon().loadProbe(BPF_PROG_TYPE_SCHED_CLS, 0);
    await closeFd(await addon().linkCreate(program, NO_SUCH_INTERFACE, BPF_TCX_INGRESS, 0));
  } catch (error) {
    if (codeOf(error) !== 'ENODEV') throw probeError('tcx', error);
  } finally {
    if (program !== undefined) await closeFd(program);
  }
  return 'the kernel has tcx links';
}
