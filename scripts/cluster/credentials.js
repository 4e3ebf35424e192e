// Static tokens and their kubeconfigs. The API server makes its own certificate, in pki/.
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { MAX_NODES } from './machine.js';

export function writeCredentials(state) {
  const secret = { mode: 0o600 };
  mkdirSync(join(state, 'pki'));
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const key = privateKey.export({ type: 'sec1', format: 'pem' });
  writeFileSync(join(state, 'pki/accounts.key'), key, secret);

  const addUser = (file, user, group, ca, options) => {
    const token = randomUUID();
    appendFileSync(join(state, 'pki/tokens.csv'), `${token},${user},${user},${group}\n`, secret);
    const cluster = { server: 'https://10.0.0.254:6443', 'certificate-authority': ca };
    const kubeconfig = {
      apiVersion: 'v1',
      kind: 'Config',
      'current-context': 'local',
      contexts: [{ name: 'local', context: { cluster: 'local', user } }],
      clusters: [{ name: 'local', cluster }],
      users: [{ name: user, user: { token } }],
    };
    writeFileSync(join(state, file), JSON.stringify(kubeconfig), options);
  };

  // World-readable: its token works only in a network namespace that takes root to enter.
  addUser('kubeconfig', 'admin', 'system:masters', 'pki/apiserver.crt');
  addUser('pki/kube-proxy.kubeconfig', 'system:kube-proxy', 'kube-proxy', 'apiserver.crt', secret);
  for (let number = 1; number <= MAX_NODES; number++) {
    const name = `node-${number}`;
    addUser(
      `pki/${name}.kubeconfig`,
      `system:node:${name}`,
      'system:nodes',
      'apiserver.crt',
      secret,
    );
  }
}
