/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Quotas divide `conntrack` and `outbound` among pods, so that a pod that opens flows without limit
 * cannot evict other pods' flows. Each table's rows are used as follows.
 *
 * 10/16 are for quotas. A quota may grow to four times the part of this that is still free, so one
 * pod alone gets half of the table.
 *
 * 1/16 is a reserve, because eight greedy pods would leave nothing of the first part. A quota may
 * still grow to 1/64 of what is free of the reserve, which lasts for hundreds of greedy pods.
 *
 * 4/16 are for overflow. Flows over their quota take overflow slots in rotation, and evict only
 * each other.
 *
 * 1/16 stays free, because the kernel's LRU evicts as soon as a CPU cannot refill its free list.
 *
 * A flood of SYNs or datagrams fills a pod's first quota. The flows that eviction would break then
 * still have quotas of their own: established connections, and flows to geoblocked addresses.
 */
#pragma once

#include "conntrack.h"
#include "endpoint.h"
#include "geo.h"

#define QUOTA_FREE_MULTIPLE 4
#define QUOTA_RESERVE_PARTS 64
#define MAX_OVERFLOW_SLOTS 65536
#define OVERFLOW_TRIES 4

/* Each endpoint has a quota of each kind, so flows to a pod do not crowd out the flows it opens. */
enum quota_kind {
	QUOTA_KIND_INGRESS,
	QUOTA_KIND_EGRESS,
	QUOTA_KIND_OUTBOUND,
	QUOTA_KINDS,
};

/* A quota uses at most `charged - released` rows. Packets raise `charged`; gc.h sets `released`. */
struct quota {
	__u32 charged;
	__u32 released;
	/* The next value of `released`, while the GC is counting. */
	__u32 next_released;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_ENDPOINTS *QUOTA_KINDS *QUOTA_TIERS);
	__type(key, __u32);
	__type(value, struct quota);
} quotas SEC(".maps");

enum quota_table {
	QUOTA_CONNTRACK,
	QUOTA_OUTBOUND,
	QUOTA_TABLES,
};

struct quota_pool {
	/* The sum of the table's quotas. */
	struct quota total;
	/* The next overflow slot to take, modulo the number of slots. */
	__u32 next_slot;
	__u64 overflowed;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, QUOTA_TABLES);
	__type(key, __u32);
	__type(value, struct quota_pool);
} quota_pools SEC(".maps");

struct overflow_slot {
	struct flow_key key;
	/* When the rotation last reached this slot, in jiffies. */
	__u32 tick;
	__u32 padding;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_OVERFLOW_SLOTS *QUOTA_TABLES);
	__type(key, __u32);
	__type(value, struct overflow_slot);
} overflow_slots SEC(".maps");

/* The kernel's struct. The programs read a table's size from it, since an operator may set that. */
struct bpf_map {
	__u32 max_entries;
} KERNEL_TYPE;

static __always_inline __u32 table_rows(const void *table)
{
	return ((const struct bpf_map *)table)->max_entries;
}

static __always_inline struct quota_pool *quota_pool_of(const struct flow_key *key)
{
	__u32 index = key->ifindex ? QUOTA_CONNTRACK : QUOTA_OUTBOUND;

	return bpf_map_lookup_elem(&quota_pools, &index);
}

/* Owners whose numbers differ by a multiple of MAX_ENDPOINTS share their quotas. */
static __always_inline struct quota *quota_of(const struct flow_key *key, const struct flow *flow)
{
	__u32 kind = !key->ifindex		      ? QUOTA_KIND_OUTBOUND :
		     flow->opened == DIRECTION_EGRESS ? QUOTA_KIND_EGRESS :
							QUOTA_KIND_INGRESS;
	__u32 index = (flow->endpoint % MAX_ENDPOINTS * QUOTA_KINDS + kind) * QUOTA_TIERS +
		      flow->quota_tier;

	return bpf_map_lookup_elem(&quotas, &index);
}

static __always_inline __s64 quota_used(const struct quota *quota)
{
	return (__s32)(READ_ONCE(quota->charged) - READ_ONCE(quota->released));
}

static __always_inline void quota_add(struct quota *quota, struct quota_pool *pool, __u32 rows)
{
	__sync_fetch_and_add(&quota->charged, rows);
	__sync_fetch_and_add(&pool->total.charged, rows);
}

/* Charges a flow to one of its pod's quotas, if that quota has room. */
static __always_inline bool quota_charge(const struct flow_key *key, struct flow *flow,
					 enum quota_tier tier)
{
	__u32 rows = key->ifindex ? table_rows(&conntrack) : table_rows(&outbound);
	struct quota_pool *pool = quota_pool_of(key);
	struct quota *quota;
	__s64 used, free;

	flow->quota_tier = tier;
	quota = quota_of(key, flow);
	if (!quota || !pool)
		return false;
	used = quota_used(quota);
	free = rows / 8 * 5 - quota_used(&pool->total);
	if (unlikely(used >= QUOTA_FREE_MULTIPLE * free) &&
	    QUOTA_RESERVE_PARTS * used >= free + rows / 16)
		return false;
	quota_add(quota, pool, 1);
	flow->overflow_slot = 0;
	return true;
}

