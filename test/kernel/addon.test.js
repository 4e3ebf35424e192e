// Each function of the addon, at the edges of its buffers. `make test-asan` runs this too.
import { closeSync, mkdtempSync, openSync, readdirSync } from 'node:fs';

import { addon, OBJECT_PATH } from '../../dist/dataplane/bpf/addon.js';
import { BPF_TCX_INGRESS } from '../../dist/dataplane/bpf/hooks.js';
import { dump } from '../../dist/dataplane/host/netlink.js';
import { traceRequest } from '../../dist/dataplane/layout.js';
import { PRIVATE_BPFFS } from '../../dist/demo/isolate.js';
import { ip } from '../../dist/demo/network.js';
import { frame, tcp } from '../support/frames.js';
import t from '../support/isolated-tap.js';

const [SCHED_CLS, XDP_ABORTED, XDP_DROP, XDP_PASS] = [3, 0, 1, 2];
const [NFPROTO_IPV4, NF_INET_LOCAL_IN] = [2, 1];
const [NETLINK_ROUTE, RTM_GETLINK, RTMGRP_LINK] = [0, 18, 1];
const IFINDEX = 77;
const EINVAL = { code: 'EINVAL' };
const NONE = Buffer.alloc(0);

const native = addon();
const { maps, programs } = await native.loadObject(OBJECT_PATH, {}, { conntrack: 100_000 });
const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const addVeth = (name, index) =>
  ip(undefined, `link add name ${name} index ${index} type veth peer name ${name}-peer`);

await t.test('a file that is not a BPF object is refused', async (t) => {
  await t.rejects(native.loadObject('/run/absent', {}, {}), { code: 'ENOENT' });
  t.throws(() => native.readBtf('/run/absent'), { syscall: 'reading BTF' });
  const { members } = native.readBtf(OBJECT_PATH).find(({ name }) => name === 'counter');
  t.match(members, [
    { name: 'packets', offset: 0 },
    { name: 'bytes', offset: 8 },
  ]);
});

await t.test(
  'an array returns what was written, and refuses a buffer of another size',
  async (t) => {
    const map = await native.createArray('n'.repeat(100), 3, 2, 0);
    t.same(native.mapInfo(map), { keySize: 4, valueSize: 3, valueStride: 3, maxEntries: 2 });
    await native.mapUpdate(map, words(0, 1), Buffer.from('abcdef'), 0);
    t.same(native.mapLookup(map, words(1)), Buffer.from('def'));
    t.equal(native.mapLookup(map, words(2)), undefined);
    t.same([await native.mapHas(map, words(1)), await native.mapHas(map, words(2))], [true, false]);
    await t.rejects(native.mapHas(map, Buffer.alloc(3)), EINVAL);
    t.same(await native.mapDump(map), { keys: words(0, 1), values: Buffer.from('abcdef') });
    for (const size of [0, 3, 5, 8])
      t.throws(() => native.mapLookup(map, Buffer.alloc(size)), EINVAL);
    for (const size of [0, 2, 4])
      await t.rejects(native.mapUpdate(map, words(0), Buffer.alloc(size), 0), EINVAL);
    await t.rejects(native.mapDelete(map, Buffer.alloc(5)), EINVAL);
    for (const key of [undefined, 'text', {}, [0, 0, 0, 0]])
      t.throws(() => native.mapLookup(map, key), Error);
    t.throws(() => native.mapInfo(-1), { syscall: 'BPF_OBJ_GET_INFO_BY_FD' });
  },
);

await t.test('a per-CPU value has room for every CPU', async (t) => {
  const { valueStride, maxEntries } = native.mapInfo(maps.counters);
  t.equal(native.mapLookup(maps.counters, words(0)).length, valueStride);
  t.equal((await native.mapDump(maps.counters)).values.length, valueStride * maxEntries);
});

await t.test(
  'rows are read over several batches, and a batch delete skips missing rows',
  async (t) => {
    const [map, rows] = [maps.conntrack, 50_000];
    const { keySize, valueSize } = native.mapInfo(map);
    const keys = Buffer.alloc(rows * keySize);
    for (let row = 0; row < rows; row++) keys.writeUInt32LE(row, row * keySize);
    await native.mapUpdate(map, keys, Buffer.alloc(rows * valueSize, 7), 0);
    const { values } = await native.mapDump(map);
    t.ok(values.length > 2 ** 20 && values.equals(Buffer.alloc(rows * valueSize, 7)));
    await native.mapDelete(map, keys.subarray(0, keySize));
    await native.mapDelete(map, keys.subarray(-keySize));
    t.equal(await native.mapCount(map), rows - 2);
    await native.mapDelete(map, keys);
    t.equal(await native.mapCount(map), 0);
  },
);

