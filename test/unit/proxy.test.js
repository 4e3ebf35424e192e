import t from 'tap';

import { proxyFor, proxyVariables } from '../../dist/source/http/proxy.js';

function setVariables(variables) {
  for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) delete process.env[name];
  Object.assign(process.env, variables);
}

const hostFor = (url) => proxyFor(new URL(url))?.host;

t.test('each scheme has its variable, in upper or lower case', async (t) => {
  setVariables({
    HTTPS_PROXY: 'upper:1',
    https_proxy: 'lower:2',
    HTTP_PROXY: '',
    http_proxy: 'b:3',
  });
  t.same(['https://a.test', 'http://a.test'].map(hostFor), ['upper:1', 'b:3']);
  t.same(proxyVariables(), [
    { name: 'HTTPS_PROXY', value: 'upper:1' },
    { name: 'HTTP_PROXY', value: 'b:3' },
  ]);
  setVariables({ HTTP_PROXY: 'b:3' });
  t.equal(hostFor('https://a.test'), undefined);
});

t.test('NO_PROXY is read as Go reads it', async (t) => {
  for (const [NO_PROXY, direct, proxied] of [
    ['', ['localhost', '127.0.0.2:1', '[::1]'], ['a.test', '10.0.0.1']],
    ['b.test,*', ['a.test', '10.0.0.1'], []],
    [' A.test ,,', ['a.test', 'b.a.test:1'], ['ba.test', 'a.test.b']],
    ['.a.test,*.b.test', ['x.a.test', 'x.b.test'], ['a.test', 'b.test']],
    ['a.test:443,b.test:1', ['a.test', 'b.test:1'], ['a.test:1', 'b.test']],
    ['bücher.test', ['bücher.test'], ['bucher.test']],
    ['10.96.0.1/12', ['10.96.0.1', '10.111.0.1:1'], ['10.112.0.1', 'a.test', '[fd00::1]']],
    ['10.0.0.1,10.0.0.2:1,0.3', ['10.0.0.1:1', '10.0.0.2:1'], ['10.0.0.2', '10.0.0.3']],
    ['fd00::/64,FD01:0::1,[fd02::1]:1', ['[fd00::9]', '[fd01::1]', '[fd02::1]:1'], ['[fd02::1]']],
    ['::/0', ['[fd00::1]'], ['10.0.0.1']],
    ['10.0.0.0/33,:443,.,a.test/8', [], ['10.0.0.1', 'a.test', 'a.test.']],
  ]) {
    setVariables({ HTTPS_PROXY: 'proxy:1', NO_PROXY });
    const isDirect = (host) => hostFor(`https://${host}`) === undefined;
    t.same([...direct, ...proxied].filter(isDirect), direct, JSON.stringify(NO_PROXY));
  }
});

t.test('a proxy that is not a URL is an error that shows no password', async (t) => {
  for (const HTTPS_PROXY of ['ftp://me:secret@proxy', 'http://me:secret@proxy:port']) {
    setVariables({ HTTPS_PROXY });
    t.throws(() => hostFor('https://a.test'), {
      message: /^HTTPS_PROXY is not an http, https or socks5 URL$/,
    });
  }
});

t.test('a password that ends the host early is an error, and is not shown', async (t) => {
  for (const mark of '#/?') {
    setVariables({ HTTPS_PROXY: `http://me:12${mark}34@proxy:1` });
    t.throws(() => hostFor('https://a.test'), { message: /^HTTPS_PROXY has a password with/ });
  }
});
