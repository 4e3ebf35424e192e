/**
 * Decides which blocklist is in force. Row numbers refer to the table under "Changes and failures"
 * in docs/reference/geoblocking.md. Only deleting the GeoBlocking ends geoblocking.
 */
import { isDeepStrictEqual } from 'node:util';

import type { Problem } from '../errors/problem.js';
import type { GeoBlocking, GeoMode } from '../model/kinds/geoblocking.js';
import { keyOf } from '../source/object.js';
import { type ActivePolicy, identityOf } from './active-policy.js';
import type { Build } from './builder.js';
import type { Blocklist, CacheEntry, Download, EnforcementRecord } from './cache/entry.js';

export interface GeoState extends Omit<Build, 'blocklist'> {
  /** Null if nothing is blocked. Undefined before the first decision: the kernel keeps its list. */
  readonly blocklist?: Blocklist | null;
  /** The blocklist is that of the active GeoBlocking's present version. */
  readonly isCurrent: boolean;
  /** A real list is in force, perhaps only in the kernel. The fail-closed list does not count. */
  readonly hasList: boolean;
  /** The record of what was in force before this process started. Undefined until it is read. */
  readonly established?: EnforcementRecord | null;
}

export const INITIAL_STATE: GeoState = {
  downloads: [],
  errors: [],
  failures: [],
  isCurrent: false,
  hasList: false,
};

export interface GeoInputs extends Pick<ActivePolicy, 'active' | 'tie'> {
  /** The hash of the active GeoBlocking's spec and ConfigMap. */
  readonly fingerprint?: string;
  /** Missing if the spec is unreadable, or if only the controller can download its sources. */
  readonly build?: Build;
  /** The process is starting, and is still waiting for a first download. */
  readonly isWaiting?: boolean;
  /** Read only if `needsCache`. */
  readonly cached?: CacheEntry;
}

export interface GeoDecision {
  readonly state: GeoState;
  /** The caller must compile a list of all public addresses in this mode, and `adopt` it. */
  readonly closeIn?: GeoMode;
}

export function needsCache(previous: GeoState, inputs: GeoInputs): boolean {
  const { active, build } = inputs;
  if (!active || build?.blocklist) return false;
  return needsFallback(previous, inputs) || (active.spec !== undefined && !build);
}

function needsFallback({ hasList }: GeoState, { isWaiting }: GeoInputs): boolean {
  return !hasList && !isWaiting;
}

export function decide(previous: GeoState, inputs: GeoInputs): GeoDecision {
  const { active, tie, build } = inputs;
  const current = { ...previous, errors: [], failures: build?.failures ?? [], isCurrent: true };
  // Manifests with two GeoBlockings change nothing.
  if (tie) return { state: { ...current, errors: [tie], isCurrent: false } };
  if (!active) return { state: adopt({ ...current, established: null }, null) };

  // The present version compiled. Row 3: a failed download contributes its last good version.
  if (build?.blocklist) return { state: adopt(current, build.blocklist, build.downloads) };
  // The controller compiled the present version.
  const cached = inputs.cached?.owner === identityOf(active) ? inputs.cached : undefined;
  if (!build && cached && cached.spec === inputs.fingerprint)
    return { state: adopt(current, cached.blocklist, cached.downloads) };

  const failures = build?.failures ?? awaitingController(active);
  const state = { ...previous, errors: build?.errors ?? [], failures, isCurrent: false };
  // Rows 2 and 4: keep the last good list, or the kernel's. A cached list tracks the cache.
  const followsCache = cached && previous.blocklist?.standing === 'cached';
  if (!needsFallback(previous, inputs) && !followsCache) return { state };
  // Row 5: an earlier version, from the cache.
  if (cached)
    return { state: adopt(state, { ...cached.blocklist, standing: 'cached' }, cached.downloads) };
  // Row 6: the GeoBlocking has been in force, so fail closed. One that was only audited never drops.
  const { identity, mode } = previous.established ?? {};
  if (identity === identityOf(active))
    return { state, closeIn: active.spec?.mode === 'Audit' ? 'Audit' : mode };
  // Row 1: a new GeoBlocking blocks nothing yet. This also lifts a closed list left in the kernel.
  return { state: adopt(state, null) };
}

/** Whether the active GeoBlocking may ask for enforcement, and no list is enforced. */
export function isUnprotected(
  { isCurrent, blocklist }: GeoState,
  { spec }: GeoBlocking,
  kernelMode: GeoMode | undefined,
): boolean {
  const inForce = blocklist === undefined ? kernelMode : blocklist?.mode;
  return !isCurrent && inForce !== 'Enforce' && (spec?.mode ?? inForce) !== 'Audit';
}

/** Keeps the old object if `next` equals it: the agent skips the maps if the object is the same. */
export function adopt(
  state: GeoState,
  next: Blocklist | null,
  downloads: readonly Download[] = [],
): GeoState {
  const blocklist = isDeepStrictEqual(next, state.blocklist) ? state.blocklist : next;
  return { ...state, blocklist, downloads, hasList: next !== null && next.standing !== 'closed' };
}

function awaitingController(policy: GeoBlocking): Problem[] {
  const message = `the controller has yet to load the lists of ${keyOf(policy)}`;
  return policy.spec ? [{ message }] : [];
}
