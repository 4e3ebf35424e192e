// The control plane or a node: a boot script that runs as PID 1 of its own namespaces.
import { spawn } from 'node:child_process';
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { createCgroups, removeCgroups } from './cgroups.js';
import { inProject, until } from './programs.js';

export const MAX_NODES = 9;

const PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

const procFile = (path) => {
  try {
    return readFileSync(`/proc/${path}`, 'utf8');
  } catch {
    return '';
  }
};

/** Distinguishes a process from a later one with the same PID, in this boot or another. */
function identityOf(pid) {
  const [state, ...fields] = procFile(`${pid}/stat`).split(') ').at(-1).split(' ');
  if (!state || state === 'Z') return undefined;
  return `${procFile('sys/kernel/random/boot_id').trim()} ${fields[18]}`;
}

export class Machine {
  constructor(state, name) {
    this.state = state;
    this.name = name;
  }

  /** A path in the machine's own folder. */
  path(...parts) {
    return join(this.state, this.name, ...parts);
  }

  /** What `powerOn` recorded, so that another process can find the machine. */
  get #record() {
    const file = this.path('machine.json');
    return existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {};
  }

  /** The `unshare` process, which is in the machine's network and mount namespaces. */
  get pid() {
    const { pid, identity } = this.#record;
    return identity && identityOf(pid) === identity ? pid : undefined;
  }

  /** The machine's PID 1, as seen from outside. */
  get #init() {
    const { pid } = this;
    return Number(procFile(`${pid}/task/${pid}/children`)) || undefined;
  }

  async powerOn(script, { env = {}, cgroups = [] } = {}) {
    mkdirSync(this.path('log'), { recursive: true });
    rmSync(this.path('booted'), { force: true });
    const record = (more) =>
      writeFileSync(this.path('machine.json'), JSON.stringify({ cgroups, ...more }));
    record();
    createCgroups(cgroups);

    const logFile = this.path('log/boot.log');
    const log = openSync(logFile, 'a');
    const namespaces = ['--net', '--mount', '--uts', '--ipc', '--pid'];
    const own = { NAME: this.name, STATE: this.state, TOOLS: inProject('build/tools') };
    const child = spawn('unshare', [...namespaces, '--fork', '--kill-child', script], {
      env: { PATH, MAX_NODES, CGROUPS: cgroups.join('\n'), ...own, ...env },
      stdio: ['ignore', log, log],
      detached: true,
    });
    closeSync(log);
    child.unref();
    record({ pid: child.pid, identity: identityOf(child.pid) });

    await until(`${this.name} has booted`, () => existsSync(this.path('booted')) || !this.pid, {
      everyMs: 100,
    });
    if (!this.pid) throw new Error(`${this.name} did not boot:\n${readFileSync(logFile, 'utf8')}`);
  }

  /** Kills every process at once. The machine's mounts, links and BPF pins go with them. */
  async powerOff() {
    // When PID 1 is killed, `unshare` exits only after all other processes in the namespace.
    const victim = this.#init ?? this.pid;
    if (victim) process.kill(victim, 'SIGKILL');
    await until(`${this.name} is off`, () => !this.pid, { everyMs: 100 });
    await removeCgroups(this.#record.cgroups ?? []);
  }

  /** The command line that runs `argv` as root on the machine. */
  command(...argv) {
    const init = this.#init;
    if (!init) throw new Error(`${this.name} is off`);
    const namespaces = ['--net', '--mount', '--uts', '--ipc', '--pid'];
    return [
      'nsenter',
      `--target=${init}`,
      ...namespaces,
      'env',
      '-i',
      `PATH=/run/tools:${PATH}`,
    ].concat(argv);
  }
}
