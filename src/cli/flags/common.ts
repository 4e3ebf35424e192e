/** Options that several commands take, and the parsers of their values. */
import { type Command, InvalidArgumentError, Option } from 'commander';

import type { ListenAddress } from '../../daemon/admin-server.js';
import type { GeoOptions } from '../../daemon/options.js';

/** How long a command waits for an unresponsive API server. */
export const COMMAND_TIMEOUT_MS = 60_000;

export interface OutputOptions {
  readonly output: 'table' | 'json';
}

export interface PinOptions extends OutputOptions {
  readonly pinDir: string;
}

export interface CniFlags {
  readonly cniConfDir?: string;
  readonly cniBinDir: string;
}

export interface GeoFlags {
  readonly countryDb?: readonly string[];
  readonly geoblockingNamespace?: readonly string[];
  readonly cacheDir?: string;
}

/** For manifests that have not been applied yet. */
export interface UnappliedFlags {
  readonly defaultNamespace?: string;
  readonly podCidr?: readonly string[];
  readonly geoblocking?: boolean;
}

export function addOptions(command: Command, options: readonly Option[]): Command {
  for (const option of options) command.addOption(option);
  return command;
}

export function listOption(flags: string, description: string): Option {
  return new Option(flags, description).argParser(collectList);
}

/** The first choice is the default. */
export function choiceOption(flags: string, description: string, choices: string[]): Option {
  return new Option(flags, description).choices(choices).default(choices[0]);
}

export function listenOption(flags: string, description: string, address: string): Option {
  return new Option(flags, description)
    .argParser(parseListenAddress)
    .default(parseListenAddress(address), address);
}

export function unappliedOptions(): Option[] {
  return [
    new Option('--default-namespace <name>', 'the namespace of manifests that name none'),
    listOption(
      '--pod-cidr <cidr>',
      "where pods that have no address yet will get one (repeatable; default: the Nodes' ranges, or any private one)",
    ),
    new Option('--no-geoblocking', 'leave GeoBlockings out, and so download no list'),
  ];
}

export function geoOptionsOf(flags: GeoFlags): GeoOptions {
  const { countryDb = [], geoblockingNamespace: geoblockingNamespaces = [], cacheDir } = flags;
  return { countryDb, geoblockingNamespaces, cacheDir };
}

export function namespacesOption(): Option {
  return listOption(
    '--geoblocking-namespace <name>',
    'a namespace whose GeoBlocking is honoured (repeatable; default: all)',
  );
}

export function countryDbOption(): Option {
  return listOption(
    '--country-db <path|url>',
    'mmdb, MaxMind CSV, DB-IP, ip-location-db, Tor or RIR files (repeatable; default: the bundled one)',
  );
}

export function cacheDirOption(): Option {
  return new Option(
    '--cache-dir <dir>',
    'with -f: where downloads are kept (default: /var/cache/bitfence, or ~/.cache/bitfence without root)',
  );
}

export function istioNamespaceOption(): Option {
  return new Option(
    '--istio-namespace <name>',
    "the namespace of Istio's configuration and gateway",
  ).default('istio-system');
}

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

export function filesOption(): Option {
  const help = 'manifests: a file, a folder, or - for stdin (repeatable; default: the cluster)';
  return new Option('-f, --filename <path>', help)
    .argParser(collect)
    .conflicts(['kubeconfig', 'context']);
}

export function clusterOptions(): Option[] {
  return [
    new Option(
      '--kubeconfig <file>',
      "default: $KUBECONFIG, ~/.kube/config, or the pod's own account",
    ),
    new Option('--context <name>', "the kubeconfig's context to use"),
  ];
}

export function adminListenOption(address = '127.0.0.1:9641'): Option {
  return listenOption(
    '--admin-listen <host:port>',
    'serves /readyz, /healthz and /metrics',
    address,
  );
}

export function cniOptions(): Option[] {
  return [
    new Option(
      '--cni-conf-dir <dir>',
      'such as /etc/cni/net.d: the chain there gets the CNI plugin',
    ),
    new Option('--cni-bin-dir <dir>', 'where the CNI plugin is installed').default('/opt/cni/bin'),
  ];
}

export function withVariable(option: Option): Option {
  return option.env(`BITFENCE_${option.name().toUpperCase().replaceAll('-', '_')}`);
}

export function outputOption(...more: string[]): Option {
  return choiceOption('-o, --output <format>', 'how to print', ['table', 'json', ...more]);
}

export function pinDirOption(): Option {
  return new Option('--pin-dir <dir>', 'where maps and links are pinned, in a BPF file system')
    .default('/sys/fs/bpf/bitfence')
    .env('BITFENCE_PIN_DIR');
}

/** Parses a flag that can be repeated, or given a comma-separated list. */
export function collectList(value: string, previous: string[] = []): string[] {
  return [...previous, ...value.split(',').filter(Boolean)];
}

function parseListenAddress(text: string): ListenAddress {
  const [, bracketed, host, port] = /^(?:\[(.+)\]|([^:]*)):(\d{1,5})$/.exec(text) ?? [];
  if (port === undefined || Number(port) > 65535) {
    throw new InvalidArgumentError('Write HOST:PORT, such as 127.0.0.1:9641 or [::1]:9641.');
  }
  return { host: bracketed ?? (host === '' ? undefined : host), port: Number(port) };
}

export function collect(value: string, previous: string[] = []): string[] {
  return [...previous, value];
}

export function parseSeconds(text: string): number {
  if (/^[1-9]\d{0,4}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Write a number of seconds, from 1 to 99999.');
}
