/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Frees the flows that are over, and counts the rest, so that their rows go back to the pods'
 * accounts.
 *
 * This runs in the kernel so that each check is followed at once by its deletion: working from a
 * dump, the agent would delete flows whose ports had since been used again.
 */
#pragma once

#include "conntrack.h"
#include "endpoint.h"
#include "quota.h"

/* Whether its pod has left the veth. */
static __always_inline bool flow_is_orphaned(const struct flow_key *key)
{
	const __u32 *ifindex;

	if (!key->ifindex)
		return false;
	ifindex = bpf_map_lookup_elem(&pod_veths, &key->local);
	return !ifindex || *ifindex != key->ifindex;
}

/* Whether an uplink's flow was opened from a veth that has gone. */
static __always_inline bool flow_opener_is_gone(const struct flow_key *key, const struct flow *flow)
{
	__u32 opener = flow->endpoint;

	return !key->ifindex && opener && !bpf_map_lookup_elem(&endpoints, &opener);
}

static __always_inline bool flow_is_expired(const struct flow_key *key, const struct flow *flow,
					    __u64 now)
{
	__s64 idle = now - flow->seen_at;

	/* One that only seems deserted is of a pod that took the address before it was found. */
	return flow_is_orphaned(key) || idle >= ct_timeout(flow, key->protocol) ||
	       (idle >= TIMEOUT_TRANSIENT * SECOND && flow_opener_is_gone(key, flow));
}

static long gc_flow(void *table, const struct flow_key *key, const struct flow *flow,
		    const __u64 *now)
{
	if (flow_is_expired(key, flow, *now))
		bpf_map_delete_elem(table, key);
	return 0;
}

static long gc_quota_flow(struct bpf_map *table, const struct flow_key *key, struct flow *flow,
			  const __u64 *now)
{
	struct quota *quota = quota_of(key, flow);
	struct quota_pool *pool = quota_pool_of(key);

	if (flow_is_expired(key, flow, *now)) {
		bpf_map_delete_elem(table, key);
		return 0;
	}
	if (!quota || !pool)
		return 0;
	if (!flow->overflow_slot) {
		quota->next_released--;
		pool->total.next_released--;
	} else if (flow->answered && quota_has_room(quota, pool, table->max_entries)) {
		/* Or a connection that opened in a burst could be evicted for as long as it lasts.
		 */
		flow->overflow_slot = 0;
		quota_charge(quota, pool);
	}
	return 0;
}

#define UNUSED __attribute__((unused))

/* A flow that opens during the count may be counted twice, which errs on the safe side. */
static long gc_begin_count(UNUSED void *map, UNUSED const __u32 *index, struct quota *quota,
			   UNUSED void *context)
{
	quota->next_released = READ_ONCE(quota->charged);
	return 0;
}

static long gc_end_count(UNUSED void *map, UNUSED const __u32 *index, struct quota *quota,
			 UNUSED void *context)
{
	quota->released = quota->next_released;
	return 0;
}

static __always_inline void gc_run(void)
{
	__u64 now = bpf_ktime_get_ns();

	/* A pool begins with its total, which is an account. */
	bpf_for_each_map_elem(&quotas, gc_begin_count, NULL, 0);
	bpf_for_each_map_elem(&quota_pools, gc_begin_count, NULL, 0);
	bpf_for_each_map_elem(&conntrack, gc_quota_flow, &now, 0);
	bpf_for_each_map_elem(&outbound, gc_quota_flow, &now, 0);
	bpf_for_each_map_elem(&quotas, gc_end_count, NULL, 0);
	bpf_for_each_map_elem(&quota_pools, gc_end_count, NULL, 0);
	bpf_for_each_map_elem(&inbound, gc_flow, &now, 0);
}
