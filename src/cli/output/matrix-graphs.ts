/** Formats a matrix for Mermaid and Graphviz. Users' text appears only in labels, escaped. */
import type { Matrix, MatrixEndpoint } from '../../analysis/reachability/matrix.js';
import { printable } from '../../errors/problem.js';
import { groupBy } from '../../model/multimap.js';
import { edgesOf, notesOn } from './matrix-text.js';
import { indent } from './print.js';

export const MAX_MERMAID_EDGES = 500;

interface Syntax {
  readonly group: (id: string, name: string, members: string[]) => string[];
  readonly end: (id: string, end: MatrixEndpoint) => string;
  readonly edge: (from: string, to: string, lines: readonly string[], isRuled: boolean) => string;
}

function statements(matrix: Matrix, syntax: Syntax): string[] {
  const ids = new Map(matrix.ends.map(({ name }, index) => [name, `end${index}`]));
  const idOf = (name: string): string => ids.get(name) ?? '';
  const groups = [...groupBy(matrix.ends, ({ namespace }) => namespace)];
  return [
    ...groups.flatMap(([namespace, ends], index) => {
      const members = ends.map((end) => syntax.end(idOf(end.name), end));
      return namespace === undefined
        ? members
        : syntax.group(`cluster${index}`, namespace, indent(members));
    }),
    ...edgesOf(matrix).map(({ from, to, lines, isRuled }) =>
      syntax.edge(idOf(from), idOf(to), lines, isRuled),
    ),
  ];
}

function shortName({ name, namespace }: MatrixEndpoint): string {
  return namespace === undefined ? name : name.slice(namespace.length + 1);
}

export function mermaidOf(matrix: Matrix): string[] {
  const escape = (text: string): string =>
    printable(text).replace(
      /[^a-zA-Z\d ,/+-]/gu,
      (character) => `#${character.codePointAt(0) ?? 0};`,
    );
  const label = (...lines: readonly string[]): string => `"${lines.map(escape).join('<br>')}"`;
  return [
    'flowchart LR',
    ...indent([
      ...notesOn(matrix).map((note) => `%% ${note}`),
      ...statements(matrix, {
        group: (id, name, members) => [`subgraph ${id} [${label(name)}]`, ...members, 'end'],
        end: (id, end) =>
          end.namespace ? `${id}[${label(shortName(end))}]` : `${id}([${label(end.name)}])`,
        edge: (from, to, lines, isRuled) =>
          `${from} ${isRuled ? '-->' : '-.->'}|${label(...lines)}| ${to}`,
      }),
    ]),
  ];
}

export function dotOf(matrix: Matrix): string[] {
  const escape = (text: string): string =>
    printable(text).replace(/["\\]/g, '\\$&').replaceAll('&', '&amp;');
  const label = (...lines: readonly string[]): string => `label="${lines.map(escape).join('\\n')}"`;
  return [
    'digraph matrix {',
    ...indent([
      `graph [rankdir=LR, fontname=Helvetica, ${label(...notesOn(matrix))}];`,
      'node [shape=box, style=rounded, fontname=Helvetica];',
      'edge [fontname=Helvetica, fontsize=10];',
      ...statements(matrix, {
        group: (id, name, members) => [`subgraph ${id} {`, `  ${label(name)};`, ...members, '}'],
        end: (id, end) =>
          `${id} [${label(shortName(end))}${end.namespace ? '' : ', shape=ellipse'}];`,
        edge: (from, to, lines, isRuled) =>
          `${from} -> ${to} [${label(...lines)}${isRuled ? '' : ', style=dashed, color=gray50'}];`,
      }),
    ]),
    '}',
  ];
}