static __always_inline bool quota_is_listed(const struct flow_key *key)
{
	void *trie = key->ifindex ? NULL : geo_trie(GEO_SLOT_ENFORCED);

	return trie && geo_contains(trie, &key->remote);
}

/* Charges a flow to the first of its pod's quotas that takes it. Returns false if none does. */
__noinline int quota_admit(const struct flow_key *key, struct flow *flow)
{
	if (!key || !flow)
		return false;
	if (likely(quota_charge(key, flow, QUOTA_TIER_ANY)))
		return true;
	if (protocol_has_handshake(key->protocol))
		return flow->answered && quota_charge(key, flow, QUOTA_TIER_CONNECTED);
	return quota_is_listed(key) && quota_charge(key, flow, QUOTA_TIER_LISTED);
}

/* Whether a flow is established and may have had a packet since its slot was last visited. */
static __always_inline bool overflow_is_active(const struct flow *flow,
					       const struct overflow_slot *slot)
{
	return flow->answered && !flow->reset && !flow->opener_finished &&
	       (__s32)(flow->seen_tick + FRESH_TICKS - slot->tick) > 0;
}

/*
 * Gives the next overflow slot to `key`, and evicts the flow that held it. It skips a few slots
 * whose flows are active. Returns the slot's number, counted from 1.
 */
static __always_inline __u32 overflow_take_slot(void *table, __u32 slots, struct quota_pool *pool,
						const struct flow_key *key)
{
	for (int tries = 1; tries <= OVERFLOW_TRIES; tries++) {
		__u32 number = __sync_fetch_and_add(&pool->next_slot, 1) % slots + 1;
		__u32 index =
			(key->ifindex ? QUOTA_CONNTRACK : QUOTA_OUTBOUND) * MAX_OVERFLOW_SLOTS +
			number - 1;
		struct overflow_slot *slot = bpf_map_lookup_elem(&overflow_slots, &index);
		const struct flow *last;
		bool is_kept = false;

		if (!slot)
			break;
		last = bpf_map_lookup_elem(table, &slot->key);
		if (last && last->overflow_slot == number) {
			is_kept = tries < OVERFLOW_TRIES && overflow_is_active(last, slot);
			if (!is_kept)
				bpf_map_delete_elem(table, &slot->key);
		}
		slot->tick = bpf_jiffies64();
		if (!is_kept) {
			slot->key = *key;
			return number;
		}
	}
	return 0;
}

static __always_inline void quota_store_in(void *table, const struct flow_key *key,
					   struct flow *flow)
{
	struct quota_pool *pool = quota_pool_of(key);
	bool is_charged = quota_admit(key, flow);
	const struct flow *earlier;
	__u32 slots;

	if (likely(is_charged && !bpf_map_update_elem(table, key, flow, BPF_NOEXIST)) || !pool)
		return;
	earlier = bpf_map_lookup_elem(table, key);
	if (earlier)
		ct_inherit(flow, earlier, key->protocol);
	if (earlier && !earlier->overflow_slot) {
		/* Replacing an entry that is charged already takes no further row. */
		struct quota *quota = is_charged ? quota_of(key, flow) : NULL;

		if (quota)
			quota_add(quota, pool, -1);
		flow->quota_tier = earlier->quota_tier;
	} else if (!is_charged) {
		slots = table_rows(table) / 4;
		slots = slots < MAX_OVERFLOW_SLOTS ? slots : MAX_OVERFLOW_SLOTS;
		flow->overflow_slot = overflow_take_slot(table, slots ?: 1, pool, key);
		__sync_fetch_and_add(&pool->overflowed, 1);
	}
	bpf_map_update_elem(table, key, flow, BPF_ANY);
}

/* Global, so that it is verified only once and its stack frame is not under policy_evaluate(). */
__noinline int quota_store(const struct flow_key *key, struct flow *flow)
{
	if (!key || !flow)
		return 0;
	if (key->ifindex)
		quota_store_in(&conntrack, key, flow);
	else
		quota_store_in(&outbound, key, flow);
	return 0;
}

/* Stores a new flow: in `conntrack` if it is on a veth, and in `outbound` if it is on an uplink. */
static __always_inline void quota_create_flow(const struct flow_key *key, struct flow *flow,
					      const struct packet *packet, enum direction direction)
{
	ct_begin(flow, packet, direction);
	quota_store(key, flow);
}

/* A connection leaves the overflow area as soon as it is established, if it can. */
__noinline int flow_advance_state(const struct flow_key *key, struct flow *flow,
				  const struct packet *packet, enum direction direction)
{
	bool was_answered;

	if (!key || !flow || !packet)
		return 0;
	was_answered = flow->answered;
	ct_advance_state(flow, packet, direction);
	if (flow->overflow_slot && flow->answered && !was_answered &&
	    protocol_has_handshake(key->protocol))
		quota_admit(key, flow);
	return 0;
}

/* Records a packet of a tracked flow. */
static __always_inline void flow_advance(const struct flow_key *key, struct flow *flow,
					 const struct packet *packet, enum direction direction)
{
	if (!ct_is_fresh(flow->seen_tick))
		ct_touch(flow);
	if (ct_changes_state(flow, packet))
		flow_advance_state(key, flow, packet, direction);
}
