/**
 * Rules for the addresses of another site that belong to no known workload. A site may share only
 * some of its workloads, and all of them are forgotten when the site expires. Such an address
 * matches no selector, so without these ranges it would bypass a Deny that uses one.
 */
import { isSiteKey, siteAttribute } from '../model/attributes.js';
import { cidrPeer } from '../model/kinds/network-policy.js';
import { attributeSelectorsOf, type OrderedPeer } from '../model/kinds/ordered-policy.js';
import { meets, type Selector } from '../model/selector.js';
import type { RemoteSite } from '../model/store/remote-sites.js';
import type { Scope } from './pod-sets.js';
import type { Rule } from './rules.js';

/** The other sites that could have a workload which the selector matches. */
export function sitesMatching({ cluster, site }: Scope, selector: Selector): RemoteSite[] {
  const ofSite = selector.filter(({ key }) => isSiteKey(key));
  return [...cluster.remotes.sites()].filter((other) =>
    ofSite.every((each) => meets(each, [siteAttribute(site, other, each.key) ?? []].flat())),
  );
}

function blocksOf(sites: readonly RemoteSite[]): OrderedPeer[] {
  return [...new Set(sites)].flatMap(({ ranges }) => ranges.map((cidr) => cidrPeer(cidr)));
}

/**
 * Adds to a Deny the ranges of each site that it denies entirely, and of each expired site that it
 * might match. A Pass or a named port cannot be evaluated without knowing the workload, so a Deny
 * for the expired sites' ranges is inserted before such a rule.
 */
export function withRemoteRanges(scope: Scope, rule: Rule): Rule[] {
  const { action, peers, ports, field } = rule;
  if (action !== 'deny' && action !== 'pass') return [rule];
  if ([...scope.cluster.remotes.sites()].length === 0) return [rule];
  const selectors = (peers === 'any' ? [] : peers).flatMap(attributeSelectorsOf);
  const sitesOf = (all: readonly Selector[]): RemoteSite[] =>
    all.flatMap((selector) => sitesMatching(scope, selector));
  const expired = sitesOf(peers === 'any' ? [[]] : selectors).filter(({ isExpired }) => isExpired);
  const fullyDenied = sitesOf(selectors.filter((each) => each.every(({ key }) => isSiteKey(key))));
  const blocks = action === 'deny' ? blocksOf([...fullyDenied, ...expired]) : [];
  const extended =
    peers !== 'any' && blocks.length > 0 ? { ...rule, peers: [...peers, ...blocks] } : rule;

  const isNamed = field[0] === 'egress' && ports !== 'any' && ports.some((port) => 'name' in port);
  const unverified = isNamed || (action === 'pass' && peers !== 'any') ? blocksOf(expired) : [];
  if (unverified.length === 0) return [extended];
  const widened = isNamed
    ? ports.map((port) =>
        'name' in port ? { protocol: port.protocol, first: 0, last: 65535 } : port,
      )
    : ports;
  return [{ ...rule, action: 'deny', peers: unverified, ports: widened }, extended];
}
