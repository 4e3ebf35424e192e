// What each shipped program costs this kernel's verifier. test/vm/guest.sh shows the comments.
import { readFileSync } from 'node:fs';
import { release } from 'node:os';

import { addon, OBJECT_PATH } from '../../dist/dataplane/bpf/addon.js';
import { BPF_FUNCTIONS } from '../support/bpf-functions.js';
import t from '../support/isolated-tap.js';

const KERNEL_LIMIT = 1_000_000;
/** The count varies with the compiler and the kernel, so most of the limit is kept free. */
const BUDGET = 400_000;
/** The kernel allows 512 bytes. The rest is kept free for new code and for other compilers. */
const STACK_BUDGET = 448;

const { programs } = await addon().loadObject(OBJECT_PATH, {}, {});

t.ok(Object.keys(programs).length > 0, 'the object has programs');
t.ok(
  BPF_FUNCTIONS.policy_evaluate.stack > BPF_FUNCTIONS.policy_apply_word.stack &&
    BPF_FUNCTIONS.pod_egress_tc.stack > BPF_FUNCTIONS.policy_evaluate.stack,
  'the stack depth includes calls',
);
for (const [name, fd] of Object.entries(programs)) {
  const { instructions, stack } = BPF_FUNCTIONS[name];
  const info = readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8');
  const processed = Number(/^verified_insns:\s*(\d+)/m.exec(info)[1]);
  t.comment(
    `verifier ${release()} ${name}: ${processed} of ${KERNEL_LIMIT} processed, ` +
      `${instructions} instructions, ${stack} bytes of stack`,
  );
  t.equal(addon().verifiedInstructions(fd), processed, `the addon reads the count of ${name}`);
  t.ok(processed > 0 && processed < BUDGET, `${name} leaves the verifier room to spare`);
  t.ok(stack <= STACK_BUDGET, `${name} uses at most ${STACK_BUDGET} bytes of stack on Linux 6.6`);
}
