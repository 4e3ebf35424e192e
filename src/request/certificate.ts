/** Parses and matches the client certificate that Envoy describes in a header. */
import { CERTIFICATE_FIELDS, type CertificateMatch } from '../model/kinds/request-policy.js';

export const CERTIFICATE_HEADER = 'x-forwarded-client-cert';

/** The values of each field, by the field's name in lower case. */
export type Certificate = ReadonlyMap<string, readonly string[]>;

const PAIR = /[ \t]*(\w+)=(?:"((?:[^"\\]|\\.)*)"|([^",;]*))([,;]|$)/y;

/** Only the last element, the nearest proxy's, is trusted. Returns undefined if malformed. */
export function lastCertificate(header: string): Certificate | undefined {
  let element = new Map<string, string[]>();
  for (PAIR.lastIndex = 0; ;) {
    const [, name, quoted, plain = '', end] = PAIR.exec(header) ?? [];
    if (name === undefined) return undefined;
    const key = name.toLowerCase();
    const value = quoted?.replaceAll('\\"', '"') ?? plain;
    const values = element.get(key) ?? [];
    values.push(key === 'dns' || key === 'hash' ? value.toLowerCase() : value);
    element.set(key, values);
    if (end === '') return element;
    if (end === ',') element = new Map();
  }
}

export function isCertificate(wanted: CertificateMatch, certificate: Certificate): boolean {
  return CERTIFICATE_FIELDS.every((field) => {
    const value = wanted[field];
    return value === undefined || certificate.get(field)?.includes(value);
  });
}
