/** A matrix as one self-contained HTML page. Its script and style sheet are in web/. */
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

import type { Matrix } from '../../analysis/reachability/matrix.js';
import { printable } from '../../errors/problem.js';
import { packagePath } from '../../package.js';
import { describePorts, notesOn } from './matrix-text.js';

function asset(name: string): string {
  return readFileSync(packagePath(`web/${name}`), 'utf8');
}

/** The source of the graph layout library, preceded by its licence. */
function dagre(): string {
  const root = dirname(createRequire(import.meta.url).resolve('@dagrejs/dagre/package.json'));
  const read = (name: string): string => readFileSync(join(root, name), 'utf8');
  return `/* dagre\n${read('LICENSE')}*/\n${read('dist/dagre.min.js').replace(/^\/\/# source.*/m, '')}`;
}

export function pageOf(matrix: Matrix): string {
  const connections = matrix.connections.map((connection) => ({
    from: connection.from,
    to: connection.to,
    ports: describePorts(connection),
    rules: [connection.egress, connection.ingress].flatMap((rule) => {
      const place = rule?.file && `${printable(rule.file)}:${rule.line ?? ''}`;
      return rule ? { name: printable(rule.name), place } : [];
    }),
  }));
  const data = JSON.stringify({ ends: matrix.ends, connections, notes: notesOn(matrix) });
  const [style, script] = [asset('matrix.css'), `${dagre()}\n${asset('matrix.js')}`];
  const hash = (text: string): string =>
    `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
  const parts: Readonly<Record<string, string>> = {
    policy: `<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src ${hash(script)}; style-src ${hash(style)}">`,
    style: `<style>${style}</style>`,
    data: `<script type="application/json" id="data">${data.replaceAll('<', '\\u003c')}</script>`,
    script: `<script>${script}</script>`,
  };
  return asset('matrix.html').replace(/<!-- (\w+) -->/g, (_, name: string) => parts[name] ?? '');
}
