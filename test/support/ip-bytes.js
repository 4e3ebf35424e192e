/**
 * The bytes of an address in plain hexadecimal or dotted form. Independent of src/net on purpose.
 */
export function ipBytes(text) {
  if (!text.includes(':')) return text.split('.').map(Number);
  const [head, tail = []] = text.split('::').map((half) => half.split(':').filter(Boolean));
  return [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail]
    .map((group) => parseInt(group, 16))
    .flatMap((group) => [group >> 8, group & 0xff]);
}
