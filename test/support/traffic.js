// Real sockets between hosts, each a process in a network namespace.
import { Host } from '../../dist/demo/host.js';

export const SOCKETS = new URL('../../dist/demo/sockets.js', import.meta.url);
const CONVERSATIONS = new URL('long-connections.js', import.meta.url);

/** A pass gets a long timeout, so that a busy machine is not mistaken for a drop. */
const TIMEOUT_MS = { pass: 60_000, drop: 700 };

export class Traffic {
  /** Keyed by address. */
  #hosts = new Map();
  #namespaces = new Map();
  #started = [];
  #words = 0;
  #lastPort = 20_000;

  constructor(t) {
    t.teardown(() => this.#started.forEach((host) => host.stop()));
  }

  addHost(namespace, addresses) {
    const host = new Host(namespace);
    this.#started.push(host);
    for (const address of addresses) {
      this.#hosts.get(address)?.stop();
      this.#hosts.set(address, host);
      this.#namespaces.set(address, namespace);
    }
  }

  namespaceOf(address) {
    return this.#namespaces.get(address);
  }

  /** Whether a TCP handshake with a server that is not a test's own succeeds. */
  connects(source, address, port, expected) {
    return this.call(
      source,
      CONVERSATIONS,
      'connects',
      { source, address, port },
      TIMEOUT_MS[expected],
    );
  }

  /** Calls a module's function in the host that has an address. */
  call(address, module, name, ...args) {
    return this.#hosts.get(address).call(module, name, ...args);
  }

  /**
   * Whether the outcome is `expected`, "pass" or "drop". A drop means no response and nothing
   * delivered. `via` and `viaPort` are the address and port to dial, if NAT translates them to the
   * server's.
   */
  async outcome(
    expected,
    source,
    address,
    service,
    { size = 0, sourcePort, via = address, viaPort } = {},
  ) {
    const [protocol, port] = service.split('/');
    const target = { protocol, address, port: Number(port) };
    const server = this.#hosts.get(address);
    await server.call(SOCKETS, 'listen', target);
    const payload = `word-${++this.#words}`.padEnd(size);
    const attempt = {
      ...target,
      address: via,
      port: viaPort ?? target.port,
      source,
      sourcePort,
      payload,
      timeoutMs: TIMEOUT_MS[expected],
    };
    const outcome = await this.#hosts.get(source).call(SOCKETS, 'attempt', attempt);
    const isHalfWay = outcome === 'drop' && (await server.call(SOCKETS, 'hasReceived', payload));
    return isHalfWay ? 'delivered, but not answered' : outcome;
  }

  /** Whether a datagram reaches this server through an address that is translated at random. */
  async delivers(source, address, port, { via, viaPort }) {
    const server = this.#hosts.get(address);
    await server.call(SOCKETS, 'listen', { protocol: 'udp', address, port });
    const payload = `word-${++this.#words}`;
    const attempt = { protocol: 'udp', address: via, port: viaPort, source, payload };
    await this.call(source, SOCKETS, 'attempt', { ...attempt, timeoutMs: TIMEOUT_MS.drop });
    return server.call(SOCKETS, 'hasReceived', payload);
  }

  /** Tries rows of [expected, from, to, "tcp/80", options], all at once. */
  async check(t, rows) {
    for (const [, , address, service] of rows) {
      const [protocol, port] = service.split('/');
      await this.#hosts
        .get(address)
        .call(SOCKETS, 'listen', { protocol, address, port: Number(port) });
    }
    const outcomes = await Promise.all(rows.map((row) => this.outcome(...row)));
    rows.forEach(([expected, from, to, service, options], index) => {
      t.equal(
        outcomes[index],
        expected,
        `${from} to ${to} ${service}${options ? ` ${JSON.stringify(options)}` : ''}: ${expected}`,
      );
    });
  }

  /**
   * Opens a connection to a port of its own, and leaves it open. `options` go to
   * long-connections.js.
   */
  async converse(protocol, source, address, options = {}) {
    const port = ++this.#lastPort;
    const [client, server] = [source, address].map(
      (end) =>
        (name, ...args) =>
          this.#hosts.get(end).call(CONVERSATIONS, name, ...args),
    );
    await server('serve', { protocol, address, port, ...options });
    await client('dial', { protocol, address: options.via ?? address, port, source, ...options });
    const speaks =
      (speaker, listener) =>
      async (expected = 'pass') => {
        const word = `word-${++this.#words}`;
        await speaker('say', port, word);
        return (await listener('hears', port, word, TIMEOUT_MS[expected])) ? 'pass' : 'drop';
      };
    const conversation = {
      name: `${protocol} from ${source} to ${address}`,
      port,
      asks: speaks(client, server),
      answers: speaks(server, client),
      chatter: (speaker = 'client') => (speaker === 'client' ? client : server)('chatter', port),
      /**
       * Stops the chatter. Returns how many words the speaker sent, and how many of them arrived.
       */
      async hush(expected = 'pass', speaker = 'client') {
        const [from, to] = speaker === 'client' ? [client, server] : [server, client];
        const said = await from('hush', port);
        return { said, heard: await to('chatterHeard', port, said, TIMEOUT_MS[expected]) };
      },
      /** TCP retransmits a dropped word for minutes, and a later test would count those packets. */
      reset: () => Promise.all([client('reset', port), server('reset', port)]),
    };
    if ((await conversation.asks()) !== 'pass')
      throw new Error(`${conversation.name} did not open`);
    return conversation;
  }
}
