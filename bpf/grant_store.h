/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Stores a grant, without evicting any other pod's.
 *
 * Each grant takes one of its pod's slots, and `grant_slots` leads from a slot to its grant. A new
 * grant tries a few slots at random. If all of them hold a grant that is not dead, the pod gets one
 * more slot, or else the least useful of those grants is evicted. None of this needs the agent.
 *
 * A pod keeps its slots until it goes. It may have a quarter of what is free of the first half of
 * the table, or 1/128 of what is free of the whole. The second limit leaves slots for every pod,
 * however many others are greedy.
 */
#pragma once

#include "dns_counters.h"
#include "grants.h"
#include "quota.h"

#define SLOT_TRIES 8
/* Names that match the same pattern allow the same flows, so an address needs only a few. */
#define WAYS_PER_PATTERN 16
#define NONE ~0U

/* `place` is twice the slot's number, plus its `enum grant_share`. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 131072);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct pod_row_key);
	__type(value, struct grant_key);
} grant_slots SEC(".maps");

/* The sum of all pods' slots. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} grant_pool SEC(".maps");

/* The best of several candidates: the one with the lowest rank. */
struct choice {
	__u64 rank;
	__u32 number;
	__u32 count;
};

struct grant_writer {
	/* The input: the new row and its key. The way and the place are chosen here. */
	struct grant_key key;
	struct grant row;

	struct pod_row_key slot;
	/* Among the address's ways: the empty ones, those with the same pattern, and all. */
	struct choice empty_way;
	struct choice similar_way;
	struct choice any_way;
	/* Among the slots that were tried: those whose grants flows hold, and the others. */
	struct choice held_slot;
	struct choice other_slot;
};

static __always_inline void choice_offer(struct choice *choice, __u32 number, __u64 rank)
{
	if (!choice->count++ || rank < choice->rank) {
		choice->rank = rank;
		choice->number = number;
	}
}

#define RANK_MATCHED (1ULL << 63)
#define RANK_HELD (1ULL << 62)
#define RANK_LIVE (1ULL << 61)

/* Of two grants, the one with the lower rank is evicted. */
static __always_inline __u64 grant_rank(const struct grant *grant, __u64 now)
{
	return (grant->pattern ? RANK_MATCHED : 0) | (grant_is_held(grant) ? RANK_HELD : 0) |
	       (grant_serves(grant, now) ? RANK_LIVE : 0) | grant->answered_at >> 3;
}

static __always_inline void grant_count_eviction(__u64 rank)
{
	if (rank & RANK_MATCHED && rank & (RANK_HELD | RANK_LIVE))
		dns_count(DNS_EVENT_EVICTED);
}

static __always_inline void grant_evict(const struct grant_key *key)
{
	struct grant *grant = bpf_map_lookup_elem(&grants, key);

	if (grant)
		grant_delete(key, grant, READ_ONCE(grant->expires_at));
}

static __always_inline void grant_pool_add(__u32 slots)
{
	__u32 zero = 0;
	__u32 *taken = bpf_map_lookup_elem(&grant_pool, &zero);

	if (taken)
		__sync_fetch_and_add(taken, slots);
}

static __always_inline bool grant_may_grow(__s64 slots, enum grant_share share)
{
	__u32 zero = 0;
	const __u32 *taken = bpf_map_lookup_elem(&grant_pool, &zero);
	__s64 rows = table_rows(&grants);
	__s64 free = taken ? rows - READ_ONCE(*taken) : 0;

	if (share == GRANT_SHARE_UNMATCHED)
		return 512 * slots < free;
	return 128 * slots < free || 4 * slots < free - (rows >> 1);
}

static __always_inline enum grant_share share_of(const struct grant *grant)
{
	return grant->pattern ? GRANT_SHARE_MATCHED : GRANT_SHARE_UNMATCHED;
}

static __always_inline __u32 *slots_of(struct grant_owner *owner, __u64 share)
{
	barrier_var(share);
	return &owner->slots[share & 1];
}

/*
 * Whether a random slot of the row's share is free, after deleting its grant if that is dead. If it
 * is not free, it is ranked. `slots` is the size of the share.
 */
__noinline int grant_try_slot(struct grant_writer *writer, __u32 slots)
{
	const struct grant_key *key;
	struct grant *grant;
	__u64 expires_at;

	if (!writer)
		return false;
	writer->slot.place = bpf_get_prandom_u32() % slots * GRANT_SHARES + share_of(&writer->row);
	key = bpf_map_lookup_elem(&grant_slots, &writer->slot);
	grant = key ? bpf_map_lookup_elem(&grants, key) : NULL;
	if (!grant || grant->place != writer->slot.place)
		return true;
	expires_at = READ_ONCE(grant->expires_at);
	if (grant_is_dead(grant, expires_at, writer->row.answered_at)) {
		grant_delete(key, grant, expires_at);
		return true;
	}
	choice_offer(grant_is_held(grant) ? &writer->held_slot : &writer->other_slot, grant->place,
		     grant_rank(grant, writer->row.answered_at));
	return false;
}

/*
 * A grant that flows hold is evicted last. But only the GC releases grants, so while the agent is
 * down most come to be held, and the rest are those that the pod is just about to use.
 */
static __always_inline const struct choice *grant_victim(const struct grant_writer *writer)
{
	const struct choice *held = &writer->held_slot, *other = &writer->other_slot;

	return !other->count || (held->count > other->count && other->rank & RANK_LIVE) ? held :
											  other;
}

