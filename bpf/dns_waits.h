/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * What each pod expects from its resolvers: an answer to each open query, and the next message of
 * each TCP stream. Each pod has a set-associative table of its own, so a flood of queries displaces
 * only that pod's oldest entries.
 */
#pragma once

#include "endpoint.h"

#define WAITS_PER_SET 16
/* With this many, a row of `dns_waits` fits in a page, which a program can always allocate. */
#define WAIT_SETS_PER_PAGE 15
#define WAIT_PAGES 8

struct wait {
	/* A hash of what is expected. 0 if the entry is free. */
	__u64 tag;
	/* When the entry was last used, in jiffies. */
	__u32 tick;
	/* For a query, how many copies are unanswered. For a stream, the next message's position.
	 */
	__u32 value;
};

struct wait_set {
	struct wait waits[WAITS_PER_SET];
};

struct wait_page {
	struct wait_set sets[WAIT_SETS_PER_PAGE];
};

/* The key of a map in which each pod has some numbered rows. */
struct pod_row_key {
	__u32 pod;
	__u32 place;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, WAIT_PAGES *MAX_ENDPOINTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct pod_row_key);
	__type(value, struct wait_page);
} dns_waits SEC(".maps");

/* The first value of a new row that is too large for the stack. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64[2400]);
} zeros SEC(".maps");

/* The row of a hash map, which is added as zeros if it is missing. NULL if that fails. */
static __always_inline void *row_or_zeros(void *map, const void *key)
{
	void *row = bpf_map_lookup_elem(map, key);
	__u32 zero = 0;

	if (likely(row))
		return row;
	row = bpf_map_lookup_elem(&zeros, &zero);
	if (!row)
		return NULL;
	bpf_map_update_elem(map, key, row, BPF_NOEXIST);
	return bpf_map_lookup_elem(map, key);
}

/* Adds a word to a hash. */
static __always_inline __u64 hash_add(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

/* The index of the entry with this tag, or else of a free entry, or else of the oldest one. */
__noinline __u32 wait_index(const struct wait_set *set, __u64 tag)
{
	__u32 now = bpf_jiffies64();
	__u64 oldest = 0;

	if (!set)
		return 0;
#pragma unroll
	for (int i = 0; i < WAITS_PER_SET; i++) {
		__u64 own = READ_ONCE(set->waits[i].tag);
		__u64 age = own ? now - READ_ONCE(set->waits[i].tick) : ~0U;

		if (own == tag)
			return i;
		age = age * WAITS_PER_SET + i;
		oldest = age > oldest ? age : oldest;
		barrier_var(oldest);
	}
	return oldest;
}

static __always_inline struct wait *wait_at(struct wait_set *set, __u64 index)
{
	barrier_var(index);
	return &set->waits[index & (WAITS_PER_SET - 1)];
}

/*
 * The pod's entry for a tag. If the result has another tag, there is no such entry, and the result
 * is the one to replace. `key` has the pod's id.
 */
static __always_inline struct wait *wait_find(struct pod_row_key *key, __u64 tag)
{
	struct wait_page *page;
	__u64 set;

	key->place = (tag >> 32) % WAIT_PAGES;
	page = row_or_zeros(&dns_waits, key);
	set = (tag >> 40) % WAIT_SETS_PER_PAGE;
	barrier_var(set);
	if (!page || set >= WAIT_SETS_PER_PAGE)
		return NULL;
	return wait_at(&page->sets[set], wait_index(&page->sets[set], tag));
}

static __always_inline void wait_put(struct wait *wait, __u64 tag, __u32 value)
{
	*wait = (struct wait){ .tag = tag, .tick = bpf_jiffies64(), .value = value };
}
