/**
 * Bounds the memory that an HTTP server's clients can hold. Node limits the size of one request's
 * headers, but neither the sum over all connections nor the number of pipelined requests.
 *
 * Node has no public way to see each read without leaving its fast path, or to stop the parser in
 * the middle of a read. test/unit/client-limits.test.js fails if the internals used here change.
 */
import type { IncomingMessage, Server } from 'node:http';
import type { Socket } from 'node:net';

import { ClientMemory } from './client-memory.js';

/** A client that holds more than this is closed before any that holds less. */
const HEAVY_BYTES = 64 * 1024;

export interface Limits {
  readonly connections: number;
  /** For the unfinished and unanswered requests of all connections together. */
  readonly bytes: number;
  /** Node discards further lines, so a server that reads headers must refuse such a request. */
  readonly headerLines: number;
  /** How many requests of a connection may wait behind an unsent response. */
  readonly pipelined: number;
}

interface HttpSocket extends Socket {
  readonly parser: {
    readonly constructor: { readonly kOnExecute: number };
    /** Called for each request's head. -1 stops the parser. */
    onIncoming: (request: IncomingMessage, keepAlive: boolean) => number;
    /** At `kOnExecute`: called after each read. */
    [hook: number]: (bytes: number | Error) => void;
  };
  /** The response that is being sent. */
  readonly _httpMessage?: unknown;
}

interface Client {
  readonly socket: Socket;
  readonly memory: ClientMemory;
  /** Its part of the total. */
  bytes: number;
  /** Orders the clients by their last request or, without one, their arrival. */
  turn: number;
}

export class ClientLimits {
  /** The connections that were closed to stay within the limits. */
  closed = 0;
  readonly #limits: Limits;
  readonly #clients = new Map<Socket, Client>();
  #bytes = 0;
  /** Held by the connections that were closed in this turn of the event loop, until it ends. */
  #closingBytes = 0;
  #turn = 0;

  constructor(server: Server, limits: Limits, event = 'connection') {
    this.#limits = limits;
    server.maxHeadersCount = limits.headerLines + 1;
    // A reused parser would bring an earlier connection's buffers with it.
    (process.getBuiltinModule('_http_common') as { parsers: { max: number } }).parsers.max = 0;
    server.on(event, (socket: HttpSocket) => {
      this.#admit(socket);
    });
  }

  /** Counts the part of a response that the kernel has not taken against its connection. */
  addUnsent(socket: Socket, bytes: number): void {
    const client = this.#clients.get(socket);
    client?.memory.addUnsent(bytes);
    if (client) this.#update(client);
  }

  #admit(socket: HttpSocket): void {
    if (this.#clients.size >= this.#limits.connections) this.#makeRoom();
    const memory = new ClientMemory(this.#limits.headerLines);
    const client = { socket, memory, bytes: 0, turn: ++this.#turn };
    this.#clients.set(socket, client);
    socket.on('close', () => {
      if (this.#clients.delete(socket)) this.#bytes -= client.bytes;
    });

    const { parser } = socket;
    const { kOnExecute } = parser.constructor;
    const { onIncoming, [kOnExecute]: onExecute } = parser;
    parser.onIncoming = (request, keepAlive): number => {
      client.turn = ++this.#turn;
      memory.addRequest(request, Boolean(socket._httpMessage));
      if (memory.pipelined > this.#limits.pipelined) this.#close(client);
      return socket.destroyed ? -1 : onIncoming(request, keepAlive);
    };
    parser[kOnExecute] = (bytes): void => {
      onExecute?.(bytes);
      if (typeof bytes === 'number') memory.addRead(bytes);
      this.#update(client);
    };
  }

  #update(client: Client): void {
    if (client.socket.destroyed) return;
    const { bytes } = client.memory;
    this.#bytes += bytes - client.bytes;
    client.bytes = bytes;
    if (this.#bytes > this.#limits.bytes) this.#makeRoom();
  }

  /** Closes the heavy clients, then the longest idle. It frees an eighth, so that sorts are rare. */
  #makeRoom(): void {
    const { bytes, connections } = this.#limits;
    const rank = (client: Client): number =>
      Number(client.bytes > HEAVY_BYTES || client.memory.pipelined > 0);
    const order = [...this.#clients.values()].sort((a, b) => rank(b) - rank(a) || a.turn - b.turn);
    for (const client of order) {
      if (this.#bytes <= (bytes * 7) / 8 && this.#clients.size <= (connections * 7) / 8) return;
      this.#close(client);
    }
  }

  #close(client: Client): void {
    if (!this.#clients.delete(client.socket)) return;
    this.closed++;
    this.#bytes -= client.bytes;
    client.socket.destroy();

    const [before, most] = [this.#closingBytes, this.#limits.bytes / 2];
    this.#closingBytes += client.memory.bytes;
    if (before === 0) setImmediate(() => (this.#closingBytes = 0));
    if (before <= most && this.#closingBytes > most) this.#stopReadingForThisTurn();
  }

  #stopReadingForThisTurn(): void {
    const reading = [...this.#clients.keys()].filter((socket) => !socket.isPaused());
    for (const socket of reading) socket.pause();
    setImmediate(() => {
      // The newest first, so that a new client does not wait behind a backlog of slow ones.
      for (const socket of reading.reverse()) socket.resume();
    });
  }
}
