import { isDeepStrictEqual } from 'node:util';

import t from 'tap';

import { parseObject } from '../../dist/model/parse-object.js';
import { readApiObject } from '../../dist/model/store/api-store.js';
import { identify } from '../../dist/source/kube/resources.js';
import { app, block, pod, policy, service, tcp } from '../support/objects.js';
import { seeded } from '../support/random.js';

const read = (value) => readApiObject(identify(value, structuredClone(value))).object;

t.test('replicas hold one copy of what they have in common', async (t) => {
  const replica = (n, labels) =>
    read(
      pod(`web-${n}`, [`10.0.0.${n}`], { labels, ports: [{ name: 'http', containerPort: 80 }] }),
    );
  const [first, second, other] = [
    replica(1, { a: 'b' }),
    replica(2, { a: 'b' }),
    replica(3, { a: 'c' }),
  ];
  t.equal(second.labels, first.labels);
  t.equal(other.ports, first.ports);
  t.same([...other.labels], [['a', 'c']]);
});

t.test('policies with the same name each keep their own location', async (t) => {
  const places = ['a', 'b', 'a'].map(
    (namespace) => read(policy(`${namespace}/deny`, {})).origin.locate([]).object,
  );
  t.same(places, ['NetworkPolicy a/deny', 'NetworkPolicy b/deny', 'NetworkPolicy a/deny']);
});

t.test('interning never mixes or changes objects that are only similar', async (t) => {
  const random = seeded(1);
  const some = (choices) => choices.filter(() => random.below(2));
  const labels = () =>
    Object.fromEntries(some(['a', 'b']).map((key) => [key, random.pick(['', 'x'])]));
  const peers = () => some([app('a'), { namespaceSelector: {} }, block('10.0.0.0/8'), app('b')]);
  const rules = (field) =>
    some([0, 1]).map(() => ({
      [field]: peers(),
      ports: some([tcp(80), tcp('http'), tcp(80, 90)]),
    }));
  const makers = [
    () =>
      pod('p', some(['10.0.0.1', 'fd00::1']), {
        labels: labels(),
        image: random.pick([undefined, 'i']),
      }),
    () =>
      service(
        's',
        ['10.96.0.1'],
        some([
          [80, 80],
          [81, 'http'],
        ]),
        { selector: labels() },
      ),
    () =>
      policy('p', {
        podSelector: { matchLabels: labels() },
        policyTypes: some(['Ingress', 'Egress']),
        ingress: rules('from'),
        egress: rules('to'),
      }),
  ];
  const values = Array.from({ length: 3000 }, () => random.pick(makers)());
  const wrong = values.map(read).filter((object, index) => {
    const alone = parseObject({ value: values[index], origin: object.origin, problems: [] });
    return !isDeepStrictEqual(object, alone.object);
  });
  t.same(wrong, []);
});