/* Adds a slot, or else frees the best one that was tried. False if the pod can have none. */
__noinline int grant_make_slot(struct grant_writer *writer, struct grant_owner *owner)
{
	const struct choice *victim;
	const struct grant_key *key;
	enum grant_share share;

	if (!writer || !owner)
		return false;
	share = share_of(&writer->row);
	if (grant_may_grow(*slots_of(owner, share), share)) {
		writer->slot.place = (*slots_of(owner, share))++ * GRANT_SHARES + share;
		grant_pool_add(1);
		return true;
	}
	victim = grant_victim(writer);
	writer->slot.place = victim->number;
	key = victim->count ? bpf_map_lookup_elem(&grant_slots, &writer->slot) : NULL;
	if (!key)
		return false;
	grant_evict(key);
	grant_count_eviction(victim->rank);
	return true;
}

/* Finds a slot for the row, and leaves it in `writer->slot`. */
static __always_inline bool grant_find_slot(struct grant_writer *writer, struct grant_owner *owner)
{
	__u32 slots = *slots_of(owner, share_of(&writer->row));

	writer->slot.pod = writer->key.pod;
	writer->held_slot.count = writer->other_slot.count = 0;
	for (int tries = 0; slots && tries < SLOT_TRIES; tries++)
		if (grant_try_slot(writer, slots))
			return true;
	return grant_make_slot(writer, owner);
}

static __always_inline bool name_equal(const struct domain_name *a, const struct domain_name *b)
{
	const __u32 *first = (const __u32 *)a, *second = (const __u32 *)b;

	for (__u32 i = 0; i < sizeof(*a) / sizeof(*first); i++) {
		__u32 word = READ_ONCE(first[i]);

		if (word != READ_ONCE(second[i]))
			return false;
		if (!word)
			break;
	}
	return true;
}

enum renewal {
	RENEWAL_NONE,
	RENEWAL_DONE,
	/* A rule has been added for the name, so the grant needs a slot of the other share. */
	RENEWAL_NEEDS_SLOT,
};

/* Renews the grant in `writer->key` if it has the row's name. If not, its way is ranked. */
__noinline enum renewal grant_try_way(struct grant_writer *writer)
{
	struct grant *grant = writer ? bpf_map_lookup_elem(&grants, &writer->key) : NULL;
	const struct grant *row = &writer->row;
	__u64 was;

	if (!writer)
		return RENEWAL_NONE;
	if (!grant) {
		choice_offer(&writer->empty_way, writer->key.way, writer->key.way);
		return RENEWAL_NONE;
	}
	was = READ_ONCE(grant->expires_at);
	if (!was)
		return RENEWAL_NONE;
	if (!name_equal(&grant->name, &row->name)) {
		if (grant->pattern == row->pattern)
			choice_offer(&writer->similar_way, writer->key.way, was);
		choice_offer(&writer->any_way, writer->key.way,
			     grant_rank(grant, row->answered_at));
		return RENEWAL_NONE;
	}
	if (!grant_set_expiry(grant, was, was > row->expires_at ? was : row->expires_at))
		return RENEWAL_NONE;
	grant->answered_at = row->answered_at;
	grant->pattern = row->pattern;
	return grant->place % GRANT_SHARES < share_of(row) ? RENEWAL_NEEDS_SLOT : RENEWAL_DONE;
}

/* The way for a name that the address does not have yet, or NONE if it is not worth one. */
static __always_inline __u32 grant_choose_way(const struct grant_writer *writer, __u32 ways)
{
	if (writer->similar_way.count >= WAYS_PER_PATTERN)
		return writer->similar_way.number;
	if (writer->empty_way.count)
		return writer->empty_way.number;
	if (ways < MAX_GRANT_WAYS)
		return ways;
	if (!writer->any_way.count || (writer->any_way.rank & RANK_MATCHED && !writer->row.pattern))
		return NONE;
	grant_count_eviction(writer->any_way.rank);
	return writer->any_way.number;
}

/* Adds the row in `writer->key`, or moves the grant that is there, to `writer->slot`. */
__noinline int grant_put(struct grant_writer *writer, enum renewal renewal)
{
	struct grant_key *slot = writer ? row_or_zeros(&grant_slots, &writer->slot) : NULL;
	struct grant *grant;

	if (!slot)
		return false;
	*slot = writer->key;
	grant = bpf_map_lookup_elem(&grants, &writer->key);
	if (grant && renewal == RENEWAL_NEEDS_SLOT) {
		grant->place = writer->slot.place;
		return true;
	}
	/* A flow that depended on a similar name now depends on this one. */
	writer->row.is_used = grant && grant_is_held(grant);
	if (grant)
		grant_delete(&writer->key, grant, READ_ONCE(grant->expires_at));
	writer->row.place = writer->slot.place;
	writer->row.created_at = bpf_ktime_get_ns();
	return !bpf_map_update_elem(&grants, &writer->key, &writer->row, BPF_NOEXIST);
}

/* Stores `writer->row`, or renews an equal grant. The caller holds the owner's lock. */
static __always_inline void grant_store(struct grant_writer *writer, struct grant_owner *owner)
{
	enum renewal renewal = RENEWAL_NONE;

	writer->empty_way.count = writer->similar_way.count = writer->any_way.count = 0;
	for (__u32 way = 0; !renewal && way < MAX_GRANT_WAYS && way < READ_ONCE(owner->ways);
	     way++) {
		barrier_var(writer);
		writer->key.way = way;
		renewal = grant_try_way(writer);
	}
	if (likely(renewal == RENEWAL_DONE))
		return;
	if (renewal == RENEWAL_NONE)
		writer->key.way = grant_choose_way(writer, owner->ways);
	if (writer->key.way == NONE)
		return;
	if (writer->key.way >= owner->ways)
		owner->ways = writer->key.way + 1;
	if ((!grant_find_slot(writer, owner) || !grant_put(writer, renewal)) && writer->row.pattern)
		dns_count(DNS_EVENT_NO_ROOM);
}
