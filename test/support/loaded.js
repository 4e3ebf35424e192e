// Preloaded into a command. At exit, prints which heavy modules the command has loaded.
import { Session } from 'node:inspector';

process.on('exit', () => {
  const urls = [];
  const session = new Session();
  session.connect();
  session.on('Debugger.scriptParsed', ({ params }) => urls.push(params.url));
  session.post('Debugger.enable');
  const packages = urls.flatMap((url) => /node_modules\/((@[^/]+\/)?[^/]+)/.exec(url)?.[1] ?? []);
  const addons = process.report.getReport().sharedObjects.filter((path) => path.endsWith('.node'));
  console.error(JSON.stringify({ packages: [...new Set(packages)], addons }));
});
