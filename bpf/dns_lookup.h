/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Remembers a pod's query, and turns the answer to it into grants. */
#pragma once

#include "dns_message.h"
#include "grant_store.h"

/* The least time for which an address is granted, in seconds. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} dns_min_ttl SEC(".maps");

struct dns_lookup {
	/* A hash of both addresses, the pod's port and the protocol. */
	__u64 connection;
	/* Has the pod's id. */
	struct pod_row_key row_key;
	__u32 name_lists[MAX_SHARED_LISTS];
	struct grant_writer writer;
	struct dns_message message;
};

static __always_inline __u64 dns_query_tag(const struct dns_lookup *lookup)
{
	__u64 hash = hash_add(lookup->connection, dns_id(&lookup->message));

	return hash_add(hash, lookup->message.question) | 1;
}

__noinline int dns_handle_query(struct dns_lookup *lookup)
{
	struct wait *wait;
	__u64 tag;

	if (!lookup || lookup->message.size > DNS_MAX_MESSAGE ||
	    !dns_read_question(&lookup->message, false))
		return 0;
	tag = dns_query_tag(lookup);
	wait = wait_find(&lookup->row_key, tag);
	if (wait)
		wait_put(wait, tag, wait->tag == tag ? wait->value + 1 : 1);
	return 0;
}

/* Whether the pod has sent the query that the message answers. That query is then closed. */
static __always_inline bool dns_close_query(struct dns_lookup *lookup)
{
	__u64 tag = dns_query_tag(lookup);
	struct wait *wait = wait_find(&lookup->row_key, tag);

	if (!wait || wait->tag != tag)
		return false;
	if (!--wait->value)
		wait->tag = 0;
	return true;
}

/* Reads an answer. If the result is GRANTED or UNMATCHED, prepares its grants' common fields. */
__noinline enum dns_event dns_read_answer(struct dns_lookup *lookup)
{
	struct dns_message *message = &lookup->message;
	struct grant *row = &lookup->writer.row;

	if (!lookup || message->size > DNS_MAX_MESSAGE)
		return DNS_EVENT_TOO_LONG;
	if (!dns_read_question(message, true) || !dns_read_answers(message))
		return DNS_EVENT_MALFORMED;
	if (!dns_close_query(lookup))
		return DNS_EVENT_UNSOLICITED;
	/* With an error, some servers return the query's own records, which the pod chooses. */
	if (dns_flags(message) & DNS_RCODE || !message->addresses)
		return DNS_EVENT_EMPTY;

	dns_copy_name(message);
	row->name = message->key.name;
	row->answered_at = bpf_ktime_get_ns();
	row->pattern = 0;
	for (__u64 i = 0; i < MAX_SHARED_LISTS && lookup->name_lists[i]; i++) {
		const struct name_row *match = name_match(&message->key, lookup->name_lists[i]);

		if (match)
			row->pattern = (row->pattern + match->pattern) | 1;
	}
	lookup->writer.key.pod = lookup->row_key.pod;
	return row->pattern ? DNS_EVENT_GRANTED : DNS_EVENT_UNMATCHED;
}

struct grant_loop {
	struct dns_lookup *lookup;
	struct grant_owner *owner;
};

static long dns_grant_step(__u32 index, struct grant_loop *loop)
{
	struct grant_writer *writer = &loop->lookup->writer;
	__u32 zero = 0;
	const __u32 *least = bpf_map_lookup_elem(&dns_min_ttl, &zero);
	const __u8 *record = dns_address_record(&loop->lookup->message, index);
	__u64 ttl = dns_record_ttl(record);

	if (least && ttl < *least)
		ttl = *least;
	writer->row.expires_at = writer->row.answered_at + ttl * SECOND;
	if (dns_record_address(record, &writer->key.address))
		grant_store(writer, loop->owner);
	return LOOP_CONTINUE;
}

/* Handles `lookup->message`. The caller holds the owner's lock. */
static __always_inline void dns_handle(struct grant_loop *loop, enum direction direction)
{
	enum dns_event event;

	if (direction == DIRECTION_EGRESS) {
		dns_handle_query(loop->lookup);
		return;
	}
	event = dns_read_answer(loop->lookup);
	if (event == DNS_EVENT_GRANTED || event == DNS_EVENT_UNMATCHED)
		bpf_loop(loop->lookup->message.addresses, dns_grant_step, loop, 0);
	dns_count(event);
}
