// The cluster tests' API server, in this namespace, with a client fast enough for timing.
import { readFileSync } from 'node:fs';
import { Agent, request } from 'node:https';
import { text } from 'node:stream/consumers';

import { ip } from '../dist/demo/network.js';
import { API, CA_FILE, ControlPlane, pathOf } from '../test/cluster/support/control-plane.js';

const WRITERS = 16;

export class ApiServer {
  #agent = new Agent({ keepAlive: true, ca: readFileSync(CA_FILE) });

  static async start(objects) {
    ip(undefined, `address add ${API.address}/32 dev lo`);
    const server = new ApiServer(await ControlPlane.start());
    const queue = objects.values();
    const write = async () => {
      for (const object of queue) await server.#create(object);
    };
    await Promise.all(Array.from({ length: WRITERS }, write));
    return server;
  }

  constructor({ kubeconfig }) {
    this.kubeconfig = kubeconfig;
    this.token = JSON.parse(readFileSync(kubeconfig, 'utf8')).users[0].user.token;
  }

  /** Gives another node a link of its own to the server. */
  connect(name) {
    ip(
      undefined,
      `link add name api up type veth peer name api netns ${name}`,
      'address add 10.0.1.1/30 dev api',
    );
    ip(
      name,
      'link set api up',
      'address add 10.0.1.2/30 dev api',
      `route add ${API.address} via 10.0.1.1`,
    );
  }

  /** Replaces an object. */
  put(object) {
    return this.#send('PUT', pathOf(object), object);
  }

  async #create(object) {
    await this.#send('POST', pathOf(object).replace(/\/[^/]+$/, ''), object);
    if (object.status) await this.#send('PUT', `${pathOf(object)}/status`, object);
  }

  async #send(method, path, object) {
    const headers = { authorization: `Bearer ${this.token}`, 'content-type': 'application/json' };
    const response = await new Promise((resolve, reject) => {
      request(
        { host: API.address, port: API.port, agent: this.#agent, method, path, headers },
        resolve,
      )
        .on('error', reject)
        .end(JSON.stringify(object));
    });
    const content = await text(response);
    if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${content}`);
  }
}
