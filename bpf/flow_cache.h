/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * A per-CPU cache of the tuples that conntrack has just passed. The verifier inlines array lookups,
 * so a packet of a busy flow needs no helper call.
 *
 * An entry is valid only in its epoch, and only until its conntrack entry is due to be refreshed.
 * Packets that change a flow's state bypass the cache.
 */
#pragma once

#include "conntrack.h"

#define FLOW_CACHE_BITS 10

/* The netfilter program can be interrupted, so it shares no entry with the veths' programs. */
enum flow_cache_half {
	FLOW_CACHE_VETH,
	FLOW_CACHE_NETFILTER,
};

struct flow_cache_entry {
	struct flow_key key;
	__u32 epoch;
	/* On a veth, the flow's own, so that a packet misses when the flow needs a refresh. */
	__u32 seen_tick;
	/* On a veth, the direction and sender. At a netfilter hook, the skb's `_nfct`. */
	__u64 tag;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 2 << FLOW_CACHE_BITS);
	__type(key, __u32);
	__type(value, struct flow_cache_entry);
} flow_cache SEC(".maps");

/* A weak hash is enough: a collision costs only a conntrack lookup. */
static __always_inline struct flow_cache_entry *
flow_cache_slot(enum flow_cache_half half, const struct flow_key *key, __u64 tag)
{
	__u64 mixed = key->remote.low + key->ifindex + (tag << 8) + ((__u64)key->local_port << 16) +
		      ((__u64)key->remote_port << 32);
	__u32 index =
		half << FLOW_CACHE_BITS | mixed * 0x9e3779b97f4a7c15 >> (64 - FLOW_CACHE_BITS);

	return bpf_map_lookup_elem(&flow_cache, &index);
}

static __always_inline bool flow_cache_hit(const struct flow_cache_entry *slot,
					   const struct flow_key *key, __u64 tag, __u32 epoch)
{
	return slot->epoch == epoch && slot->tag == tag && ct_key_equal(&slot->key, key) &&
	       ct_is_fresh(slot->seen_tick);
}

/* Does not write the key's padding, which the functions below use. */
static __always_inline void flow_cache_store(struct flow_cache_entry *slot,
					     const struct flow_key *key, __u64 tag, __u32 epoch,
					     __u32 seen_tick)
{
	__builtin_memcpy(&slot->key, key, offsetof(struct flow_key, padding));
	slot->epoch = epoch;
	slot->seen_tick = seen_tick;
	slot->tag = tag;
}

/*
 * One run of the netfilter program can interrupt another (see scratch.h), so its entries have a
 * sequence count, which is odd during a write. The count lives in the key's padding, so that an
 * entry stays one cache line. The barriers order only the compiler, which is enough on one CPU.
 */
static __always_inline bool flow_cache_hit_reentrant(const struct flow_cache_entry *slot,
						     const struct flow_key *key, __u64 tag,
						     __u32 epoch)
{
	__u32 sequence = READ_ONCE(slot->key.padding);

	barrier();
	if (sequence & 1 || !flow_cache_hit(slot, key, tag, epoch))
		return false;
	barrier();
	return READ_ONCE(slot->key.padding) == sequence;
}

/* Does nothing if another run of the program is writing the entry. */
static __always_inline void flow_cache_store_reentrant(struct flow_cache_entry *slot,
						       const struct flow_key *key, __u64 tag,
						       __u32 epoch)
{
	__u32 sequence = __sync_fetch_and_or(&slot->key.padding, 1);

	if (sequence & 1)
		return;
	flow_cache_store(slot, key, tag, epoch, bpf_jiffies64());
	barrier();
	slot->key.padding = sequence + 2;
}
