/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Each CPU's memory of the packets that conntrack has just passed. The verifier inlines array
 * lookups, so a busy flow costs no call into the kernel at all.
 *
 * An entry lasts only while its flow's would not be written to anyway, and never past its epoch.
 * Packets that change a flow's state do not come here.
 */
#pragma once

#include "conntrack.h"

#define FLOW_CACHE_BITS 10

struct flow_cache_entry {
	struct flow_key key;
	__u32 epoch;
	/* The flow's own, so that conntrack is asked again when it is due to be refreshed. */
	__u32 seen_tick;
	/* On a veth, its direction and sender. In netfilter, its connection. */
	__u64 tag;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1 << FLOW_CACHE_BITS);
	__type(key, __u32);
	__type(value, struct flow_cache_entry);
} flow_cache SEC(".maps");

/* A weak hash will do: a collision costs only the conntrack lookup that this tries to save. */
static __always_inline struct flow_cache_entry *flow_cache_slot(const struct flow_key *key,
								__u64 tag)
{
	__u64 mixed = key->remote.low + key->ifindex + (tag << 8) + ((__u64)key->local_port << 16) +
		      ((__u64)key->remote_port << 32);
	__u32 index = mixed * 0x9e3779b97f4a7c15 >> (64 - FLOW_CACHE_BITS);

	return bpf_map_lookup_elem(&flow_cache, &index);
}

static __always_inline bool flow_cache_hit(const struct flow_cache_entry *slot,
					   const struct flow_key *key, __u64 tag, __u32 epoch)
{
	return slot->epoch == epoch && slot->tag == tag && ct_key_equal(&slot->key, key) &&
	       ct_is_fresh(slot->seen_tick);
}
