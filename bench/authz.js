// The authorizer with the whole country database, against a server that does nothing.
import assert from 'node:assert/strict';
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { promisify } from 'node:util';

import { ip } from '../dist/demo/network.js';
import { formatAddress } from '../dist/net/address.js';
import { Authz } from '../test/support/authz.js';
import { geo, node, requestPolicy } from '../test/support/objects.js';
import { seeded } from '../test/support/random.js';
import { realRanges } from '../test/support/real-ranges.js';
import { median, ratio } from './measure.js';

const BARE_PORT = 8000;
const BARE = `http.createServer((_, response) => response.end()).listen(${BARE_PORT}, '127.0.0.1', () => console.log())`;
const HOST = 'app.example.com';
const RULES = 64;
const ROUNDS = 9;
const CLIENTS = 65_536;
/** Countries with many ranges, interleaved with those of their neighbours. */
const BLOCKED = ['US', 'DE', 'NL', 'RU', 'CN', 'BR', 'IN', 'JP'];

/** A script for wrk that sends what Envoy would, for each [client, path] in turn. */
function writeScript(requests) {
  writeFileSync('/run/clients', requests.map((each) => `${each.join(' ')}\n`).join(''));
  writeFileSync(
    '/run/checks.lua',
    `local checks, turn = {}, 0
     function init()
       for line in io.lines("/run/clients") do
         local client, path = line:match("(%S+) (%S+)")
         checks[#checks + 1] = wrk.format("GET", path, { Host = "${HOST}", ["x-envoy-external-address"] = client, ["x-forwarded-for"] = client })
       end
     end
     function request() turn = turn % #checks + 1; return checks[turn] end`,
  );
}

async function load(port) {
  const args = ['-t1', '-c64', '-d3s', '-s/run/checks.lua', `http://127.0.0.1:${port}/`];
  const { stdout } = await promisify(execFile)('taskset', ['-c', '0', 'wrk', ...args]);
  assert.doesNotMatch(stdout, /Socket errors/);
  const number = (pattern) => Number(pattern.exec(stdout)?.[1] ?? 0);
  return {
    rate: number(/Requests\/sec:\s*([\d.]+)/),
    denied: number(/Non-2xx.*: (\d+)/) / number(/(\d+) requests in/),
  };
}

/** Both servers run at once on one core, so any slowdown of the machine affects both. */
async function compare(ours, requests) {
  const plain = spawn(process.execPath, ['-e', BARE]);
  await once(plain.stdout, 'data');
  for (const { pid } of [plain, ours.process.child])
    execFileSync('taskset', ['-acp', '1', `${pid}`]);
  writeScript(requests);
  const rounds = [];
  while (rounds.length <= ROUNDS) rounds.push(await Promise.all([ours.port, BARE_PORT].map(load)));
  plain.kill();
  await once(plain, 'close');
  const [mine, bare] = [0, 1].map((side) => rounds.slice(1).map((round) => round[side].rate));
  const detail = `${median(mine).toFixed(0)} / ${median(bare).toFixed(0)}; ${(100 * rounds[0][0].denied).toFixed(0)}% denied`;
  return { ratio: ratio(mine, bare), detail };
}

const start = (objects) => Authz.start({ teardown() {} }, objects);
const times = (make) => Array.from({ length: CLIENTS }, make);

export async function* authz() {
  ip(undefined, 'link set lo up');
  const random = seeded(4);
  const ranges = [...realRanges('geoip'), ...realRanges('geoip6')];
  const ours = await start([node(1), geo({ countries: { block: BLOCKED } })]);
  const blocked = await Promise.all(
    ['ipv4', 'ipv6'].map((family) => ours.metric(`bitfence_geo_ranges{family="${family}"}`)),
  );

  const allowed = ranges.filter(({ country }) => !BLOCKED.includes(country));
  for (const [who, pool] of Object.entries({
    'allowed clients': allowed,
    'clients of all ranges': ranges,
  })) {
    const { ratio, detail } = await compare(
      ours,
      times(() => [formatAddress(random.pick(pool).first), '/']),
    );
    yield {
      measure: `Authorizer requests a second, ${who}: ours / bare node:http`,
      ratio,
      atLeast: 0.8,
      detail: `${detail}, by ${blocked.join(' IPv4 and ')} IPv6 ranges`,
    };
  }
}

/** Rule i is for one range on one path, and every fourth denies. */
export async function* requests() {
  ip(undefined, 'link set lo up');
  const random = seeded(5);
  const rules = Array.from({ length: RULES }, (_, n) => ({
    action: n % 4 === 0 ? 'Deny' : 'Allow',
    principal: { clientCIDRs: [`198.18.${n}.0/24`, `2001:db8:${n}::/48`] },
    operation: { path: { value: `/api/v1/service-${n}` } },
  }));
  const ours = await start([requestPolicy('app', { hosts: [HOST], authorization: { rules } })]);
  const requestFor = (n) => {
    const host = random.below(256);
    return [
      random.below(4) ? `198.18.${n}.${host}` : `2001:db8:${n}::${host}`,
      `/api/v1/service-${n}/items/${host}?page=2`,
    ];
  };

  for (const [who, choose] of Object.entries({
    'any rule decides': () => random.below(RULES),
    'the last decides': () => RULES - 1,
  })) {
    yield {
      measure: `Authorizer requests a second, ${RULES} address and path rules, ${who}: ours / bare node:http`,
      atLeast: 0.7,
      ...(await compare(
        ours,
        times(() => requestFor(choose())),
      )),
    };
  }
}
