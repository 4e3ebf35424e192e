// `bitfence monitor`, as a child process.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

import { BITFENCE } from '../../dist/demo/agent-process.js';
import { until } from './agent.js';

/** The command as the DaemonSet's container runs it. */
export const CONFINED = [
  'setpriv',
  '--no-new-privs',
  '--bounding-set=-all,+bpf,+perfmon,+net_admin,+dac_override',
  '--inh-caps=-all',
  process.execPath,
  BITFENCE,
];

export class Monitor {
  lines = [];
  messages = [];

  /** Returns once the monitor is listening. */
  static async start(t, pinDir, ...flags) {
    const monitor = new Monitor();
    const [command, ...args] = [...CONFINED, 'monitor', '--pin-dir', pinDir, ...flags];
    const child = (monitor.child = spawn(command, args));
    t.teardown(() => child.kill('SIGKILL'));
    monitor.status = once(child, 'close').then(([status]) => status);
    createInterface({ input: child.stdout }).on('line', (line) => monitor.lines.push(line));
    createInterface({ input: child.stderr }).on('line', (line) => monitor.messages.push(line));
    await until('the monitor listens', () => {
      if (child.exitCode !== null) throw new Error(monitor.messages.join('\n'));
      return monitor.messages.some((line) => line.includes('watching'));
    });
    return monitor;
  }

  get events() {
    return this.lines.map((line) => JSON.parse(line));
  }

  /** The monitor prints the events that it has received before it exits. */
  stop(signal = 'SIGINT') {
    this.child.kill(signal);
    return this.status;
  }
}
