/** The `authz` and `controller` commands, and the options that all three daemons share. */
import type { Trust } from '../../authz/client-address.js';
import type { Proxy } from '../../authz/forwarded.js';
import type { IstioOptions } from '../../controller/istio.js';
import type { ListenAddress } from '../../daemon/admin-server.js';
import type { DaemonOptions } from '../../daemon/options.js';
import { quote, UserError } from '../../errors/problem.js';
import { setOfPrefixes } from '../../net/address-set.js';
import { parsePrefix } from '../../net/prefix.js';
import type { ClusterAccess } from '../../source/kube/kubeconfig.js';
import { type GeoFlags, geoOptionsOf } from '../flags/common.js';
import { loweringOptionsOf, type PolicyFlags, type SiteFlags, siteOf } from '../flags/policy.js';
import { untilTerminated } from '../signals.js';

export interface DaemonFlags extends ClusterAccess, GeoFlags {
  readonly filename?: string[];
  readonly apiTimeout: number;
  readonly adminListen: ListenAddress;
  readonly logLevel: string;
}

export interface AuthzFlags extends DaemonFlags, SiteFlags {
  readonly trustedHops?: number;
  readonly trustedProxy?: readonly string[];
  readonly trustClientCertificates?: boolean;
  readonly proxy: Proxy;
  readonly listen: ListenAddress;
  readonly drainSeconds: number;
  readonly credentialsDir?: string;
}

export interface ControllerFlags extends DaemonFlags, IstioOptions, PolicyFlags {
  readonly fabricSecret?: string;
  readonly fabricListen: ListenAddress;
  readonly image?: string;
  readonly authzFlag?: readonly string[];
  readonly namespace: string;
  readonly leaseSeconds: number;
}

export function daemonOptionsOf<Flags extends DaemonFlags>(flags: Flags): Flags & DaemonOptions {
  return {
    ...flags,
    ...geoOptionsOf(flags),
    paths: flags.filename,
    apiTimeoutMs: 1000 * flags.apiTimeout,
  };
}

function trustOf({ trustedHops: hops, trustedProxy: texts }: AuthzFlags): Trust {
  if (!texts) return hops === undefined ? undefined : { hops };
  const prefixes = texts.map((text) => {
    const prefix = parsePrefix(text);
    if (!prefix) throw new UserError(`--trusted-proxy: ${quote(text)} is not a CIDR`);
    return prefix;
  });
  return { ranges: setOfPrefixes(prefixes) };
}

export async function authz(flags: AuthzFlags): Promise<void> {
  const { credentialsDir, drainSeconds } = flags;
  const options = {
    ...daemonOptionsOf(flags),
    credentialsDir,
    drainMs: 1000 * drainSeconds,
    site: siteOf(flags),
    trust: trustOf(flags),
    trustsCertificates: flags.trustClientCertificates ?? false,
  };
  await (await import('../../authz/start.js')).runAuthz(options, untilTerminated());
}

export async function controller(flags: ControllerFlags): Promise<void> {
  const options = {
    ...daemonOptionsOf(flags),
    image: flags.image,
    authzFlags: flags.authzFlag ?? [],
    leaseNamespace: flags.namespace,
  };
  const { runController } = await import('../../controller/start.js');
  const { fabricSecret: secret, fabricListen: listen, siteName: name, namespace } = flags;
  if (!secret) return runController(options, untilTerminated());
  if (!name) throw new UserError('--fabric-secret needs --site-name, as its certificate has it');
  const { startSites } = await import('../../sites/start.js');
  const sites = { ...loweringOptionsOf(flags), name, namespace, secret, listen };
  await runController(options, untilTerminated(), (deps) => startSites(sites, deps));
}
