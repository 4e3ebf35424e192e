/** Aborts on SIGINT or SIGTERM. The same signal a second time ends the process at once. */
export function untilTerminated(): AbortSignal {
  const stop = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.once(signal, () => {
      stop.abort();
    });
  }
  return stop.signal;
}
