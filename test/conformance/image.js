// Builds the agnhost image, under the name that each suite asks for.
import { writeImage } from '../../scripts/cluster/image.js';
import { inProject } from '../../scripts/cluster/programs.js';
import { built } from './suites.js';

await writeImage(built('agnhost.tar'), {
  names: ['2.45', '2.63.0'].map((tag) => `registry.k8s.io/e2e-test-images/agnhost:${tag}`),
  files: { '/agnhost': built('agnhost'), '/bin/bash': inProject('test/conformance/bash') },
  entrypoint: ['/agnhost'],
  command: ['pause'],
});
