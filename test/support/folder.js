// A folder of manifests, read as a daemon reads it.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { stringify } from 'yaml';

import { formatProblem } from '../../dist/errors/problem.js';
import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { ManifestReader } from '../../dist/source/manifests/reader.js';
import { policy, tcp } from './objects.js';

export const yaml = (...objects) => objects.map((object) => stringify(object)).join('---\n');
export const opening = (name, port) => policy(name, { ingress: [{ ports: [tcp(port)] }] });

/** `reread` says which port each policy opens, and how many problems there are. */
export function watched(t, files) {
  const folder = t.testdir(files);
  const [manifests, store] = [new ManifestReader([folder]), new ManifestStore()];
  const ports = () =>
    Object.fromEntries(
      [...store.cluster.all('NetworkPolicy')].map(({ name, rules }) => [
        name,
        rules.ingress[0]?.ports[0]?.first,
      ]),
    );
  const lines = (problems) =>
    problems.map((problem) => formatProblem(problem).replaceAll(`${folder}/`, ''));
  return {
    folder,
    manifests,
    store,
    ports,
    problems: () => lines(store.problems),
    // These folders hold only policies.
    warnings: () => lines(store.warnings).filter((line) => !/no Namespace or Pod/.test(line)),
    write: (name, content) => writeFileSync(join(folder, name), content),
    async reread() {
      store.apply(await manifests.read());
      return [ports(), store.problems.length];
    },
    /** Watches the folder until the condition holds after a change. */
    async until(condition) {
      for await (const changed of manifests.follow(AbortSignal.timeout(120_000))) {
        store.apply(changed);
        if (condition()) return;
      }
      throw new Error('the change never came');
    },
  };
}
