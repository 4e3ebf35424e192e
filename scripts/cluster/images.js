// Builds one of the local cluster's images. usage: images.js build/images/NAME.tar
import { readFileSync, realpathSync } from 'node:fs';
import { basename } from 'node:path';

import { librariesOf, writeImage } from './image.js';
import { inProject } from './programs.js';

const { version } = JSON.parse(readFileSync(inProject('package.json'), 'utf8'));

/** Mirrors the Dockerfile, with this machine's Node.js and its libraries as the base. */
async function bitfence(tag, more = {}) {
  const node = realpathSync(process.execPath);
  const stage = inProject('build/stage');
  const libraries = Object.entries({
    ...(await librariesOf(node)),
    ...(await librariesOf(`${stage}/build/Release/bitfence.node`)),
  }).filter(([path]) => !path.startsWith(stage));
  return {
    names: [`localhost/bitfence:${tag}`],
    files: { ...Object.fromEntries(libraries), [node]: node, '/opt/bitfence': stage, ...more },
    links: {
      '/usr/local/bin/bitfence': '/opt/bitfence/bin/bitfence.js',
      ...(node !== '/usr/local/bin/node' && { '/usr/local/bin/node': node }),
    },
    entrypoint: ['bitfence'],
    command: ['--help'],
  };
}

const IMAGES = {
  // Also serves as the sandbox (pause) image.
  busybox: () => ({ names: ['localhost/busybox:local'], command: ['sleep', 'inf'] }),
  coredns: async () => {
    const program = inProject('build/tools/coredns');
    return {
      names: ['localhost/coredns:local'],
      files: { ...(await librariesOf(program)), '/coredns': program },
      entrypoint: ['/coredns'],
    };
  },
  bitfence: () => bitfence(version),
  // For the upgrade test: the same maps, with different BPF instructions.
  'bitfence-next': () =>
    bitfence('next', { '/opt/bitfence/build/bitfence.bpf.o': inProject('build/changed.bpf.o') }),
};

const file = process.argv[2];
await writeImage(file, await IMAGES[basename(file, '.tar')]());
