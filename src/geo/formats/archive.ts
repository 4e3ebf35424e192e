/** Unpacks a tar or a zip. The libraries check no integrity, so this file does. */
import { crc32 } from 'node:zlib';

import { unzipSync } from 'fflate';
import { parseTar } from 'nanotar';

import { tooLarge } from './limits.js';
import { ListError } from './unpack.js';

export type Member = readonly [path: string, bytes: Uint8Array];

const TAR_BLOCK = 512;
const ZIP = { file: 'PK\x03\x04', entry: 'PK\x01\x02', end: 'PK\x05\x06' };
/** Marks a field whose real value is in a Zip64 record. */
const ZIP64 = 0xffffffff;

/** Returns undefined if the bytes are not an archive. */
export function unarchive(
  bytes: Buffer,
  isWanted: (path: string) => boolean,
  limit: number,
): Member[] | undefined {
  const isTar = bytes.toString('latin1', 257, 262) === 'ustar';
  if (!isTar && bytes.toString('latin1', 0, 4) !== ZIP.file) return undefined;
  try {
    return isTar ? untar(bytes, isWanted) : unzip(bytes, isWanted, limit);
  } catch (error) {
    if (error instanceof ListError) throw error;
    throw new ListError(`invalid ${isTar ? 'tar' : 'zip'}: it is damaged or cut off`);
  }
}

function untar(bytes: Buffer, isWanted: (path: string) => boolean): Member[] {
  let at = 0;
  while (bytes.readUInt8(at) !== 0) {
    const header = bytes.subarray(at, at + TAR_BLOCK);
    const octal = (from: number, to: number): number =>
      parseInt(header.toString('latin1', from, to), 8);
    // The checksum's own field counts as spaces.
    const sum = header.reduce((total, byte, n) => total + (n >= 148 && n < 156 ? 32 : byte), 0);
    const size = octal(124, 136);
    if (octal(148, 156) !== sum || !(size >= 0)) throw new Error('a header is damaged');
    at += TAR_BLOCK * (1 + Math.ceil(size / TAR_BLOCK));
  }
  if (bytes.subarray(at).some(Boolean)) throw new Error('something follows its end');
  return parseTar(new Uint8Array(bytes))
    .filter((item) => item.type === 'file' && isWanted(item.name))
    .map((item) => [item.name, item.data ?? new Uint8Array()]);
}

function unzip(bytes: Buffer, isWanted: (path: string) => boolean, limit: number): Member[] {
  const checksums = checksumsIn(bytes);
  const paths: string[] = [];
  let total = 0;
  const members = unzipSync(bytes, {
    filter: ({ name, size, originalSize }) => {
      // An uncompressed entry is copied at `size`, whatever `originalSize` claims.
      total += Math.max(size, originalSize);
      if (total > limit) throw new ListError(`${tooLarge(limit)} unpacked`);
      if (paths.push(name) > checksums.length) throw new Error('it counts too many entries');
      return isWanted(name);
    },
  });
  if (paths.length < checksums.length) throw new Error('it counts too few entries');
  return paths.flatMap((path, index): Member[] => {
    const member = members[path];
    if (member && crc32(member) !== checksums[index]) throw new Error('a checksum is wrong');
    return member ? [[path, member]] : [];
  });
}

/** The CRC-32 of each entry, in the order of the central directory. */
function checksumsIn(zip: Buffer): number[] {
  const end = zip.lastIndexOf(ZIP.end);
  let at = zip.readUInt32LE(end + 16);
  if (at === ZIP64) at = zip.readUInt32LE(zip.readUInt32LE(end - 12) + 48);
  const checksums: number[] = [];
  while (zip.toString('latin1', at, at + 4) === ZIP.entry) {
    const [length, file] = [zip.readUInt16LE(at + 28), zip.readUInt32LE(at + 42)];
    const nameAt = (start: number): Buffer => zip.subarray(start, start + length);
    // A name has no checksum, but is written twice.
    if (file !== ZIP64 && !nameAt(file + 30).equals(nameAt(at + 46)))
      throw new Error('a name is damaged');
    checksums.push(zip.readUInt32LE(at + 16));
    at += 46 + length + zip.readUInt16LE(at + 30) + zip.readUInt16LE(at + 32);
  }
  return checksums;
}
