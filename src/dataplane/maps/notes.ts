/** Notes: text stored in a BPF map, so that commands can read it without a running agent. */
import { gunzipSync, gzipSync } from 'node:zlib';

import type { RuleList } from '../../policy/rules.js';
import { u32 } from '../bpf/codec.js';
import type { KeyOf, Maps } from '../bpf/map.js';
import { noteChunk } from '../layout.js';
import { decodeRules, decodeStatus } from '../pins/note-format.js';
import type { AgentStatus } from './agent-status.js';

const CHUNK_BYTES = noteChunk.size - u32.size;

type NoteId = Omit<KeyOf<'notes'>, 'chunk'>;

export const STATUS_NOTE: NoteId = { kind: 'status', id: 0 };

export async function writeNotes(maps: Maps, notes: readonly [NoteId, string][]): Promise<void> {
  await maps.notes.set(
    notes.flatMap(([id, text]) => {
      const packed = gzipSync(text);
      // A partial chunk ends the note, so chunks left over from a longer note are harmless.
      return Array.from({ length: Math.floor(packed.length / CHUNK_BYTES) + 1 }, (_, chunk) => {
        const bytes = packed.subarray(chunk * CHUNK_BYTES, (chunk + 1) * CHUNK_BYTES);
        return [
          { ...id, chunk },
          { length: bytes.length, bytes },
        ] as const;
      });
    }),
  );
}

export function keysOfNote(maps: Maps, id: NoteId): KeyOf<'notes'>[] {
  const keys: KeyOf<'notes'>[] = [];
  while (maps.notes.get({ ...id, chunk: keys.length })) keys.push({ ...id, chunk: keys.length });
  return keys;
}

/** Undefined if the note is missing or half-written, which gzip's checksum detects. */
function readNote(maps: Pick<Maps, 'notes'>, id: NoteId): string | undefined {
  const chunks: Buffer[] = [];
  do {
    const chunk = maps.notes.get({ ...id, chunk: chunks.length });
    if (!chunk) return undefined;
    chunks.push(chunk.bytes.subarray(0, chunk.length));
  } while (chunks.at(-1)?.length === CHUNK_BYTES);
  try {
    return gunzipSync(Buffer.concat(chunks)).toString();
  } catch {
    return undefined;
  }
}

export function readStatus(maps: Pick<Maps, 'notes'>): AgentStatus | undefined {
  const text = readNote(maps, STATUS_NOTE) ?? readNote(maps, STATUS_NOTE);
  return text === undefined ? undefined : decodeStatus(text);
}

export function readRules(maps: Maps, ruleSet: number): RuleList | undefined {
  const text = readNote(maps, { kind: 'rule_set', id: ruleSet });
  return text === undefined ? undefined : decodeRules(text);
}
