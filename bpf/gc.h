/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Garbage collection of flows. It deletes expired entries and counts the rest, which returns the
 * freed rows to the pods' quotas.
 *
 * It runs in the kernel so that each deletion directly follows its check. If the agent worked from
 * a dump of the table, it would delete new flows that had reused an expired flow's ports.
 *
 * It is a sleepable program, so on Linux 6.12 it cannot use an LPM trie.
 */
#pragma once

#include "conntrack.h"
#include "endpoint.h"
#include "grant_gc.h"
#include "inbound.h"
#include "quota.h"

/* Whether the flow's pod is no longer on the flow's veth. */
static __always_inline bool flow_is_orphaned(const struct flow_key *key, const struct flow *flow)
{
	__u32 ifindex = key->ifindex;
	const struct endpoint *endpoint =
		ifindex ? bpf_map_lookup_elem(&endpoints, &ifindex) : NULL;

	return ifindex && (!endpoint || endpoint->id != flow->endpoint);
}

/* Whether a flow on an uplink was opened from a veth that is no longer an endpoint. */
static __always_inline bool flow_opener_is_gone(const struct flow_key *key, const struct flow *flow)
{
	__u32 opener = flow->endpoint;

	return !key->ifindex && opener && !bpf_map_lookup_elem(&endpoints, &opener);
}

static __always_inline bool flow_is_expired(const struct flow_key *key, const struct flow *flow,
					    __u64 now)
{
	__s64 idle = now - flow->seen_at;

	/*
	 * A flow whose opener is gone must also be idle. It may belong to a new pod that took over
	 * the address before the agent found that pod.
	 */
	return flow_is_orphaned(key, flow) || idle >= ct_timeout(flow, key->protocol) ||
	       (idle >= TIMEOUT_TRANSIENT * SECOND && flow_opener_is_gone(key, flow));
}

static long gc_inbound_flow(void *table, const struct flow_key *key, const struct flow *flow,
			    const __u64 *now)
{
	struct inbound_fill *fill = inbound_fill_get();

	/* A row that began midstream may have missed the flow's end. A later packet restores it. */
	if (flow_is_expired(key, flow, *now) ||
	    (flow->is_midstream && (__s64)(*now - flow->seen_at) >= TIMEOUT_TRANSIENT * SECOND))
		bpf_map_delete_elem(table, key);
	else if (fill)
		fill->rows.next_released--;
	return 0;
}

static long gc_quota_flow(void *table, const struct flow_key *key, struct flow *flow,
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
	} else if (flow->answered) {
		/* The verifier does not let a global function take the map's own key. */
		struct flow_key copy = *key;

		/*
		 * Move the flow from overflow into its quota. Otherwise a connection that opened
		 * during a burst could be evicted for as long as it lasts.
		 */
		quota_admit(&copy, flow);
	}
	return 0;
}

/* A flow that opens during the count may be counted twice, so a quota never holds too few. */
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

	/* The same callbacks serve all three maps, because each value begins with a struct quota.
	 */
	bpf_for_each_map_elem(&quotas, gc_begin_count, NULL, 0);
	bpf_for_each_map_elem(&quota_pools, gc_begin_count, NULL, 0);
	bpf_for_each_map_elem(&conntrack, gc_quota_flow, &now, 0);
	bpf_for_each_map_elem(&outbound, gc_quota_flow, &now, 0);
	bpf_for_each_map_elem(&quotas, gc_end_count, NULL, 0);
	bpf_for_each_map_elem(&quota_pools, gc_end_count, NULL, 0);
	bpf_for_each_map_elem(&inbound_fill, gc_begin_count, NULL, 0);
	bpf_for_each_map_elem(&inbound, gc_inbound_flow, &now, 0);
	bpf_for_each_map_elem(&inbound_fill, gc_end_count, NULL, 0);
	gc_grants(&now);
}
