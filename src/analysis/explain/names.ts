/** Matches domain names against the patterns of peers, and prints long lists of patterns briefly. */
import { namesIn } from '../../model/kinds/ordered-policy.js';
import { patternsMatching } from '../../net/domain-name.js';
import { memoize } from '../../policy/memoize.js';
import { formatPeers } from '../../policy/rule-text.js';
import { peersOf, type Rule, type RulePeer } from '../../policy/rules.js';

const MAX_SHOWN = 8;

const setOf = memoize((patterns: readonly string[]) => new Set(patterns));

/** If `name` is itself a wildcard, whether the patterns match all of its names. */
export function coversName(patterns: readonly string[], name: string): boolean {
  const set = setOf(patterns);
  return patternsMatching(name).some((pattern) => set.has(pattern));
}

const patternsIn = memoize((peers: readonly RulePeer[]) => [...new Set(namesIn(peers))]);

/** The distinct patterns of all the rule's peers. */
export function patternsOf(rule: Rule): readonly string[] {
  return patternsIn(peersOf(rule));
}

export function matchesByName(rule: Rule, names: readonly string[]): boolean {
  return names.some((name) => coversName(patternsOf(rule), name));
}

/** The first few texts, and how many more there are. */
export function briefList(texts: readonly string[]): string {
  const more = texts.length - MAX_SHOWN;
  const rest = more > 0 ? ` and ${more.toLocaleString('en')} more` : '';
  return texts.slice(0, MAX_SHOWN).join(', ') + rest;
}

/** As `formatPeers`, with all domain names in one brief list at the end. */
export function formatPeersBriefly(rule: Rule): string {
  const patterns = patternsOf(rule);
  if (patterns.length === 0) return formatPeers(rule);
  const others = peersOf(rule).filter(({ type }) => type !== 'domainNames');
  const names = { type: 'domainNames', domainNames: [briefList(patterns)] } as const;
  return formatPeers({ ...rule, peers: [...others, names] });
}

/** The Service that a name such as `db.shop.svc.cluster.local` is for, whether or not it exists. */
export function serviceNamed(name: string): { namespace: string; name: string } | undefined {
  const [, own, namespace] = /^([^.*]+)\.([^.]+)\.svc\.cluster\.local$/.exec(name) ?? [];
  return own && namespace ? { namespace, name: own } : undefined;
}
