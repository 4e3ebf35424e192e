// Runs after run.sh's tests, in its copy of the tree. gcov's counts show which functions those
// tests reached under the sanitizers.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';

import t from 'tap';

const OBJECTS = 'build/Release/obj.target/bitfence/native';

t.ok(
  readFileSync('build/Release/bitfence.node', 'latin1').includes('__asan_report_store'),
  'it is instrumented',
);
for (const source of readdirSync('native').filter((name) => name.endsWith('.cc'))) {
  const json = execFileSync('gcov', ['--json-format', '--stdout', '-o', OBJECTS, source], {
    maxBuffer: 2 ** 28,
  });
  const { functions, lines } = JSON.parse(json).files.find(({ file }) => file.endsWith(source));
  const missed = functions.filter((each) => each.execution_count === 0);
  t.comment(`${source}: ${lines.filter(({ count }) => count > 0).length} of ${lines.length} lines`);
  t.same(
    // Job::OnError runs only when an allocation fails.
    missed.map((each) => each.demangled_name).filter((name) => !name.includes('Job::OnError')),
    [],
    `each of the ${functions.length} functions of ${source} ran`,
  );
}
