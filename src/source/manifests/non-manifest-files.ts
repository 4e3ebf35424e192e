/** Recognizes other YAML and JSON files, which must neither fail a folder nor hide a policy. */
import { basename, dirname, sep } from 'node:path';

import { type ParseError, parse as parseJsonc } from 'jsonc-parser';

import type { FileContents } from './documents.js';
import { TEMPLATE } from './syntax-hints.js';

const TOOL_FILE =
  /^(([jt]sconfig|package|composer|deno|devcontainer|renovate|pnpm|Chart|values|(docker-)?compose|mkdocs|action|codecov|azure-pipelines|bitbucket-pipelines|cloudbuild|buildspec|openapi|swagger)([.-].*)?|.*\.schema)\.(json|ya?ml)$/;
const KUSTOMIZATION = /^kustomization\.ya?ml$/;
const POLICY = /(Network|Access|Request)Policy|GeoBlocking|podSelector|policyTypes/;
const MANIFEST = /apiVersion|\b(kind|spec)["']?\s*:/;
/** What file managers, browsers, git mergetool and people add to the name of a copy. */
const COPY =
  /( - Copy( \(\d+\))?| copy( \d+)?| ?\(([^()]*copy[^()]*|\d+)\)|[._-](bak|backup|copy|old|orig)|_(BACKUP|BASE|LOCAL|REMOTE)_\d+)(?=\.\w+$)/i;

/** If the path is named like a copy, the path of the original. */
export function originalOfCopy(path: string): string | undefined {
  return COPY.test(path) ? path.replace(COPY, '') : undefined;
}

/** For a file found in a folder that has never had objects. A skipped file comes back blank. */
export function skipIfNotManifest(contents: FileContents, text: string): FileContents {
  const { file, objects, problems, unparsed } = contents;
  const skipped = (...messages: string[]): FileContents => ({
    file,
    objects: [],
    problems: [],
    isBlank: true,
    warnings: messages.map((message) => ({ file, message })),
  });

  if (problems[0]?.message === TEMPLATE) {
    const isInChart = dirname(file).split(sep).includes('templates');
    return isInChart && !POLICY.test(text) ? skipped(`is skipped: it ${TEMPLATE}`) : contents;
  }
  if (KUSTOMIZATION.test(basename(file)) && unparsed === undefined) {
    const remedy = `kubectl kustomize ${dirname(file)} | bitfence COMMAND -f -`;
    const message = `is not applied, so its namespace, labels and patches are missing: ${remedy}`;
    return { ...contents, warnings: [{ file, message }] };
  }
  if (objects.some(({ value }) => 'kind' in value)) return contents;
  if (TOOL_FILE.test(basename(file))) {
    const isKnownHarmless =
      problems.length === 0
        ? !objects.some(({ value }) => 'spec' in value)
        : !MANIFEST.test(text) && !POLICY.test(text);
    return isKnownHarmless ? skipped() : contents;
  }
  if (MANIFEST.test(text) || POLICY.test(text)) return contents;
  // Plain text or invalid syntax may be what a failed export left, so it stays an error.
  const isData =
    unparsed === undefined
      ? objects.length > 0 || (problems.length > 0 && !contents.isBlank)
      : isJsonWithComments(contents, text);
  return isData ? skipped('holds no Kubernetes objects') : contents;
}

function isJsonWithComments({ problems }: FileContents, text: string): boolean {
  if (!problems[0]?.message.startsWith('invalid JSON')) return false;
  const errors: ParseError[] = [];
  try {
    parseJsonc(text, errors, { allowTrailingComma: true });
  } catch {
    // A quote in a comment can hide deep nesting from `scanJson`, and the stack overflows.
    return false;
  }
  return errors.length === 0;
}
