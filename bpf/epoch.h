/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Epochs make a policy change of any size take effect atomically.
 *
 * Everything that points into the policy tables (a peer's class, an endpoint's rule sets) holds two
 * versions. The agent writes the next epoch's version beside the current one, then raises the
 * epoch. A packet reads the epoch once, so it sees all of a change or none of it.
 */
#pragma once

#include "base.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} epoch SEC(".maps");

struct version {
	__u32 since;
	__u32 id;
};

/*
 * The agent overwrites only the version that is not in force, so a torn read is harmless.
 *
 * Each map value that contains this struct also has a spin lock, which no program takes. The lock
 * lets the agent update the value in place (BPF_F_LOCK). A plain update frees the old element, and
 * the kernel may reuse that memory for another key while a program is still reading it.
 */
struct versioned {
	struct version versions[2];
};

static __always_inline __u32 epoch_now(void)
{
	__u32 zero = 0;
	__u32 *now = bpf_map_lookup_elem(&epoch, &zero);

	return now ? READ_ONCE(*now) : 0;
}

static __always_inline __u32 versioned_read(const struct versioned *value, __u32 epoch)
{
	__u32 first = READ_ONCE(value->versions[0].since);
	__u32 second = READ_ONCE(value->versions[1].since);

	if (first <= epoch && (second > epoch || first >= second))
		return READ_ONCE(value->versions[0].id);
	return READ_ONCE(value->versions[1].id);
}
