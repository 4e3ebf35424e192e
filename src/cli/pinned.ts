import type { Maps } from '../dataplane/bpf/map.js';
import { checkPrivileges } from '../dataplane/host/checks.js';
import { Pins } from '../dataplane/pins/pins.js';
import type { PinOptions } from './flags/common.js';

export interface Pinned {
  readonly pins: Pins;
  readonly maps: Maps;
  readonly epoch: number;
}

export function openPinned({ pinDir }: PinOptions): Pinned {
  checkPrivileges();
  const pins = Pins.inForce(pinDir);
  const maps = pins.open();
  return { pins, maps, epoch: maps.epoch.get(0) ?? 0 };
}
