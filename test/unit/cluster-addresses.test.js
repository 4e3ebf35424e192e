// The addresses that are exempt from geoblocking and from the nodes' rules.
import t from 'tap';

import { ManifestStore } from '../../dist/model/store/manifest-store.js';
import { parseAddress } from '../../dist/net/address.js';
import { wordsOf } from '../../dist/net/address-words.js';
import { isOfCluster } from '../../dist/policy/geo-exemptions.js';
import { node, pod, put, service, slicesOf } from '../support/objects.js';

const API_SERVER = service('kubernetes', ['10.96.0.1'], [[443, 6443]]);

for (const [name, text, objects] of [
  ["a node's address", 'fd00::1', [node(1)]],
  ["an unused address in a node's pod range", '10.244.1.99', [node(1)]],
  ['a pod outside every pod range', '10.9.0.1', [pod('web', ['10.9.0.1'])]],
  ['the API server', '203.0.113.5', slicesOf(API_SERVER, ['203.0.113.5'])],
]) {
  t.test(`${name} is exempt only while its object exists`, async (t) => {
    const store = new ManifestStore();
    const address = parseAddress(text);
    const exemptWith = (present) => {
      put(store, [node(2), ...present]);
      return [address, wordsOf(address)].map((form) => isOfCluster(store.cluster, form));
    };
    t.same(exemptWith([]), [false, false]);
    t.same(exemptWith(objects), [true, true]);
    t.same(exemptWith([]), [false, false]);
  });
}
