/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Shares `conntrack` and `outbound` among pods, so that one that opens flows without end evicts
 * nobody else's.
 *
 * Five eighths of a table are held on accounts, and an account may grow to four times what is left
 * of that, so one alone gets half of the table. Eight greedy ones would leave nothing, so a further
 * sixteenth is a reserve, of whose rest an account may have a 64th: that outlasts hundreds. Flows
 * beyond both spill: they take turns in another quarter, and evict only each other. The last
 * sixteenth stays free, since the kernel's LRU evicts as soon as a CPU cannot fill its stock.
 */
#pragma once

#include "conntrack.h"
#include "endpoint.h"

#define SHARE_OF_REST 4
#define PARTS_OF_RESERVE 64
#define MAX_SPILL 65536
#define SPILL_TRIES 4

/* Each endpoint has one of each kind. What others open to a pod does not crowd what it opens. */
enum account_kind {
	ACCOUNT_INGRESS,
	ACCOUNT_EGRESS,
	ACCOUNT_OUTBOUND,
	ACCOUNT_KINDS,
};

/* It holds `opened - closed` rows at most. Packets raise the first, and gc.h sets the second.
 */
struct account {
	__u32 opened;
	__u32 closed;
	/* What `closed` will be, while the reaper counts. */
	__u32 recount;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_ENDPOINTS *ACCOUNT_KINDS);
	__type(key, __u32);
	__type(value, struct account);
} accounts SEC(".maps");

enum shared_table {
	SHARED_CONNTRACK,
	SHARED_OUTBOUND,
	SHARED_TABLES,
};

struct pool {
	/* All its accounts together. */
	struct account total;
	/* The next turn in `spill`. */
	__u32 hand;
	__u64 spilled;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SHARED_TABLES);
	__type(key, __u32);
	__type(value, struct pool);
} pools SEC(".maps");

struct turn {
	struct flow_key key;
	/* When the hand was last here. */
	__u32 tick;
	__u32 padding;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_SPILL *SHARED_TABLES);
	__type(key, __u32);
	__type(value, struct turn);
} spill SEC(".maps");

/* The kernel's own, since an operator may size the tables. */
struct bpf_map {
	__u32 max_entries;
} __attribute__((preserve_access_index));

static __always_inline struct pool *pool_of(const struct flow_key *key)
{
	__u32 index = key->ifindex ? SHARED_CONNTRACK : SHARED_OUTBOUND;

	return bpf_map_lookup_elem(&pools, &index);
}

/* Owners whose numbers lie MAX_ENDPOINTS apart have the same accounts. */
static __always_inline struct account *account_of(const struct flow_key *key,
						  const struct flow *flow)
{
	__u32 kind = !key->ifindex		      ? ACCOUNT_OUTBOUND :
		     flow->opened == DIRECTION_EGRESS ? ACCOUNT_EGRESS :
							ACCOUNT_INGRESS;
	__u32 index = flow->endpoint % MAX_ENDPOINTS * ACCOUNT_KINDS + kind;

	return bpf_map_lookup_elem(&accounts, &index);
}

static __always_inline __s64 account_holds(const struct account *account)
{
	return (__s32)(READ_ONCE(account->opened) - READ_ONCE(account->closed));
}

static __always_inline bool account_has_room(const struct account *account, const struct pool *pool,
					     __u32 rows)
{
	__s64 holds = account_holds(account);
	__s64 rest = rows / 8 * 5 - account_holds(&pool->total);

	return likely(holds < SHARE_OF_REST * rest) || PARTS_OF_RESERVE * holds < rest + rows / 16;
}

static __always_inline void account_charge(struct account *account, struct pool *pool)
{
	__sync_fetch_and_add(&account->opened, 1);
	__sync_fetch_and_add(&pool->total.opened, 1);
}

/* A live conversation that may have had a packet since the hand last passed. */
static __always_inline bool spill_spares(const struct flow *flow, const struct turn *turn)
{
	return flow->answered && !flow->reset && !flow->opener_finished &&
	       (__s32)(flow->seen_tick + FRESH_TICKS - turn->tick) > 0;
}

/* Evicts a spilled flow, and gives its turn to `key`. Returns the turn's number, from 1. */
static __always_inline __u32 spill_take_turn(void *table, __u32 turns, struct pool *pool,
					     const struct flow_key *key)
{
	for (int tries = 1; tries <= SPILL_TRIES; tries++) {
		__u32 number = __sync_fetch_and_add(&pool->hand, 1) % turns + 1;
		__u32 index = (key->ifindex ? SHARED_CONNTRACK : SHARED_OUTBOUND) * MAX_SPILL +
			      number - 1;
		struct turn *turn = bpf_map_lookup_elem(&spill, &index);
		const struct flow *last;
		bool is_spared = false;

		if (!turn)
			break;
		last = bpf_map_lookup_elem(table, &turn->key);
		if (last && last->turn == number) {
			is_spared = tries < SPILL_TRIES && spill_spares(last, turn);
			if (!is_spared)
				bpf_map_delete_elem(table, &turn->key);
		}
		turn->tick = bpf_jiffies64();
		if (!is_spared) {
			turn->key = *key;
			return number;
		}
	}
	return 0;
}

/* Ports that are used again take no more room. */
static __always_inline bool share_has(void *table, const struct flow_key *key)
{
	const struct flow *earlier = bpf_map_lookup_elem(table, key);

	return earlier && !earlier->turn;
}

static __always_inline void share_store_in(void *table, const struct flow_key *key,
					   struct flow *flow)
{
	__u32 rows = ((const struct bpf_map *)table)->max_entries;
	struct account *account = account_of(key, flow);
	struct pool *pool = pool_of(key);

	if (!account || !pool)
		return;
	if (account_has_room(account, pool, rows)) {
		bool is_new = !bpf_map_update_elem(table, key, flow, BPF_NOEXIST);

		if (likely(is_new) || !share_has(table, key))
			account_charge(account, pool);
		if (likely(is_new))
			return;
	} else if (!share_has(table, key)) {
		__u32 turns = rows / 4 < MAX_SPILL ? rows / 4 : MAX_SPILL;

		flow->turn = spill_take_turn(table, turns ?: 1, pool, key);
		__sync_fetch_and_add(&pool->spilled, 1);
	}
	bpf_map_update_elem(table, key, flow, BPF_ANY);
}

/* Not static, so that the verifier checks it once, and its stack is not added to the engine's. */
__noinline int share_store(const struct flow_key *key, struct flow *flow)
{
	if (!key || !flow)
		return 0;
	if (key->ifindex)
		share_store_in(&conntrack, key, flow);
	else
		share_store_in(&outbound, key, flow);
	return 0;
}

/* Records a new flow of a veth in `conntrack`, or one of the uplinks in `outbound`. */
static __always_inline void share_create(const struct flow_key *key, struct flow *flow,
					 enum role role, enum direction direction)
{
	ct_begin(flow, role, direction);
	share_store(key, flow);
}
