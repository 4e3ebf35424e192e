// A node's cgroup: one under v2, and one in each hierarchy under v1.
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmdirSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';

import { until } from './programs.js';

const ROOT = '/sys/fs/cgroup';
const KUBELET_NEEDS = ['cpu', 'cpuset', 'memory', 'pids'];

export const cgroupVersion = () => (existsSync(`${ROOT}/cgroup.controllers`) ? 2 : 1);

const read = (path) => readFileSync(path, 'utf8').trim();

/**
 * The paths of cgroup `name`. In v1 it is below the caller's cgroup, whose limits then apply. In v2
 * it is at the root, because a cgroup that holds processes cannot delegate controllers.
 */
export function cgroupsNamed(name) {
  if (cgroupVersion() === 2) return [join(ROOT, name)];
  return read('/proc/self/cgroup')
    .split('\n')
    .map((line) => /^\d+:(?:name=)?([^:]*):(.*)$/.exec(line))
    .filter(([, hierarchy]) => hierarchy && existsSync(join(ROOT, hierarchy)))
    .map(([, hierarchy, own]) => join(ROOT, hierarchy, own, name));
}

export function createCgroups(paths) {
  for (const path of paths) {
    mkdirSync(path);
    // A new v1 cpuset has no CPUs, so no process can join it.
    if (cgroupVersion() === 1 && existsSync(join(path, 'cpuset.cpus')))
      for (const file of ['cpuset.cpus', 'cpuset.mems'])
        writeFileSync(join(path, file), read(join(dirname(path), file)));
  }
}

function removeTree(path) {
  if (!existsSync(path)) return;
  for (const entry of readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) removeTree(join(path, entry.name));
  rmdirSync(path);
}

export function removeCgroups(paths) {
  return until('the cgroups are empty', () => {
    paths.forEach(removeTree);
    return true;
  });
}

/** The v2 controllers that the kubelet needs, and that the root cgroup does not delegate yet. */
export function missingControllers() {
  if (cgroupVersion() === 1) return [];
  const enabled = read(`${ROOT}/cgroup.subtree_control`).split(' ');
  return KUBELET_NEEDS.filter((name) => !enabled.includes(name));
}

export function enableControllers(names) {
  for (const name of names) {
    try {
      writeFileSync(`${ROOT}/cgroup.subtree_control`, `+${name}`);
    } catch (error) {
      throw new Error(`The kubelet needs the ${name} controller in ${ROOT} (${error.code}).`, {
        cause: error,
      });
    }
  }
}

/** A controller that another cgroup has started to use stays enabled. */
export function disableControllers(names) {
  for (const name of names) {
    try {
      writeFileSync(`${ROOT}/cgroup.subtree_control`, `-${name}`);
    } catch (error) {
      if (error.code !== 'EBUSY') throw error;
    }
  }
}
