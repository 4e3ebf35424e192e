// A fabric's CA, and the certificates that it gives to sites.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';

const KEY = '-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes';

export class Fabric {
  #folder = mkdtempSync('/run/fabric-');

  constructor() {
    this.#openssl(`req -x509 ${KEY} -subj /CN=fabric -keyout ca.key -out ca.crt`);
    this.ca = this.#read('ca.crt');
  }

  /** A certificate, as TLS options. `names` are its DNS names. */
  issue(...names) {
    return this.issueFor(30, ...names);
  }

  issueFor(days, ...names) {
    const alternatives = names.map((name) => `DNS:${name}`).join();
    this.#openssl(
      `req -x509 ${KEY} -CA ca.crt -CAkey ca.key -subj /CN=site -keyout tls.key -out tls.crt ` +
        `-days ${days} -addext basicConstraints=CA:false -addext subjectAltName=${alternatives}`,
    );
    return { ca: this.ca, cert: this.#read('tls.crt'), key: this.#read('tls.key') };
  }

  #openssl(words) {
    execFileSync('openssl', words.split(' '), { cwd: this.#folder, stdio: 'pipe' });
  }

  #read(name) {
    return readFileSync(`${this.#folder}/${name}`, 'utf8');
  }
}

export function secretOf({ ca, cert, key }) {
  return {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { namespace: 'kube-system', name: 'bitfence-fabric' },
    data: { 'ca.crt': btoa(ca), 'tls.crt': btoa(cert), 'tls.key': btoa(key) },
  };
}
