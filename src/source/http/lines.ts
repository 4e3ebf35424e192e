/** Yields only complete lines. Throws as soon as an incomplete line exceeds `maxLength`. */
export async function* wholeLines(
  chunks: AsyncIterable<string>,
  maxLength = Infinity,
): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of chunks) {
    const [first = '', ...others] = chunk.split('\n');
    const lines = [rest + first, ...others];
    rest = lines.pop() ?? '';
    yield* lines;
    if (rest.length > maxLength) throw new Error(`a line is longer than ${maxLength} bytes`);
  }
}
