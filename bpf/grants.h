/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * A grant records that DNS gave a pod an address for a name. It holds the name and no rule, so it
 * does not depend on the policy: policy.h matches the name against the rules of each new epoch.
 *
 * grant_store.h writes the grants, and gc.h deletes the dead ones.
 */
#pragma once

#include "dns_waits.h"
#include "endpoint.h"
#include "rules.h"

enum grant_limit {
	/* The most names that one pod can have for one address. */
	MAX_GRANT_WAYS = 64,
	/* For this many seconds after it expires, a grant still names a denied flow's address. */
	GRANT_RETENTION = 300,
};

struct grant_key {
	struct address address;
	/* See endpoint_pod(). */
	__u32 pod;
	/* Tells apart the names of one address. Any way may be empty. */
	__u32 way;
};

struct grant {
	/* All three are monotonic nanoseconds. `expires_at` is 0 while the row is being deleted. */
	__u64 created_at;
	__u64 answered_at;
	__u64 expires_at;
	/* The sum of the hashes of the patterns that the name last matched. 0 if it matched none.
	 */
	__u32 pattern;
	/* The row's `place` in `grant_slots`. */
	__u32 place;
	/* A flow has depended on the grant since the last GC run, or did so before that run. */
	bool is_used;
	bool was_used;
	__u8 padding[2];
	struct domain_name name;
};

/* A pod's lookups that match no rule are kept apart, so that they evict none of those that do. */
enum grant_share {
	GRANT_SHARE_UNMATCHED,
	GRANT_SHARE_MATCHED,
	GRANT_SHARES,
};

/* A pod that has rules with names, and has sent a query. */
struct grant_owner {
	/* When the GC last found an endpoint of the pod. */
	__u64 seen_at;
	/* Held while a DNS packet of the pod is handled. See dns.h. */
	__u32 is_busy;
	/* The pod has no grant in this way or a higher one. */
	__u32 ways;
	/* How many rows of `grant_slots` each share has. */
	__u32 slots[GRANT_SHARES];
	/* Entry i stands for the pod's row i in `dns_buffers`. */
	struct wait_set buffers;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 131072);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct grant_key);
	__type(value, struct grant);
} grants SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_ENDPOINTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct grant_owner);
} grant_owners SEC(".maps");

static __always_inline __u32 grant_ways(const __u32 *pod)
{
	const struct grant_owner *owner = bpf_map_lookup_elem(&grant_owners, pod);

	return owner ? READ_ONCE(owner->ways) : 0;
}

/* A grant serves every flow that opened before it expired, for as long as that flow lasts. */
static __always_inline bool grant_serves(const struct grant *grant, __u64 opened_at)
{
	return READ_ONCE(grant->expires_at) > opened_at;
}

static __always_inline bool grant_is_held(const struct grant *grant)
{
	return grant->is_used | grant->was_used;
}

static __always_inline bool grant_is_dead(const struct grant *grant, __u64 expires_at, __u64 now)
{
	return expires_at + GRANT_RETENTION * SECOND < now && !grant_is_held(grant);
}

/*
 * Changes a grant's expiry, unless another program has changed it since it was read as `was`. The
 * GC takes no lock, so this decides whether a grant is renewed or deleted when both are attempted.
 */
static __always_inline bool grant_set_expiry(struct grant *grant, __u64 was, __u64 expires_at)
{
	return was && __sync_val_compare_and_swap(&grant->expires_at, was, expires_at) == was;
}

static __always_inline void grant_delete(const struct grant_key *key, struct grant *grant,
					 __u64 expires_at)
{
	if (grant_set_expiry(grant, expires_at, 0))
		bpf_map_delete_elem(&grants, key);
}

/* The most specific pattern of a list that matches `key->name`. */
static __always_inline const struct name_row *name_match(struct name_key *key, __u32 list)
{
	key->prefix_length = FULL_PREFIX(*key);
	key->list = list;
	return bpf_map_lookup_elem(&names, key);
}
