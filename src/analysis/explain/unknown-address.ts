/** The verdict on a flow to a domain name, whose address is not known. */
import { PUBLIC } from '../../geo/compile.js';
import type { Verdict } from '../../model/kinds/ordered-policy.js';
import { isIPv4 } from '../../net/address.js';
import { intersection } from '../../net/address-set.js';
import { memoize } from '../../policy/memoize.js';
import { peersOf } from '../../policy/rules.js';
import {
  type AreaText,
  ExternalAddresses,
  externalAddressesOf,
  matchesOutside,
  textOfArea,
} from '../reachability/external-addresses.js';
import { PortEvaluator } from '../reachability/port-evaluator.js';
import { intersectPorts, portsOfRule, setOfSpan } from '../reachability/port-set.js';
import { FAMILIES } from '../reachability/profiles.js';
import { explain, type Explanation, type Snapshot } from './explain.js';
import type { Flow, FlowEndpoint } from './flow-endpoints.js';
import { matchesByName } from './names.js';

export interface NameExplanation extends Explanation {
  /** The addresses outside the cluster at which the name gets the other verdict, if there are any. */
  readonly dependsOnAddress?: readonly (AreaText & { readonly verdict: Verdict })[];
}

export function isOnlyNamed({ names, address, pod, node, service }: FlowEndpoint): boolean {
  return names !== undefined && (address ?? pod ?? node ?? service) === undefined;
}

const outsideOf = memoize((snapshot: Snapshot) => {
  const all = externalAddressesOf([snapshot]);
  return {
    all: new ExternalAddresses(all, snapshot.addressesOf),
    public: new ExternalAddresses(intersection(all, PUBLIC), snapshot.addressesOf),
  };
});

/** Explains the flow for a typical public address of the sender's family. */
export function explainName(snapshot: Snapshot, flow: Flow): NameExplanation {
  const { from, to, protocol, port } = flow;
  const list = from.pod && snapshot.lower(from.pod, 'egress');
  if (!from.pod || !list) return explain(snapshot, flow);

  const outside = outsideOf(snapshot);
  const family = from.address === undefined || isIPv4(from.address) ? 'ipv4' : 'ipv6';
  const asked = setOfSpan({ protocol, first: port, last: port });
  const peers = list.rules
    .filter((rule) => intersectPorts(portsOfRule(rule), asked).length > 0)
    .flatMap(peersOf);
  const address = outside.public.typical(peers, family);
  const found = explain(snapshot, { ...flow, to: { ...to, address } });

  const { addresses } = from.pod;
  const families = FAMILIES.filter(
    (each) => addresses.length === 0 || addresses.some((own) => isIPv4(own) === (each === 'ipv4')),
  );
  const evaluator = new PortEvaluator(list, asked);
  const named = new Set(evaluator.rules.filter((rule) => matchesByName(rule, to.names ?? [])));
  const others = outside.all
    .partition<Verdict>(peers, families, (...place) => {
      const grants = evaluator.grantsBy(
        (rule) => named.has(rule) || matchesOutside(rule, ...place),
      );
      const answer = grants.length > 0 ? 'allow' : 'deny';
      return { key: answer, answer };
    })
    .filter(({ answer }) => answer !== found.verdict)
    .map(({ area, answer }) => ({ verdict: answer, ...textOfArea(area) }));
  return others.length > 0 ? { ...found, dependsOnAddress: others } : found;
}
