import { PORT_PROTOCOLS } from '../../net/protocol.js';
import { addon } from '../bpf/addon.js';
import type { Maps } from '../bpf/map.js';

const WITH_HANDSHAKE: readonly number[] = [PORT_PROTOCOLS.tcp, PORT_PROTOCOLS.sctp];

/**
 * Deletes the flows whose direction may be wrong after a gap on these veths, or on an uplink (0).
 * A program that saw only the answer to a datagram has recorded the answerer as the flow's opener.
 */
export async function forgetGuessedFlows(
  maps: Maps,
  ifindexes: ReadonlySet<number>,
): Promise<void> {
  for (const { fd, layout } of [maps.conntrack, maps.outbound]) {
    const { keys } = await addon().mapDump(fd);
    const guessed: Buffer[] = [];
    for (let at = 0; at < keys.length; at += layout.key.size) {
      const { ifindex, protocol } = layout.key.read(keys, at);
      if (ifindexes.has(ifindex) && !WITH_HANDSHAKE.includes(protocol))
        guessed.push(keys.subarray(at, at + layout.key.size));
    }
    if (guessed.length > 0) await addon().mapDelete(fd, Buffer.concat(guessed));
  }
}
