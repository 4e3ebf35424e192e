// The machine's own Chromium, headless and with no network access.
import { execFileSync } from 'node:child_process';

import { chromium } from 'playwright-core';

export function launchBrowser() {
  const found = () =>
    execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
  return chromium.launch({
    executablePath: process.env.CHROMIUM ?? found(),
    args: ['--disable-gpu', '--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND'],
  });
}
