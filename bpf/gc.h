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
static __always_inline bool flow_is_deserted(const struct flow_key *key, const struct flow *flow)
{
	__u32 opener = flow->endpoint;

	return !key->ifindex && opener && !bpf_map_lookup_elem(&endpoints, &opener);
}

static __always_inline bool flow_is_over(const struct flow_key *key, const struct flow *flow,
					 __u64 now)
{
	__s64 silence = now - flow->seen_at;

	/* One that only seems deserted is of a pod that took the address before it was found. */
	return flow_is_orphaned(key) || silence >= ct_timeout(flow, key->protocol) ||
	       (silence >= TIMEOUT_TRANSIENT * SECOND && flow_is_deserted(key, flow));
}

static long reap_flow(void *table, const struct flow_key *key, const struct flow *flow,
		      const __u64 *now)
{
	if (flow_is_over(key, flow, *now))
		bpf_map_delete_elem(table, key);
	return 0;
}

static long reap_shared_flow(struct bpf_map *table, const struct flow_key *key, struct flow *flow,
			     const __u64 *now)
{
	struct account *account = account_of(key, flow);
	struct pool *pool = pool_of(key);

	if (flow_is_over(key, flow, *now)) {
		bpf_map_delete_elem(table, key);
		return 0;
	}
	if (!account || !pool)
		return 0;
	if (!flow->turn) {
		account->recount--;
		pool->total.recount--;
	} else if (flow->answered && account_has_room(account, pool, table->max_entries)) {
		/* Or a connection that opened in a burst could be evicted for as long as it lasts.
		 */
		flow->turn = 0;
		account_charge(account, pool);
	}
	return 0;
}

#define UNUSED __attribute__((unused))

/* A flow that opens during the count may be counted twice, which errs on the safe side. */
static long begin_recount(UNUSED void *map, UNUSED const __u32 *index, struct account *account,
			  UNUSED void *context)
{
	account->recount = READ_ONCE(account->opened);
	return 0;
}

static long end_recount(UNUSED void *map, UNUSED const __u32 *index, struct account *account,
			UNUSED void *context)
{
	account->closed = account->recount;
	return 0;
}

static __always_inline void reap(void)
{
	__u64 now = bpf_ktime_get_ns();

	/* A pool begins with its total, which is an account. */
	bpf_for_each_map_elem(&accounts, begin_recount, NULL, 0);
	bpf_for_each_map_elem(&pools, begin_recount, NULL, 0);
	bpf_for_each_map_elem(&conntrack, reap_shared_flow, &now, 0);
	bpf_for_each_map_elem(&outbound, reap_shared_flow, &now, 0);
	bpf_for_each_map_elem(&accounts, end_recount, NULL, 0);
	bpf_for_each_map_elem(&pools, end_recount, NULL, 0);
	bpf_for_each_map_elem(&inbound, reap_flow, &now, 0);
}
