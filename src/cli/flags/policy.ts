/** The flags that affect verdicts. The daemons and the offline commands share them. */
import { InvalidArgumentError, Option } from 'commander';

import { PREFIXES, type Site, SITE_KEYS } from '../../model/attributes.js';
import type { Verdict } from '../../model/kinds/ordered-policy.js';
import { LABEL_KEY } from '../../model/selector.js';
import type { LoweringOptions } from '../../policy/lowering.js';
import {
  cacheDirOption,
  choiceOption,
  clusterOptions,
  collectList,
  countryDbOption,
  namespacesOption,
  unappliedOptions,
  withVariable,
} from './common.js';

export interface PolicyFlags extends SiteFlags {
  readonly otherProtocols: Verdict;
  readonly audit?: boolean;
}

export interface SiteFlags {
  readonly fabric?: string;
  readonly siteName?: string;
  readonly siteLocation?: string;
  readonly siteEnvironment?: string;
  readonly siteAttribute?: readonly string[];
}

export function policyOptions(): Option[] {
  return [
    choiceOption(
      '--other-protocols <verdict>',
      'for isolated pods: what is not TCP, UDP or SCTP and matches no rule',
      ['allow', 'deny'],
    ),
    switchOption('--audit', 'report what would be dropped, and drop nothing'),
    ...siteOptions(),
  ];
}

/** For commands that compute verdicts offline. They honour the agent's environment variables. */
export function verdictOptions(...more: Option[]): Option[] {
  const shared = [
    ...policyOptions(),
    ...more,
    countryDbOption(),
    namespacesOption(),
    cacheDirOption(),
  ];
  return [...clusterOptions(), ...unappliedOptions(), ...shared.map(withVariable)];
}

export function certificatesOption(): Option {
  return switchOption(
    '--trust-client-certificates',
    'believe x-forwarded-client-cert, which the proxy must then set itself',
  );
}

/** A boolean flag with an optional value, so that an environment variable can say "false". */
export function switchOption(flag: string, description: string): Option {
  return new Option(`${flag} [switch]`, description).preset('on').argParser(parseSwitch);
}

export function siteOptions(): Option[] {
  return [
    new Option('--site-name <name>', `every workload's ${SITE_KEYS.name} attribute`),
    new Option('--site-location <place>', `every workload's ${SITE_KEYS.location} attribute`),
    new Option('--site-environment <name>', `every workload's ${SITE_KEYS.environment} attribute`),
    new Option(
      '--site-attribute <name=value>',
      `every workload's ${PREFIXES.site}NAME attribute (repeatable)`,
    ).argParser(collectAttributes),
    new Option('--fabric <name>', `every workload's ${SITE_KEYS.fabric} attribute`),
  ];
}

function parseSwitch(text: string): boolean {
  if (/^(on|true|1|off|false|0|)$/i.test(text)) return /^(on|true|1)$/i.test(text);
  throw new InvalidArgumentError('Write on or off.');
}

function split(pair: string): [name: string, value: string] {
  const [name = '', ...rest] = pair.split('=');
  return [name, rest.join('=')];
}

function collectAttributes(text: string, previous: string[] | undefined): string[] {
  const pairs = collectList(text, previous);
  if (pairs.every((pair) => pair.includes('=') && LABEL_KEY.test(split(pair)[0]))) return pairs;
  throw new InvalidArgumentError(
    'Write NAME=VALUE, such as provider=aws, with no comma in the value.',
  );
}

export function siteOf(flags: SiteFlags): Site {
  const named = [
    [SITE_KEYS.fabric, flags.fabric],
    [SITE_KEYS.name, flags.siteName],
    [SITE_KEYS.location, flags.siteLocation],
    [SITE_KEYS.environment, flags.siteEnvironment],
  ] as const;
  return new Map([
    ...named.flatMap(([key, value]) => (value ? [[key, value] as const] : [])),
    ...(flags.siteAttribute ?? [])
      .map(split)
      .map(([name, value]) => [PREFIXES.site + name, value] as const),
  ]);
}

export function loweringOptionsOf(flags: PolicyFlags): LoweringOptions {
  return { otherProtocols: flags.otherProtocols, audit: flags.audit ?? false, site: siteOf(flags) };
}
