/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Reassembles DNS messages from TCP segments, or from the fragments of a UDP datagram, in whatever
 * order those arrive. A byte's position is its sequence number, or its offset in the datagram.
 */
#pragma once

#include "dns_message.h"
#include "dns_waits.h"

/* A packet is added in pieces of this size, so a piece fits beside any unfinished message. */
#define DNS_PIECE 1024
_Static_assert(DNS_MAX_MESSAGE + 8 + DNS_PIECE <= DNS_WINDOW, "the window is too small");

/* Holds the DNS_WINDOW positions from `start` on. It exists only while a message is unfinished. */
struct dns_buffer {
	/* Where the next message begins, how far its bytes have no gap, and where the last ends. */
	__u32 start;
	__u32 gapless;
	__u32 end;
	__u32 padding;
	__u8 present[DNS_WINDOW / 8];
	__u8 bytes[DNS_WINDOW];
};

_Static_assert(sizeof(struct dns_buffer) <= sizeof(*zeros.value),
	       "a new buffer is copied from `zeros`");

/* Each pod has at most WAITS_PER_SET rows. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4096);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct pod_row_key);
	__type(value, struct dns_buffer);
} dns_buffers SEC(".maps");

struct buffer_loop {
	struct dns_buffer *buffer;
	struct dns_message *message;
};

static __always_inline __u8 *buffer_byte(struct dns_buffer *buffer, __u64 position)
{
	barrier_var(position);
	return &buffer->bytes[position & (DNS_WINDOW - 1)];
}

static __always_inline __u8 *buffer_bits(struct dns_buffer *buffer, __u64 position)
{
	position /= 8;
	barrier_var(position);
	return &buffer->present[position & (DNS_WINDOW / 8 - 1)];
}

static __always_inline __u32 buffer_be16(struct dns_buffer *buffer, __u32 offset)
{
	return *buffer_byte(buffer, buffer->start + offset) << 8 |
	       *buffer_byte(buffer, buffer->start + offset + 1);
}

static __always_inline bool buffer_is_empty(const struct dns_buffer *buffer)
{
	return buffer->end == buffer->start;
}

/* A position before the window belongs to a retransmission, or to a message that is skipped. */
static long buffer_add_step(__u32 step, struct buffer_loop *loop)
{
	struct dns_buffer *buffer = loop->buffer;
	__u32 position = loop->message->cursor + step;

	if (position - buffer->start >= DNS_WINDOW)
		return LOOP_CONTINUE;
	*buffer_byte(buffer, position) = *dns_at(loop->message, step);
	*buffer_bits(buffer, position) |= 1 << position % 8;
	if ((__s32)(position - buffer->end) >= 0)
		buffer->end = position + 1;
	return LOOP_CONTINUE;
}

static long buffer_advance_step(UNUSED __u32 step, struct buffer_loop *loop)
{
	struct dns_buffer *buffer = loop->buffer;

	if (buffer->gapless == buffer->end ||
	    !(*buffer_bits(buffer, buffer->gapless) >> buffer->gapless % 8 & 1))
		return LOOP_BREAK;
	buffer->gapless++;
	return LOOP_CONTINUE;
}

/* Adds the `size` bytes that `message` holds, which begin at the position in its cursor. */
static __always_inline void buffer_add(struct dns_buffer *buffer, struct dns_message *message)
{
	struct buffer_loop loop = { buffer, message };

	bpf_loop(message->size, buffer_add_step, &loop, 0);
}

/* The header lands at the end of the message's array, where it is not read. */
static long buffer_take_step(__u32 step, struct buffer_loop *loop)
{
	struct dns_buffer *buffer = loop->buffer;
	__u32 position = buffer->start + step;

	*(__u8 *)dns_at(loop->message, step - loop->message->cursor) =
		*buffer_byte(buffer, position);
	*buffer_bits(buffer, position) &= ~(1 << position % 8);
	return LOOP_CONTINUE;
}

/*
 * Moves the next message to `message`, if it is complete. It follows a length of two bytes, or a
 * UDP header. A message that is too long is skipped at once, and only its size is set.
 */
static __always_inline bool buffer_take(struct dns_buffer *buffer, struct dns_message *message,
					bool is_udp)
{
	struct buffer_loop loop = { buffer, message };
	__u32 total, held;

	bpf_loop(DNS_WINDOW, buffer_advance_step, &loop, 0);
	message->cursor = is_udp ? 8 : 2;
	if (buffer->gapless - buffer->start < message->cursor)
		return false;
	message->size = (__u16)(is_udp ? buffer_be16(buffer, 4) - 8 : buffer_be16(buffer, 0));
	total = message->cursor + message->size;
	if (message->size <= DNS_MAX_MESSAGE && buffer->gapless - buffer->start < total)
		return false;

	held = buffer->end - buffer->start;
	bpf_loop(total < held ? total : held, buffer_take_step, &loop, 0);
	buffer->start += message->cursor + message->size;
	if ((__s32)(buffer->gapless - buffer->start) < 0)
		buffer->gapless = buffer->start;
	if ((__s32)(buffer->end - buffer->start) < 0)
		buffer->end = buffer->start;
	return true;
}
