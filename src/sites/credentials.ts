/** Validates this site's certificate and the fabric's CA, and reads other sites' certificates. */
import { constants, X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContextOptions } from 'node:tls';

import { messageOf, quote } from '../errors/problem.js';
import type { Json } from '../source/kube/client.js';
import { isRecord } from '../source/object.js';

export type TlsCredentials = SecureContextOptions;

/** A certificate's first DNS name is the exact name of its site. Later names are host names. */
export function siteIn({ subjectAltName = '' }: X509Certificate): string | undefined {
  // Node quotes any name that holds a comma, and escapes the comma.
  return subjectAltName
    .split(', ')
    .find((name) => name.startsWith('DNS:'))
    ?.slice('DNS:'.length);
}

/** The TLS handshake checks expiry only once, and a stream may outlast the certificate. */
export function hasExpired({ validTo }: X509Certificate): boolean {
  return Date.parse(validTo) < Date.now();
}

function certificatesIn(pem: string): X509Certificate[] {
  return pem
    .split(/(?=-----BEGIN CERTIFICATE)/)
    .flatMap((part) => (part.includes('-----BEGIN') ? new X509Certificate(part) : []));
}

/** Throws unless other sites would accept the Secret as `site`'s. No message quotes the key. */
export function credentialsOf({ data }: Json, site: string): TlsCredentials {
  const read = <Value>(name: string, parse: (pem: string) => Value): Value => {
    const value = isRecord(data) ? data[name] : undefined;
    if (typeof value !== 'string' || value === '') throw new Error(`it has no ${name}`);
    try {
      return parse(Buffer.from(value, 'base64').toString());
    } catch (cause) {
      throw new Error(`${name}: ${messageOf(cause)}`, { cause });
    }
  };
  const ca = read('ca.crt', (pem) => {
    if (!new X509Certificate(pem).ca) throw new Error("it is not a CA's certificate");
    return pem;
  });
  const cert = read('tls.crt', (pem) => {
    const own = new X509Certificate(pem);
    if (siteIn(own) !== site)
      throw new Error(
        `its first DNS name is ${quote(siteIn(own))}, and this site is ${quote(site)}`,
      );
    const roots = certificatesIn(ca);
    if (!certificatesIn(pem).some((each) => roots.some(({ publicKey }) => each.verify(publicKey))))
      throw new Error('no CA in ca.crt has signed it');
    if (hasExpired(own)) throw new Error(`it expired on ${own.validTo}`);
    return pem;
  });
  return read('tls.key', (key) => {
    // A resumed session would skip the check against a CA that has since changed.
    const secureOptions = constants.SSL_OP_NO_TICKET;
    const credentials = { ca, cert, key, minVersion: 'TLSv1.3', secureOptions } as const;
    createSecureContext(credentials);
    return credentials;
  });
}
