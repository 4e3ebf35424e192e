/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Garbage collection of dead grants, and of all the DNS state of pods that are gone. */
#pragma once

#include "conntrack.h"
#include "dns_buffer.h"
#include "grant_store.h"

static long gc_mark_owner(UNUSED void *map, UNUSED const __u32 *ifindex,
			  const struct endpoint *endpoint, const __u64 *now)
{
	__u32 pod = endpoint_pod(endpoint);
	struct grant_owner *owner = bpf_map_lookup_elem(&grant_owners, &pod);

	if (owner)
		owner->seen_at = *now;
	return 0;
}

/* An owner that was added during this run has not been marked, so it is given until the next. */
static long gc_owner(void *map, const __u32 *pod, struct grant_owner *owner, const __u64 *now)
{
	if (!owner->seen_at) {
		owner->seen_at = *now;
	} else if (owner->seen_at < *now) {
		__u32 slots =
			owner->slots[GRANT_SHARE_MATCHED] + owner->slots[GRANT_SHARE_UNMATCHED];

		if (!bpf_map_delete_elem(map, pod))
			grant_pool_add(-slots);
	}
	return 0;
}

static long gc_pod_row(void *map, const struct pod_row_key *key, UNUSED void *row,
		       UNUSED void *context)
{
	__u32 pod = key->pod;

	if (!bpf_map_lookup_elem(&grant_owners, &pod))
		bpf_map_delete_elem(map, key);
	return 0;
}

/* Keeps the grants that the flow will need when a policy change has it evaluated again. */
static long gc_hold_grants(UNUSED void *map, const struct flow_key *key, const struct flow *flow,
			   UNUSED void *context)
{
	__u32 ifindex = key->ifindex, ways;
	const struct endpoint *endpoint;
	struct grant_key grant_key;

	endpoint =
		flow->opened == DIRECTION_EGRESS ? bpf_map_lookup_elem(&endpoints, &ifindex) : NULL;
	if (!endpoint)
		return 0;
	grant_key.address = flow->is_dnat ? flow->backend : key->remote;
	grant_key.pod = endpoint_pod(endpoint);
	ways = grant_ways(&grant_key.pod);
	for (__u32 way = 0; way < MAX_GRANT_WAYS && way < ways; way++) {
		struct grant *grant;

		grant_key.way = way;
		grant = bpf_map_lookup_elem(&grants, &grant_key);
		if (grant && grant_serves(grant, flow->opened_at))
			grant->is_used = true;
	}
	return 0;
}

static long gc_grant(UNUSED void *map, const struct grant_key *key, struct grant *grant,
		     const __u64 *now)
{
	__u64 expires_at = READ_ONCE(grant->expires_at);
	__u32 pod = key->pod;

	grant->was_used = grant->is_used;
	grant->is_used = false;
	if (grant_is_dead(grant, expires_at, *now) || !bpf_map_lookup_elem(&grant_owners, &pod))
		grant_delete(key, grant, expires_at);
	return 0;
}

/* Run it after the expired flows have been deleted. */
static __always_inline void gc_grants(__u64 *now)
{
	bpf_for_each_map_elem(&endpoints, gc_mark_owner, now, 0);
	if (!bpf_for_each_map_elem(&grant_owners, gc_owner, now, 0))
		return;
	bpf_for_each_map_elem(&conntrack, gc_hold_grants, NULL, 0);
	bpf_for_each_map_elem(&grants, gc_grant, now, 0);
	bpf_for_each_map_elem(&grant_slots, gc_pod_row, NULL, 0);
	bpf_for_each_map_elem(&dns_waits, gc_pod_row, NULL, 0);
	bpf_for_each_map_elem(&dns_buffers, gc_pod_row, NULL, 0);
}
