/** Answers the CNI plugin (see cni/): a pod starts only once its rules are in the kernel. */
import { once } from 'node:events';
import { chmod, mkdir, rm } from 'node:fs/promises';
import { createServer, type Server, type Socket } from 'node:net';
import { dirname } from 'node:path';

import type { Logger } from 'pino';
import { z } from 'zod';

import type { ObjectSource } from '../../daemon/object-source.js';
import { messageOf, UserError } from '../../errors/problem.js';
import { hasOwnNetwork, type Pod, podName } from '../../model/kinds/pod.js';
import { address, objectName } from '../../model/schema/fields.js';
import type { Cluster } from '../../model/store/cluster.js';
import { isIPv4 } from '../../net/address.js';
import type { CniAdd, Interfaces } from '../interfaces.js';
import type { AgentMetrics } from '../metrics.js';

/** Shorter than the plugin's own timeout, so that the runtime gets the reason. */
const TIMEOUT_MS = 20_000;
/** How long a chain may take between two calls of the plugin. */
const REPEAT_MS = 5000;
const MAX_REQUEST_LENGTH = 65_536;

/** One line of JSON. The plugin and the agent may be of different releases, so only add fields. */
const request = z.object({
  namespace: objectName,
  name: objectName,
  /** Not every runtime gives one. */
  uid: z.string().optional(),
  ifindex: z.number().int().positive(),
  addresses: z.array(address).min(1),
});

interface Waiter extends z.output<typeof request> {
  /** The error to answer with if the request times out. */
  waitReason: string;
  readonly answer: (error?: string) => void;
}

export interface CniServerDeps {
  readonly node: string;
  readonly source: ObjectSource;
  readonly log: Logger;
  readonly metrics: AgentMetrics;
  readonly onChange: () => void;
}

export class CniServer {
  readonly #deps: CniServerDeps;
  readonly #waiters = new Set<Waiter>();
  /** The requests that the current reconciliation will admit. */
  #adds = new Map<Waiter, CniAdd>();
  readonly #sockets = new Set<Socket>();
  /** Recent requests. A runtime that reads drop-ins runs the plugin twice, and so repeats them. */
  readonly #admitted = new Set<string>();
  #server: Server | undefined;

  constructor(deps: CniServerDeps) {
    this.#deps = deps;
  }

  /** Only root may connect, because the agent trusts the plugin on which pod is behind a veth. */
  async listen(path: string): Promise<void> {
    const server = createServer((socket) => {
      this.#serve(socket);
    });
    try {
      await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      await rm(path, { force: true });
      await once(server.listen(path), 'listening');
      this.#server = server;
      await chmod(path, 0o600);
    } catch (cause) {
      throw new UserError(`--cni-socket: ${messageOf(cause)}`, { cause });
    }
  }

  close(): void {
    this.#server?.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  /** The waiting pods that the cluster knows. Call it right after `source.take()`. */
  pendingAdds(cluster: Cluster): CniAdd[] {
    this.#adds = new Map();
    for (const waiter of this.#waiters) {
      const pod = cluster.find('Pod', waiter.name, waiter.namespace);
      if (!pod || !this.#matchesRequest(pod, waiter)) continue;
      // As in a pod's status: the first of each family.
      const addresses = waiter.addresses.filter(
        (one, index, all) => all.findIndex((other) => isIPv4(other) === isIPv4(one)) === index,
      );
      this.#adds.set(waiter, { ifindex: waiter.ifindex, pod: { ...pod, addresses } });
    }
    return [...this.#adds.values()];
  }

  /** Call after a reconciliation. If it failed, the pods wait for the next one. */
  reply(interfaces: Interfaces, failure: string | undefined): void {
    for (const [waiter, add] of this.#adds) {
      if (failure === undefined) waiter.answer(interfaces.whyNotEnforced(add));
      else waiter.waitReason = failure;
    }
    this.#adds.clear();
  }

  #matchesRequest(pod: Pod, { uid }: Waiter): boolean {
    const { node } = this.#deps;
    return (
      hasOwnNetwork(pod) && (pod.node ?? node) === node && (!uid || !pod.uid || pod.uid === uid)
    );
  }

  #serve(socket: Socket): void {
    let text = '';
    const closed = new AbortController();
    this.#sockets.add(socket);
    socket.setEncoding('utf8').setTimeout(2 * TIMEOUT_MS, () => socket.destroy());
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      this.#sockets.delete(socket);
      closed.abort();
    });
    socket.on('data', (chunk: string) => {
      text += chunk;
      if (!text.includes('\n') && text.length <= MAX_REQUEST_LENGTH) return;
      socket.removeAllListeners('data');
      void this.#admit(text, closed.signal).then((error) => {
        if (error !== undefined) this.#deps.metrics.countError('cni');
        socket.end(`${JSON.stringify({ admitted: error === undefined, error })}\n`);
      });
    });
  }

  /** Resolves to the reason why the pod may not start, or to undefined once it is admitted. */
  async #admit(text: string, closed: AbortSignal): Promise<string | undefined> {
    const { source, log, metrics, onChange, node } = this.#deps;
    if (this.#admitted.delete(text)) return undefined;
    let parsed: z.output<typeof request>;
    try {
      parsed = request.parse(JSON.parse(text));
    } catch (error) {
      return `bad request: ${error instanceof z.ZodError ? z.prettifyError(error) : messageOf(error)}`;
    }

    const began = performance.now();
    const done = new AbortController();
    const error = await new Promise<string | undefined>((answer) => {
      const waiter = { ...parsed, answer, waitReason: "its namespace's policies have not arrived" };
      const giveUp = (): void => {
        answer(waiter.waitReason);
      };
      const timer = setTimeout(giveUp, TIMEOUT_MS);
      closed.addEventListener('abort', giveUp);
      done.signal.addEventListener('abort', () => {
        clearTimeout(timer);
        this.#waiters.delete(waiter);
      });
      source.catchUp(parsed.namespace, done.signal).then(() => {
        if (done.signal.aborted) return;
        waiter.waitReason = `no such pod is known on ${node}`;
        this.#waiters.add(waiter);
        onChange();
      }, giveUp);
    });
    done.abort();

    const pod = podName(parsed);
    if (error !== undefined) {
      log.warn({ pod }, `not admitted: ${error}`);
      return error;
    }
    metrics.podWait.observe((performance.now() - began) / 1000);
    log.info({ pod }, 'admitted');
    // Without a uid, a later pod could send an identical request.
    if (parsed.uid) this.#admitted.add(text);
    setTimeout(() => this.#admitted.delete(text), REPEAT_MS).unref();
    return undefined;
  }
}
