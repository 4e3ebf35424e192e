/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Follows DNS over TCP and in fragments: finds the buffer of a packet, and its place there. */
#pragma once

#include "dns_packet.h"

/* Fragments wait for the rest of their datagram for this many jiffies: at least a second. */
#define FRAGMENT_TICKS 1000

/*
 * Finds where a TCP segment lies in its stream. A stream is read only from its SYN on: where a
 * message begins is never guessed, since a record's data can look like a message.
 */
__noinline int dns_open_segment(struct dns_work *work)
{
	struct wait *wait;

	if (!work)
		return false;
	work->offset += (work->header.offset >> 4) * 4;
	work->position = bpf_ntohl(work->header.sequence) + !!(work->header.flags & TCP_SYN);
	if (work->header.flags & TCP_SYN && work->direction == DIRECTION_EGRESS) {
		__u64 answers = hash_add(work->lookup.connection, DIRECTION_INGRESS) | 1;

		wait = wait_find(&work->lookup.row_key, answers);
		if (wait && wait->tag == answers)
			wait->tag = 0;
	}
	wait = wait_find(&work->lookup.row_key, work->stream);
	if (!wait)
		return false;
	/* A SYN-ACK counts only once after each SYN, because a repeated one may arrive late. */
	if (work->header.flags & TCP_SYN &&
	    (work->direction == DIRECTION_EGRESS || wait->tag != work->stream))
		wait_put(wait, work->stream, work->position);
	work->start = wait->value;
	if (work->offset >= work->end || work->header.flags & TCP_RST) {
		if (work->header.flags & TCP_FIN && wait->tag == work->stream &&
		    work->position == work->start)
			wait->tag = 0;
		return false;
	}
	if (wait->tag == work->stream && (__s32)(work->position - work->start) < DNS_WINDOW)
		return true;
	dns_count_answer(work, DNS_EVENT_INCOMPLETE);
	return false;
}

/* Finds or adds the buffer of the packet's stream. */
__noinline int dns_open_buffer(struct dns_work *work, struct grant_owner *owner)
{
	struct pod_row_key *key = &work->lookup.row_key;
	struct dns_buffer *buffer;
	struct wait *wait;

	if (!work || !owner)
		return false;
	work->buffer = key->place = wait_index(&owner->buffers, work->stream) % WAITS_PER_SET;
	wait = wait_at(&owner->buffers, key->place);
	buffer = bpf_map_lookup_elem(&dns_buffers, key);
	if (!buffer || wait->tag != work->stream || buffer->start != work->start ||
	    (work->is_udp && (__u32)bpf_jiffies64() - wait->tick > FRAGMENT_TICKS)) {
		if (buffer && !bpf_map_delete_elem(&dns_buffers, key))
			dns_count(DNS_EVENT_INCOMPLETE);
		buffer = row_or_zeros(&dns_buffers, key);
		if (!buffer) {
			dns_count_answer(work, DNS_EVENT_INCOMPLETE);
			return false;
		}
		buffer->start = buffer->gapless = buffer->end = work->start;
	}
	wait_put(wait, work->stream, 0);
	return true;
}

/* Leaves the buffer's key in `lookup.row_key`. */
static __always_inline struct dns_buffer *dns_buffer_of(struct dns_work *work)
{
	work->lookup.row_key.place = work->buffer;
	return bpf_map_lookup_elem(&dns_buffers, &work->lookup.row_key);
}

/* Frees the buffer unless a message is unfinished, and notes how far a TCP stream has come. */
__noinline int dns_close_buffer(struct dns_work *work, struct grant_owner *owner)
{
	struct pod_row_key *key = &work->lookup.row_key;
	const struct dns_buffer *buffer = work ? dns_buffer_of(work) : NULL;
	struct wait *wait;

	if (!work || !owner || !buffer)
		return 0;
	work->start = buffer->start;
	if (work->is_udp ? buffer->start : buffer_is_empty(buffer)) {
		wait_at(&owner->buffers, key->place)->tag = 0;
		bpf_map_delete_elem(&dns_buffers, key);
	}
	wait = work->is_udp ? NULL : wait_find(key, work->stream);
	if (wait)
		wait_put(wait, work->stream, work->start);
	return 0;
}

/* Moves the next complete message of the open buffer to `lookup.message`, if there is one. */
__noinline int dns_next_message(struct dns_work *work)
{
	struct dns_buffer *buffer = work ? dns_buffer_of(work) : NULL;

	if (!buffer)
		return false;
	/* A datagram has one message, and only its first fragment has the ports. */
	if (work->is_udp) {
		if (buffer->start || buffer_be16(buffer, 0) != DNS_PORT)
			return false;
		work->lookup.connection = hash_add(work->hosts, buffer_be16(buffer, 2));
	}
	return buffer_take(buffer, &work->lookup.message, work->is_udp);
}

/* Adds the piece of the packet that is in `lookup.message` to the open buffer. */
__noinline int dns_add_piece(struct dns_work *work)
{
	struct dns_buffer *buffer = work ? dns_buffer_of(work) : NULL;

	if (!buffer)
		return 0;
	work->lookup.message.cursor = work->position;
	work->position += work->lookup.message.size;
	buffer_add(buffer, &work->lookup.message);
	return 0;
}
