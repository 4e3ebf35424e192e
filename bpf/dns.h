/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Reads the DNS traffic of pods that have rules with names, on the pods' veths. An answer's grants
 * are stored before the pod gets the packet that completes the answer. No packet is changed, and no
 * verdict depends on this code. Start at dns_inspect(), at the end.
 */
#pragma once

#include "dns_stream.h"

#define UDP_HEADER_SIZE 8
/* The most pieces and messages that are read from one packet. */
#define MAX_STEPS 4096
/* The most that bpf_loop() allows. It takes tens of milliseconds. */
#define LOCK_TRIES (1 << 23)

static long dns_lock_step(UNUSED __u32 step, struct grant_loop *loop)
{
	__u32 *is_busy = &loop->owner->is_busy;

	return READ_ONCE(*is_busy) || __sync_lock_test_and_set(is_busy, true) ? LOOP_CONTINUE :
										LOOP_BREAK;
}

/*
 * One pod's DNS packets are handled one at a time, which takes about a microsecond for each. A
 * program may call no helper under a bpf_spin_lock, so this lock is a plain flag. Its holder runs
 * with bottom halves off, and so makes progress. A waiter that runs out of tries takes the lock.
 */
static __always_inline void dns_lock(struct grant_loop *loop)
{
	if (unlikely(__sync_lock_test_and_set(&loop->owner->is_busy, true)))
		bpf_loop(LOCK_TRIES, dns_lock_step, loop, 0);
}

static __always_inline void dns_unlock(struct grant_owner *owner)
{
	__sync_lock_test_and_set(&owner->is_busy, false);
}

static __always_inline bool dns_load(void *context, enum frame_kind kind, __u32 offset, void *to,
				     __u32 size)
{
	return !(kind == FRAME_XDP ? bpf_xdp_load_bytes(context, offset, to, size) :
				     bpf_skb_load_bytes(context, offset, to, size));
}

/* Copies the packet's next piece to `lookup.message`. Of one that is too long, only the start. */
static __always_inline bool dns_load_next(void *context, enum frame_kind kind,
					  struct dns_work *work)
{
	__u64 size = work->end - work->offset;
	__u32 offset = work->offset;

	if (offset >= work->end)
		return false;
	if (size > work->stride)
		size = work->stride;
	work->lookup.message.size = size;
	work->offset += size;
	barrier_var(size);
	if (size > DNS_MAX_MESSAGE)
		size = DNS_MAX_MESSAGE;
	barrier_var(size);
	return size && dns_load(context, kind, offset, work->lookup.message.bytes, size);
}

struct dns_loop {
	struct grant_loop grants;
	void *context;
};

/* Handles the next datagram or complete message, or else buffers the next piece of the packet. */
static __always_inline long dns_step(struct dns_loop *loop, enum frame_kind kind)
{
	struct dns_work *work = container_of(loop->grants.lookup, struct dns_work, lookup);

	if (work->is_whole || !dns_next_message(work)) {
		if (!dns_load_next(loop->context, kind, work))
			return LOOP_BREAK;
		if (!work->is_whole) {
			dns_add_piece(work);
			return LOOP_CONTINUE;
		}
	}
	dns_handle(&loop->grants, work->direction);
	return LOOP_CONTINUE;
}

static long dns_skb_step(UNUSED __u32 step, struct dns_loop *loop)
{
	return dns_step(loop, FRAME_SKB);
}

static long dns_xdp_step(UNUSED __u32 step, struct dns_loop *loop)
{
	return dns_step(loop, FRAME_XDP);
}

/* Finds the payload of a datagram that is not fragmented. An offload may have joined several. */
static __always_inline bool dns_open_datagram(void *context, enum frame_kind kind,
					      struct dns_work *work)
{
	__u32 end;

	if (!dns_load(context, kind, work->offset, &work->header, UDP_HEADER_SIZE))
		return false;
	/* In a UDP header, the length is where TCP has the upper half of its sequence number. */
	end = work->offset + (bpf_ntohl(work->header.sequence) >> 16);
	if (end > work->end && work->direction == DIRECTION_INGRESS)
		return false;
	if (end < work->end)
		work->end = end;
	work->offset += UDP_HEADER_SIZE;
	work->stride = (kind == FRAME_SKB ? ((struct __sk_buff *)context)->gso_size : 0) ?: ~0U;
	return work->offset < work->end;
}

/* Reads a packet that dns_begin() has accepted. */
static __always_inline int dns_read(void *context, enum frame_kind kind)
{
	struct dns_work *work = dns_work_get();
	struct dns_loop loop;

	if (!work)
		return 0;
	if (work->is_whole && !dns_open_datagram(context, kind, work)) {
		dns_count_answer(work, DNS_EVENT_MALFORMED);
		return 0;
	}
	if (!work->is_udp && !dns_load(context, kind, work->offset, &work->header, TCP_HEADER_SIZE))
		return 0;
	loop.context = context;
	loop.grants.lookup = &work->lookup;
	loop.grants.owner = row_or_zeros(&grant_owners, &work->lookup.row_key.pod);
	if (!loop.grants.owner) {
		dns_count_answer(work, DNS_EVENT_INCOMPLETE);
		return 0;
	}

	dns_lock(&loop.grants);
	if (work->is_whole || ((work->is_udp || dns_open_segment(work)) &&
			       dns_open_buffer(work, loop.grants.owner))) {
		bpf_loop(MAX_STEPS, kind == FRAME_XDP ? dns_xdp_step : dns_skb_step, &loop, 0);
		if (!work->is_whole)
			dns_close_buffer(work, loop.grants.owner);
	}
	dns_unlock(loop.grants.owner);
	return 0;
}

/* Global, so that they are verified once and not on every path that leads to them. */
__noinline int dns_read_skb(struct __sk_buff *skb)
{
	return dns_read(skb, FRAME_SKB);
}

__noinline int dns_read_xdp(struct xdp_md *xdp)
{
	return dns_read(xdp, FRAME_XDP);
}

/* Reads a packet if it is DNS. True if the flow's packets must not pass by the flow cache. */
static __always_inline bool dns_inspect(const struct frame *frame, const struct packet *packet,
					enum direction direction, __u32 epoch)
{
	enum dns_interest interest;

	if (likely(!may_be_dns(packet, direction)))
		return false;
	interest = dns_begin(packet, frame->ifindex, epoch, direction);
	if (interest != DNS_INTEREST_TRUSTED)
		return interest != DNS_INTEREST_NONE;
	if (frame->kind == FRAME_XDP)
		dns_read_xdp(frame->context);
	else if (direction == DIRECTION_EGRESS || !dns_is_masqueraded(frame->context, packet))
		dns_read_skb(frame->context);
	return true;
}
