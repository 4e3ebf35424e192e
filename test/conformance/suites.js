// The upstream suites: which cases each has, how to run one, and how to tell that it ran and
// passed.
import { inProject, run } from '../../scripts/cluster/programs.js';

export const built = (name) => inProject(`build/conformance/${name}`);

const literal = (text) => text.replace(/[^\w ]/g, '\\$&');

export const SUITES = [
  {
    name: 'Netpol',
    size: 50,
    // Each spec has namespaces of its own.
    atOnce: 2,
    sample: [
      "client should support a 'default-deny-all' policy",
      'should allow egress access on one named port',
      'should deny ingress access to updated pod',
      'should enforce except clause while egress access',
      'using UDP should enforce policy to allow traffic only from a pod in a different namespace',
      'using SCTP should enforce policy based on Ports',
    ],
    flags: (name) => [
      '-test.run=^TestNetpol$',
      `-ginkgo.focus=${literal(name)}$`,
      '-ginkgo.no-color',
      '-ginkgo.v',
      '-ginkgo.silence-skips',
    ],
    passed: (output) => output.includes('SUCCESS! -- 1 Passed'),
  },
  {
    name: 'ClusterNetworkPolicy',
    size: 30,
    // The cases share their pods.
    atOnce: 1,
    sample: [
      'CNPAdminTierIntegration',
      'CNPAdminTierEgressNodePeers',
      'CNPBaselineTierIngressNamedPort',
    ],
    flags: (name, { sample }) => [
      `-test.run=^TestClusterNetworkPolicy$/^${name}$`,
      '-test.v',
      // On a busy CI machine, starting one probe can take most of upstream's 10 s.
      ...(sample ? ['-poke-timeout=30s'] : []),
    ],
    passed: (output, name) =>
      output.includes(`--- PASS: TestClusterNetworkPolicy/${name} `) &&
      !output.includes('--- SKIP'),
  },
];

/** The names of the cases to run. Throws if upstream's cases differ from the expected ones. */
export async function casesOf(suite, { sample, only = '' }) {
  const list = [built('suites'), `-test.run=^TestList${suite.name}$`, '-kubeconfig=/dev/null'];
  const all = [...new Set((await run(list)).match(/(?<=^case: ).*/gm))];
  if (all.length !== suite.size)
    throw new Error(`${suite.name} has ${all.length} cases, and ${suite.size} were expected.`);

  const named = (part) => {
    const found = all.filter((name) => name.includes(part));
    if (found.length !== 1) throw new Error(`"${part}" names ${found.length} cases, not one.`);
    return found[0];
  };
  return (sample ? suite.sample.map(named) : all).filter((name) => new RegExp(only).test(name));
}
