/** Chooses a request's proxy by Go's rules, so that the same settings work for kubectl. */
import { domainToASCII } from 'node:url';

import { UserError } from '../../errors/problem.js';
import { parseAddress } from '../../net/address.js';
import { contains, parsePrefix } from '../../net/prefix.js';

const SCHEMES = ['http:', 'https:', 'socks:', 'socks5:', 'socks5h:'];
const LOOPBACK = ['127.0.0.0/8', '::1'];

type Variable = 'HTTPS_PROXY' | 'HTTP_PROXY' | 'NO_PROXY';

function valueOf(name: Variable): string {
  const spellings = [name, name.toLowerCase()].map((each) => process.env[each]?.trim());
  return spellings.find(Boolean) ?? '';
}

/** The environment variables that give a container the same proxies as this process. */
export function proxyVariables(): { name: Variable; value: string }[] {
  return (['HTTPS_PROXY', 'HTTP_PROXY', 'NO_PROXY'] as const)
    .map((name) => ({ name, value: valueOf(name) }))
    .filter(({ value }) => value !== '');
}

export function proxyFor(url: URL): URL | undefined {
  const name = url.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY';
  const proxy = valueOf(name);
  if (!proxy || url.hostname === 'localhost') return undefined;
  const entries = [...LOOPBACK, ...valueOf('NO_PROXY').toLowerCase().split(',')];
  return entries.some((entry) => exempts(entry.trim(), url)) ? undefined : parseProxy(proxy, name);
}

/** The error does not quote the text, which may hold a password. */
export function parseProxy(text: string, source: string): URL {
  const whole = text.includes('://') ? text : `http://${text}`;
  const proxy = URL.canParse(whole) ? new URL(whole) : undefined;
  // Part of the password would be parsed as the host, and would appear in errors.
  if (proxy && `${proxy.pathname}${proxy.search}${proxy.hash}`.includes('@'))
    throw new UserError(`${source} has a password with #, / or ?, which must be percent-encoded`);
  if (proxy?.hostname && SCHEMES.includes(proxy.protocol)) return proxy;
  throw new UserError(`${source} is not an http, https or socks5 URL`);
}

export function basicAuthorization(
  user: string,
  password: string,
  encoding?: BufferEncoding,
): string {
  return `Basic ${Buffer.from(`${user}:${password}`, encoding).toString('base64')}`;
}

/** The Authorization header for a URL's user and password. Empty if the URL has no user. */
export function authorizationOf({ username, password }: URL): string {
  // Byte for byte, since an escaped password need not be UTF-8.
  const bytesOf = (text: string): string =>
    text.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return username && basicAuthorization(bytesOf(username), bytesOf(password), 'latin1');
}

/** Without the brackets of an IPv6 address. */
export function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[(.*)\]$/, '$1');
}

export function portOf({ port, protocol }: URL): number {
  return Number(port) || (protocol === 'https:' ? 443 : protocol === 'http:' ? 80 : 1080);
}

/** Host names are not resolved, so a CIDR exempts only a URL whose host is an address. */
function exempts(entry: string, url: URL): boolean {
  if (entry === '*') return true;
  const [, bracketed, bare, port] = /^(?:\[(.+)\]|([^:]+))(?::(\d+))?$/.exec(entry) ?? [];
  if (port && Number(port) !== portOf(url)) return false;
  const pattern = bracketed ?? bare ?? entry;

  const host = hostOf(url);
  const address = parseAddress(host);
  if (address !== undefined) {
    const prefix = parsePrefix(pattern);
    return prefix !== undefined && contains(prefix, address);
  }
  if (pattern.includes('/')) return false;
  const domain = domainToASCII(pattern.replace(/^\*?\./, ''));
  const isForSubdomains = /^\*?\./.test(pattern);
  return domain !== '' && (host.endsWith(`.${domain}`) || (host === domain && !isForSubdomains));
}
