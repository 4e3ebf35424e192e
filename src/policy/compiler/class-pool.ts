/** Gives each signature a class, made of parts that other classes share. */
import type { NamedPort } from '../../model/kinds/pod.js';
import { groupBy } from '../../model/multimap.js';
import { PORT_PROTOCOLS } from '../../net/protocol.js';
import { digest } from '../rule-keys.js';
import { type Block, blockOf } from './blocks.js';
import type { Part } from './class-rows.js';
import { RefCountedMap } from './ref-counted-map.js';
import { portNameKey, RESERVED } from './rule-set.js';
import type { Signature } from './signatures.js';
import type { Tables } from './tables.js';

/** A pod's named ports. Their rows lead from a port to the part that has its names. */
interface PortsPart {
  readonly id: number;
  readonly key: string;
  readonly names: readonly Part[];
  readonly block: Block<'namedPorts'>;
}

/** Pods that no rule set in use can tell apart. A class of one part has that part's id. */
export interface PeerClass {
  readonly id: number;
  readonly key: string;
  readonly parts: readonly Part[];
  readonly ports?: PortsPart;
  /** Its rows in `class_parts` and `named_ports`. */
  readonly blocks: readonly Block[];
}

/** Matches no selector and no named port, like an address that belongs to no pod. */
export const NO_CLASS: PeerClass = { id: 0, key: '', parts: [], blocks: [] };
/** For pods whose class does not fit in the maps. See `failClosedRows` for what it matches. */
export const UNPLACED: PeerClass = { ...NO_CLASS, id: RESERVED.unplaced };

export class ClassPool {
  readonly #tables: Tables;
  readonly #nextId: () => number;
  readonly #classes = new RefCountedMap<PeerClass>();
  readonly #parts = new RefCountedMap<Part>();
  readonly #ports = new RefCountedMap<PortsPart>();

  constructor(tables: Tables, nextId: () => number) {
    this.#tables = tables;
    this.#nextId = nextId;
  }

  get(signature: Signature): PeerClass {
    const parts = signature.parts
      .map((members) => this.#partOf(members))
      .sort((a, b) => (a.key < b.key ? -1 : 1));
    const ports = signature.ports.length > 0 ? this.#portsOf(signature.ports) : undefined;
    const all = ports ? [...parts, ports] : parts;
    const [first] = all;
    if (!first) return NO_CLASS;
    const key = all.map((part) => part.key).join();
    return this.#classes.intern(key, () => {
      const id = all.length > 1 ? RESERVED.compound + this.#nextId() : first.id;
      const blocks: Block[] = ports ? [ports.block] : [];
      const row = { id, ports: ports?.id ?? 0, selections: parts.map((part) => part.id) };
      if (all.length > 1) blocks.push(blockOf('classParts', id, [row], () => row));
      return { id, key, parts, ports, blocks };
    });
  }

  /** Adds a member (1) or removes one (-1). A class has rows while it has members. */
  ref(peerClass: PeerClass, step: 1 | -1): void {
    const { key, parts, ports, blocks } = peerClass;
    if (key === '' || !this.#classes.adjust(key, peerClass, step)) return;
    for (const block of blocks) this.#tables.refBlock(block, step);
    const names = ports && this.#ports.adjust(ports.key, ports, step) ? ports.names : [];
    for (const part of [...parts, ...names])
      if (this.#parts.adjust(part.key, part, step)) this.#tables.classRows.refPart(part, step);
  }

  /** Forgets the classes that have no members. */
  sweep(): void {
    for (const map of [this.#classes, this.#parts, this.#ports]) map.drain();
  }

  #partOf(members: readonly string[]): Part {
    const key = digest(members);
    return this.#parts.intern(key, () => ({ id: this.#nextId(), key, members }));
  }

  #portsOf(ports: readonly NamedPort[]): PortsPart {
    const key = digest(ports.map((port) => `${portNameKey(port)} ${port.port}`).sort());
    return this.#ports.intern(key, () => {
      const id = this.#nextId();
      // One port may have several names.
      const numbers = groupBy(
        ports,
        ({ protocol, port }) => (PORT_PROTOCOLS[protocol] << 16) + port,
      );
      const rows = [...numbers].map(([number, named]) => ({
        number,
        part: this.#partOf([...new Set(named.map(portNameKey))].sort()),
      }));
      const block = blockOf('namedPorts', id, rows, ({ number, part }) => ({
        classId: id,
        protocol: number >> 16,
        port: number & 0xffff,
        names: part.id,
      }));
      return { id, key, names: rows.map(({ part }) => part), block };
    });
  }
}