await t.test('a pin opens as what was pinned, and a lock has one owner', async (t) => {
  await native.pin(maps.counters, `${PRIVATE_BPFFS}/pin`);
  t.same(native.mapInfo(native.openPin(`${PRIVATE_BPFFS}/pin`)), native.mapInfo(maps.counters));
  t.throws(() => native.openPin('x'.repeat(5000)), { code: 'ENAMETOOLONG' });
  const [first, second] = [openSync(PRIVATE_BPFFS), openSync(PRIVATE_BPFFS)];
  t.same([native.tryLock(first, true), native.tryLock(second, false)], [true, false]);
  t.ok(native.hasReader(first));
});

await t.test('programs run on frames of any size that the kernel accepts', async (t) => {
  const packet = frame('192.0.2.1', '192.0.2.2', tcp(1, 80));
  const frames = [14, 54, 9000].map((size) => Buffer.concat([packet], size));
  const { results } = await native.testRun(programs.pod_egress_xdp, frames, Buffer.alloc(24));
  t.same(results, [XDP_DROP, XDP_DROP, XDP_DROP]);
  await t.rejects(native.testRun(programs.pod_egress_xdp, [NONE], NONE), EINVAL);
  const ask = (size) => native.exchange(programs.trace_flow, Buffer.alloc(size));
  const answer = ask(traceRequest.size);
  t.same([answer.result, answer.frame.length], [XDP_PASS, traceRequest.size]);
  t.equal(ask(traceRequest.size - 1).result, XDP_ABORTED);
  t.ok(native.verifiedInstructions(programs.trace_flow) > 0);
});

await t.test('only a ring buffer can be read as one', async (t) => {
  t.same(native.ringReader(native.createRing('ring', 2 ** 16))(), NONE);
  t.throws(() => native.createRing('ring', 3), EINVAL);
  t.throws(() => native.ringReader(maps.counters), EINVAL);
});

await t.test('a BPF file system can be mounted on a folder that exists', async (t) => {
  await t.rejects(native.mountBpffs('/run/absent'), { code: 'ENOENT' });
  const folder = mkdtempSync('/run/bpffs-');
  await native.mountBpffs(folder);
  await native.pin(maps.counters, `${folder}/map`);
  t.same(readdirSync(folder).includes('map'), true);
});

await t.test('a link can replace its program, and detach from its interface', async (t) => {
  addVeth('linked', IFINDEX);
  const link = await native.linkCreate(programs.pod_egress_tc, IFINDEX, BPF_TCX_INGRESS, 0);
  await native.linkUpdate(link, await native.loadProbe(SCHED_CLS, 0));
  const pins = [`${PRIVATE_BPFFS}/link`, `${PRIVATE_BPFFS}/absent`];
  await native.pin(link, pins[0]);
  t.same(await native.pinnedInterfaces(pins), [IFINDEX, 0]);
  await t.rejects(native.pinnedInterfaces(['x'.repeat(5000)]), { code: 'ENAMETOOLONG' });
  t.same(await native.linkInterfaces([link, -1]), [IFINDEX, 0]);
  await native.linkDetach(link);
  t.same(await native.linkInterfaces([link]), [0]);
  t.same(await native.pinnedInterfaces(pins), [0, 0]);
  const hook = () =>
    native.linkNetfilter(programs.service_netfilter, NFPROTO_IPV4, NF_INET_LOCAL_IN, 7);
  const taken = await hook();
  await t.rejects(hook(), { code: 'EBUSY' });
  t.equal(await native.netfilterPriority(taken), 7);
  closeSync(taken);
});

await t.test(
  'netlink reports a new link, and a watch may be stopped from its callback',
  async (t) => {
    const links = async () => (await dump(NETLINK_ROUTE, RTM_GETLINK, Buffer.alloc(16))).length;
    const before = await links();
    await new Promise((resolve) => {
      const stop = native.netlinkWatch(RTMGRP_LINK, () => resolve([stop(), stop()]));
      addVeth('watched', IFINDEX + 10);
    });
    t.equal(await links(), before + 2);
    await t.rejects(dump(NETLINK_ROUTE, RTM_GETLINK, Buffer.alloc(1)), EINVAL);
  },
);
