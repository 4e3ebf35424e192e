// The agent answers its probes from one thread, so that thread must never block in the kernel.
// strace records its system calls through a series of changes; only calls that are known not to
// block may appear.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';

import { Pins } from '../../dist/dataplane/pins/pins.js';
import { addPod, buildNode, ip } from '../../dist/demo/network.js';
import { Agent, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { addressesOf, geoBlocking, isolating, pod } from '../support/objects.js';

const [TRACE, CNI] = ['/run/trace', '/run/cni'];
const MAPS_OF_MAPS = ['12', '13'];
const CALLS = 'bpf,close,sendto,sendmsg,ioctl,fsync,fdatasync,/^(unlink|rename|mkdir|rmdir)';

buildNode();
addPod('web', addressesOf(2));
const objects = (block, ...more) => [
  pod('web', addressesOf(2)),
  ...geoBlocking({ block }),
  ...more,
];
const agent = await Agent.start(objects(['192.0.2.0/24']));
const hooks = () => agent.json('status').endpoints;

// A second agent, so that it has links to take over. It is traced from before it reads its
// manifests.
await agent.process.stop();
mkdirSync(CNI);
writeFileSync(`${CNI}/ptp`, '');
writeFileSync(
  `${CNI}/10-ptp.conflist`,
  JSON.stringify({ cniVersion: '1.0.0', name: 'pods', plugins: [{ type: 'ptp' }] }),
);
const launched = agent.launch([
  '--pod-hook=xdp',
  `--cni-conf-dir=${CNI}`,
  `--cni-bin-dir=${CNI}`,
  `--cni-socket=${CNI}/socket`,
]);
const { pid } = agent.process.child;
process.kill(pid, 'SIGSTOP');
// Without -f, strace follows only the main thread.
const strace = spawn('strace', ['-y', '-o', TRACE, '-e', `trace=${CALLS},listen`, '-p', pid]);
const traced = once(strace, 'close');
await once(strace.stderr, 'data');
process.kill(pid, 'SIGCONT');
await launched;

addPod('db', addressesOf(3));
await agent.applyGeo(
  objects(['198.51.100.0/24'], pod('db', addressesOf(3)), isolating('db', { ingress: [] })),
);
await until('the new pod is hooked', () => hooks() === 2);
ip(undefined, 'link delete db');
const { endpoints } = new Pins(PIN_DIR).open();
await until('the pod is forgotten', async () => (await endpoints.count()) === 1);
await agent.applyGeo([pod('web', addressesOf(2))]);
const admin = (path) => fetch(`http://127.0.0.1:9641${path}`, { headers: { connection: 'close' } });
await until('the plugin is installed', async () => (await admin('/readyz')).ok);
await (await admin('/metrics')).text();
strace.kill();
await traced;

const lines = readFileSync(TRACE, 'utf8').split('\n');
const serving = lines.findIndex((line) => line.startsWith('listen('));
const typeOf = (fd) =>
  /^map_type:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'utf8'))[1];

function canWait(line) {
  // On Linux 6.6, a lookup in a map of maps waits for a grace period.
  const [, map] = /^bpf\(BPF_MAP_LOOKUP_ELEM, {map_fd=(\d+)/.exec(line) ?? [];
  if (map) return MAPS_OF_MAPS.includes(typeOf(map));
  // A link's info takes the RTNL lock.
  if (line.startsWith('bpf('))
    return !/^bpf\(BPF_OBJ_GET,|^bpf\(BPF_OBJ_GET_INFO_BY_FD, .*bpf-map>/.test(line);
  if (line.startsWith('close(')) return /anon_inode:\[?bpf/.test(line);
  if (line.startsWith('ioctl(')) return line.includes('SIOC');
  if (line.startsWith('send')) return /nlmsg|AF_NETLINK/.test(line);
  // Folders in the BPF file system are in memory, and hold no object.
  return /^(f\w*sync|unlink|rename|mkdir|rmdir)/.test(line) && !/^mkdir.*"\/run\/bpf/.test(line);
}

t.ok(serving >= 0, 'the trace began before the agent served');
t.match(lines.join('\n'), /^bpf\(BPF_MAP_LOOKUP_ELEM.*bpf-map>/m, 'and shows BPF calls');
t.same([...new Set(lines.slice(serving).filter(canWait))], []);
await agent.remove();
