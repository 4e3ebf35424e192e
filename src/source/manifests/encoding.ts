/** Detects a manifest's encoding, and decodes it. */
import { isUtf8 } from 'node:buffer';

import { FileError, lineAt } from './file-error.js';

const REMEDY = 'save the file as UTF-8';
const APPENDED = `as ">>" leaves it when two shells differ; ${REMEDY}`;

/** The result has no byte-order marks, and every line ends in "\n" or "\r\n". */
export function decodeManifest(bytes: Buffer): string {
  let text = decode(bytes);
  // DOS ends a text with Ctrl-Z, and C with one NUL.
  if (/[^\0]\0$/.test(text.slice(-2)) || text.endsWith('\x1a')) text = text.slice(0, -1);
  refuseNul(text);
  // Concatenated files keep their byte-order marks.
  if (text.includes('\ufeff')) text = text.replace(/^\ufeff+/gm, '');
  return text.replace(/\r(?!\n)/g, '\n');
}

/** Detects the encoding as YAML 1.2 does: by a byte-order mark, or by NULs in the first bytes. */
function decode(bytes: Buffer): string {
  const start = bytes.toString('hex', 0, 4);
  if (/^(fffe|(?!00)..00)0000/.test(start)) return decodeUtf32(bytes, true);
  if (/^0000(feff|00(?!00))/.test(start)) return decodeUtf32(bytes, false);
  if (/^(fffe|(?!00)..00)/.test(start)) return decodeUtf16(bytes, 'utf-16le');
  if (/^(feff|00(?!00))/.test(start)) return decodeUtf16(bytes, 'utf-16be');

  const text = bytes.toString('utf8');
  if (isUtf8(bytes)) return text;
  if (bytes.includes(0)) refuseNul(text);
  const line = bytes
    .toString('latin1')
    .split('\n')
    .findIndex((each) => /[\x80-\xff]/.test(each) && !isUtf8(Buffer.from(each, 'latin1')));
  throw new FileError(`is not UTF-8, but perhaps a Windows code page; ${REMEDY}`, line + 1);
}

function decodeUtf16(bytes: Buffer, encoding: string): string {
  // Appended UTF-8 would decode as ideographs, and could pass for the rest of a comment.
  const narrow = bytes.indexOf('apiVersion');
  if (narrow >= 0) {
    const before = new TextDecoder(encoding).decode(bytes.subarray(0, narrow));
    throw new FileError(`changes from UTF-16 to UTF-8, ${APPENDED}`, lineAt(before, Infinity));
  }
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new FileError('is not text, or is UTF-16 that is damaged or cut short');
  }
}

function decodeUtf32(bytes: Buffer, isLittleEndian: boolean): string {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const units = Buffer.alloc(bytes.length);
  let length = 0;
  try {
    for (let at = 0; at < bytes.length; at += 4) {
      const point = view.getUint32(at, isLittleEndian);
      if (point <= 0xffff) length = units.writeUInt16LE(point, length);
      else length += units.write(String.fromCodePoint(point), length, 'utf16le');
    }
  } catch {
    throw new FileError('is not text, or is UTF-32 that is damaged or cut short');
  }
  return units.toString('utf16le', 0, length);
}

function refuseNul(text: string): void {
  const at = text.indexOf('\0');
  if (at < 0) return;
  const rest = text.slice(at, at + 16);
  const message = /^(\0[^\0]){4}/.test(rest)
    ? `changes from UTF-8 to UTF-16, ${APPENDED}`
    : /^\0+$/.test(rest)
      ? 'has a run of NUL bytes, as a crash leaves where text was lost'
      : 'is not text: it has a NUL byte';
  throw new FileError(message, lineAt(text, at));
}
