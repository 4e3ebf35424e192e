// The page of `matrix -o html`, in a browser. PICTURE=docs/reference/matrix.png saves the manual's
// picture.
import { writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';

import t from 'tap';

import { bitfence } from '../support/agent.js';
import { launchBrowser } from '../support/browser.js';
import { ask } from '../support/command.js';
import { accessPolicy, deployment, policy } from '../support/objects.js';

const folder = t.testdir();
const browser = await launchBrowser();
t.teardown(() => browser.close());

/** `errors` collects the page's errors, and requests for anything but the page. */
async function open({ stdout }) {
  const url = pathToFileURL(`${folder}/matrix.html`);
  writeFileSync(url, stdout);
  const page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  const errors = [];
  page.on('pageerror', ({ message }) => errors.push(message));
  page.on('console', (entry) => errors.push(entry.text()));
  page.on('request', (request) => request.url() === url.href || errors.push(request.url()));
  await page.goto(url.href);
  const edges = () =>
    page.$$eval('.edge', (all) =>
      Object.fromEntries(
        all.map((edge) => [
          edge.ariaLabel,
          [...edge.querySelectorAll('text')].map((line) => line.textContent),
        ]),
      ),
    );
  return { page, errors, edges };
}

t.test('the examples', async (t) => {
  const { connections } = JSON.parse(bitfence(['matrix', '-f', 'examples', '-o', 'json']).stdout);
  const pairs = (list) => [...new Set(list.map(({ from, to }) => `${from} to ${to}`))].sort();
  const ruled = connections.filter(({ egress, ingress }) => egress ?? ingress);
  const { page, errors, edges } = await open(bitfence(['matrix', '-f', 'examples', '-o', 'html']));
  const drawn = async () => Object.keys(await edges()).sort();

  t.same(await drawn(), pairs(ruled), 'each connection that a rule allows is drawn');
  t.equal(await page.locator('#rows tr').count(), connections.length, 'and all are listed');
  t.same((await edges())['shop/api to shop/db'], [
    '5432/tcp',
    'NetworkPolicy',
    'shop/api egress[0]',
    'NetworkPolicy',
    'shop/db ingress[0]',
  ]);

  await page.getByLabel('Namespace').selectOption('shop');
  const ofShop = ({ from, to }) => from.startsWith('shop/') || to.startsWith('shop/');
  t.same(await drawn(), pairs(ruled.filter(ofShop)), 'a namespace keeps its own');
  t.equal(await page.locator('#rows tr').count(), connections.filter(ofShop).length);
  if (process.env.PICTURE) await page.screenshot({ path: process.env.PICTURE });
  const boxes = await page.$$eval('.end rect, .edge text', (all) =>
    all.map((each) => each.getBoundingClientRect().toJSON()),
  );
  const overlap = (a, b) =>
    a.left < b.right - 2 && b.left < a.right - 2 && a.top < b.bottom - 2 && b.top < a.bottom - 2;
  t.same(
    boxes.filter((box) => boxes.some((other) => other !== box && overlap(box, other))),
    [],
    'no text hides another',
  );

  await page.getByLabel('need no rule').check();
  t.same(await drawn(), pairs(connections.filter(ofShop)), 'the rest are drawn on request');
  await page.getByRole('button', { name: 'shop/api' }).click();
  t.same(
    await drawn(),
    [
      'shop/api to address group partners',
      'shop/api to kube-system/dns',
      'shop/api to shop/db',
      'shop/web to shop/api',
    ],
    'a click keeps one end',
  );
  t.same(errors, []);
});

t.test("a rule's name stays text", async (t) => {
  const name = '</script><img src=x><!-- style --> $& "';
  const ordered = accessPolicy('p', {
    subject: { workloads: {} },
    ingress: { rules: [{ name, action: 'Allow' }] },
  });
  const { page, errors, edges } = await open(
    ask(['matrix', '-o', 'html'], [deployment('web'), ordered]),
  );
  t.match(await page.locator('#rows tr').first().textContent(), name);
  t.match(await edges(), {
    'default/deployment/web to default/deployment/web': ['all', 'AccessPolicy', /<\/script><img/],
  });
  t.equal(await page.locator('img').count(), 0);
  t.same(errors, []);
});

t.test('a graph that is too large asks for a namespace', async (t) => {
  const objects = Array.from({ length: 40 }, (_, n) => [
    ...['a', 'b', 'c'].map((name) => deployment(`team${n}/${name}`)),
    policy(`team${n}/own`, { podSelector: {}, ingress: [{ from: [{ podSelector: {} }] }] }),
  ]).flat();
  const { page, errors, edges } = await open(ask(['matrix', '-o', 'html'], objects));
  t.match(await page.getByRole('status').textContent(), 'choose a namespace');
  await page.getByLabel('Namespace').selectOption('team7');
  t.equal(Object.keys(await edges()).length, 9);
  t.same(errors, []);
});
