// Makes container images from local files, in the form of "docker save".
import { createHash } from 'node:crypto';
import {
  createReadStream,
  mkdirSync,
  mkdtempSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';

import { attempt, inProject, run } from './programs.js';

const ARCHITECTURES = { x64: 'amd64', arm64: 'arm64' };

/** The shared libraries that a program loads, as `files` for `writeImage`. None if it is static. */
export async function librariesOf(program) {
  const { stdout } = await attempt(['ldd', program]);
  const paths = [...stdout.matchAll(/\s(\/.*) \(0x/g)].map(([, path]) => resolve(path));
  return Object.fromEntries(paths.map((path) => [path, path]));
}

async function fill(root, files, links) {
  const place = (path) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    return join(root, path);
  };
  for (const [path, source] of Object.entries(files))
    await run(['cp', '-RT', '--remove-destination', realpathSync(source), place(path)]);
  for (const [path, target] of Object.entries(links)) symlinkSync(target, place(path));
  mkdirSync(join(root, 'tmp'), { recursive: true });
  // Overrides the caller's umask, since not every container runs as root.
  await run(['chmod', '-R', 'a+rX', root]);
  await run(['chmod', '1777', join(root, 'tmp')]);
}

/**
 * Writes an image of one layer. `files` maps each path in it to a local file or folder, and `links`
 * to a symbolic link's target. Every image has BusyBox's commands in /bin.
 */
export async function writeImage(file, { names, files = {}, links = {}, entrypoint, command }) {
  const busybox = inProject('build/tools/busybox');
  const applets = (await run([busybox, '--list'])).trim().split('\n');
  const commands = applets
    .map((name) => `/bin/${name}`)
    .filter((path) => path !== '/bin/busybox' && !(path in files))
    .map((path) => [path, 'busybox']);

  mkdirSync(dirname(file), { recursive: true });
  const work = mkdtempSync(`${file}.`);
  try {
    await fill(
      join(work, 'root'),
      { '/bin/busybox': busybox, ...files },
      { ...Object.fromEntries(commands), '/usr/bin/env': '/bin/busybox', ...links },
    );
    const layer = join(work, 'layer.tar');
    await run(['tar', '-cf', layer, '--owner=0', '--group=0', '-C', join(work, 'root'), '.']);
    const hash = createHash('sha256');
    await pipeline(createReadStream(layer), hash);

    const config = {
      os: 'linux',
      architecture: ARCHITECTURES[process.arch],
      config: { Env: ['PATH=/usr/local/bin:/usr/bin:/bin'], Entrypoint: entrypoint, Cmd: command },
      rootfs: { type: 'layers', diff_ids: [`sha256:${hash.digest('hex')}`] },
    };
    const manifest = [{ Config: 'config.json', RepoTags: names, Layers: ['layer.tar'] }];
    writeFileSync(join(work, 'config.json'), JSON.stringify(config));
    writeFileSync(join(work, 'manifest.json'), JSON.stringify(manifest));
    const archive = join(work, 'image.tar');
    await run(['tar', '-cf', archive, '-C', work, 'manifest.json', 'config.json', 'layer.tar']);
    renameSync(archive, file);
  } finally {
    rmSync(work, { recursive: true });
  }
}
