/** Names the common causes of syntax errors, of which a parser reports only the symptoms. */
import type { Problem } from '../../errors/problem.js';
import { lineAt } from './file-error.js';

export const TEMPLATE =
  'is a template, and must be rendered first: helm template CHART | bitfence COMMAND -f -';

const ODD_SPACE = String.raw`[\u00a0\u2000-\u200d\u202f\u2060\u3000\ufeff]`;
const CURLY_QUOTE = String.raw`[\u2018\u2019\u201c-\u201e]`;
const PASTED = new RegExp(`${ODD_SPACE}|${CURLY_QUOTE}`);
/** Such a character where YAML syntax belongs, rather than inside a sentence. */
const MISPLACED = new RegExp(`^(${PASTED.source})|^[\\w./-]*[:-]${ODD_SPACE}|${ODD_SPACE}$`);

export function hasPasted(text: string): boolean {
  return PASTED.test(text);
}

/** Describes a pasted curly quote or odd space in an unquoted key or value, if it has one. */
export function pastedIn(scalar: string): string | undefined {
  return describePasted(MISPLACED.exec(scalar)?.[0] ?? '');
}

function describePasted(text: string): string | undefined {
  const character = PASTED.exec(text)?.[0];
  if (character === undefined) return undefined;
  const code = `U+${character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}`;
  return new RegExp(CURLY_QUOTE).test(character)
    ? `has a curly quote (${code}), as pasted from a web page; type a straight one`
    : `has a non-breaking or invisible space (${code}), as pasted from a web page; type plain spaces`;
}

/** Call this before parsing, because a file with conflict markers may still parse. */
export function mergeConflictIn(file: string, text: string): Problem | undefined {
  const marker = /^(<{7}|>{7})( |\r?$)/m.exec(text);
  if (!marker) return undefined;
  return { file, line: lineAt(text, marker.index), message: 'has an unresolved merge conflict' };
}

/** Replaces a syntax error with its probable cause, if one is recognized. */
export function withSyntaxHint(problem: Problem, text: string): Problem {
  const { line } = problem;
  if (line === undefined || !problem.message.startsWith('invalid')) return problem;
  const fence = /^```/m.exec(text);
  if (fence)
    return {
      ...problem,
      line: lineAt(text, fence.index),
      message: 'has a Markdown code fence; remove it',
    };
  const lines = text.split('\n', line + 1);
  // A parser often reports an error one line away from its cause.
  for (const near of [line, line + 1, line - 1]) {
    const content = lines[near - 1]?.slice(0, 1000) ?? '';
    const message = /(?<![${])\{\{-? *[.$/a-z]/.test(content)
      ? TEMPLATE
      : /^ *\t/.test(content) && problem.message.includes('YAML')
        ? 'is indented with a tab, which YAML forbids; use spaces'
        : describePasted(content.replace(/#.*|"[^"]*"/g, ''));
    if (message !== undefined) return { ...problem, line: near, message };
  }
  return /\{\{-? *(\.Values|\.Release|include )/.test(text)
    ? { ...problem, message: TEMPLATE }
    : problem;
}
