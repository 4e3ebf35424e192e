/**
 * Notices, without writing anything, that nobody reads the monitor any more.
 *
 * A pipe shows that itself, but not under `kubectl exec`: when the client goes, containerd sends no
 * signal, and its shim holds the pipes open. What does close is the TCP connection on which the
 * runtime streams the output to the kubelet. The agent's pod has the node's network, so it can see that.
 */
import { fstatSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { addon } from '../../dataplane/bpf/addon.js';
import { localSockets } from '../../dataplane/host/local-sockets.js';
import { codeOf } from '../../errors/problem.js';

/** The most that SPDY or WebSocket, TLS and a ping add to a write. */
const FRAMING_BYTES = 64;
const POLL_MS = 50;
/** For the whole greeting. */
const MAX_POLLS = 100;
/** The lengths of the greeting's first writes. They differ, and a carrier's framing does not. */
const PIECES = [2, 5, 3, 6, 4];
/** How many of them a socket must be seen to send. */
const MATCHES_NEEDED = 3;

/** By each socket's cookie. */
type BytesSent = ReadonlyMap<bigint, number>;

export class OutputWatcher {
  readonly #gone = new AbortController();
  readonly gone: AbortSignal = this.#gone.signal;
  /** The sockets that carried the greeting. Should others look the same, all must close. */
  #streams: bigint[] = [];

  constructor() {
    // Left to main.ts, EPIPE would end the process with the slot still leased.
    for (const stream of [process.stdout, process.stderr]) {
      stream.on('error', (error: Error) => {
        if (codeOf(error) !== 'EPIPE') throw error;
        this.#gone.abort();
      });
    }
  }

  /** Writes a line on stderr. In a pod, it ends the line once it has seen which way the rest went. */
  async greet(line: string): Promise<void> {
    const isInPod = process.env.KUBERNETES_SERVICE_HOST !== undefined;
    const stderr = fstatSync(process.stderr.fd);
    const isRelayed = isInPod && (stderr.isFIFO() || stderr.isSocket() || process.stderr.isTTY);
    // A kernel may lack sock_diag.
    const before = isRelayed ? await localSockets().catch(() => undefined) : undefined;
    if (before) this.#streams = await streamsCarrying(line, before);
    process.stderr.write(before ? '\n' : `${line}\n`);
  }

  async check(): Promise<void> {
    const open = this.#streams.length > 0 ? await localSockets() : undefined;
    const isClosed = open !== undefined && !this.#streams.some((cookie) => open.has(cookie));
    if (isClosed || !addon().hasReader(process.stdout.fd)) this.#gone.abort();
  }
}

/** Writes the text piece by piece, and finds the sockets whose sends follow the pieces' lengths. */
async function streamsCarrying(text: string, first: BytesSent): Promise<bigint[]> {
  const bytes = Buffer.from(text);
  const sends = new SendTracker(first);
  const matches = new Map<string, number>();
  const streams: bigint[] = [];
  let written = 0;
  for (const length of PIECES) {
    if (streams.length > 0 || sends.pollsLeft === 0) break;
    process.stderr.write(bytes.subarray(written, (written += length)));
    for (const [cookie, framing] of await sends.framingsOf(length)) {
      const key = `${cookie} ${framing}`;
      matches.set(key, (matches.get(key) ?? 0) + 1);
      if (matches.get(key) === MATCHES_NEEDED) streams.push(cookie);
    }
  }
  process.stderr.write(bytes.subarray(written));
  return streams;
}

/** Follows what the local sockets send, from one piece of the greeting to the next. */
class SendTracker {
  pollsLeft = MAX_POLLS;
  #latest: BytesSent;

  constructor(first: BytesSent) {
    this.#latest = first;
  }

  /** Waits for sockets to send `length` bytes and some framing. Gives its size, by their cookies. */
  async framingsOf(length: number): Promise<Map<bigint, number>> {
    const before = this.#latest;
    const framings = new Map<bigint, number>();
    for (let isLast = false; !isLast && this.pollsLeft > 0; this.pollsLeft--) {
      // One look more after the first find, which may have been a quicker stranger.
      isLast = framings.size > 0;
      await sleep(POLL_MS);
      this.#latest = await localSockets();
      for (const [cookie, sent] of this.#latest) {
        const framing = sent - (before.get(cookie) ?? Infinity) - length;
        if (framing >= 0 && framing <= FRAMING_BYTES) framings.set(cookie, framing);
      }
    }
    return framings;
  }
}
