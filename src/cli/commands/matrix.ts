import { type Matrix, matrixOf } from '../../analysis/reachability/matrix.js';
import { addPlaceholderPods } from '../../analysis/reachability/placeholder-pods.js';
import { UserError } from '../../errors/problem.js';
import { loadSnapshot, type SnapshotFlags } from '../load.js';
import { dotOf, MAX_MERMAID_EDGES, mermaidOf } from '../output/matrix-graphs.js';
import { edgesOf, notesOn, rowOf } from '../output/matrix-text.js';
import { print, printLines, table, warn } from '../output/print.js';
import { clearProgress, showProgress } from '../output/progress.js';

export interface ReachabilityFlags extends SnapshotFlags {
  readonly namespace?: readonly string[];
  readonly icmp?: boolean;
}

export interface MatrixFlags extends ReachabilityFlags {
  readonly ruled?: boolean;
  readonly output: 'table' | 'json' | 'mermaid' | 'dot' | 'html';
}

export function onProgress(done: number, total: number): void {
  showProgress(`Evaluating connections: ${Math.floor((100 * done) / total)}%`);
}

export async function matrix(flags: MatrixFlags): Promise<void> {
  const { output, namespace: namespaces, icmp, ruled } = flags;
  const snapshot = await loadSnapshot(flags);
  if (flags.filename) addPlaceholderPods([snapshot]);
  const found = matrixOf(snapshot, { namespaces, icmp, ruled, onProgress });
  if (found.ends.length === 0)
    throw new UserError('there is no workload, Pod or Node: give their manifests too');

  if (output === 'html') {
    const page = (await import('../output/matrix-html.js')).pageOf(found);
    clearProgress();
    process.stdout.write(page);
  } else if (output === 'dot') {
    printLines(dotOf(found));
  } else if (output === 'mermaid') {
    const { length } = edgesOf(found);
    const message = `Mermaid draws at most ${MAX_MERMAID_EDGES} edges, and this has ${length}: give --namespace or --ruled`;
    if (length > MAX_MERMAID_EDGES) warn([{ message }]);
    printLines(mermaidOf(found));
  } else {
    print({ output }, found, () => describe(found), [[/^FROM .*/g, 'bold']]);
  }
}

function describe(found: Matrix): string[] {
  const rows = found.connections.map(rowOf);
  const notes = notesOn(found);
  return [
    ...(rows.length > 0
      ? table([['FROM', 'TO', 'PORTS', 'ALLOWED BY'], ...rows])
      : ['There is no such connection.']),
    ...(notes.length > 0 ? ['', ...notes] : []),
  ];
}
