/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Recognises a RST or FIN that TCP ignores, so that the flow's entry stays.
 *
 * The programs do not follow sequence numbers, because most packets pass by the flow cache. They
 * compare the segment's number with those of the local socket instead. One for a connection that
 * has no local socket is believed.
 */
#pragma once

#include "sockets.h"

/* TCP sends at most one challenge ACK in half a second. This is longer, at any tick rate. */
#define CHALLENGE_TICKS 1000

struct tcp_sock {
	__u32 rcv_nxt;
	__u32 rcv_wnd;
	__u32 snd_nxt;
	__u32 snd_una;
	__u32 max_window;
	__u32 last_oow_ack_time;
} KERNEL_TYPE;

/*
 * TCP accepts a reset only at `rcv_nxt`, or just before it after a FIN (RFC 5961). A later number
 * in the window may become right, if data is still on its way to the socket. If it does not, the
 * socket's challenge ACK undoes the reset.
 */
static __always_inline bool reset_is_acceptable(const struct tcp_sock *tcp, __u32 state,
						__u32 sequence)
{
	__u32 ahead = sequence - tcp->rcv_nxt;
	bool has_received_fin = state == BPF_TCP_CLOSE_WAIT || state == BPF_TCP_LAST_ACK ||
				state == BPF_TCP_CLOSING;

	if (!ahead || (ahead == ~0U && has_received_fin))
		return true;
	return ahead < tcp->rcv_wnd &&
	       (__u32)bpf_jiffies64() - tcp->last_oow_ack_time > CHALLENGE_TICKS;
}

/* TCP ignores a segment that acknowledges unsent data, or data older than a window (RFC 5961). */
static __always_inline bool ack_is_acceptable(const struct tcp_sock *tcp, __u32 ack)
{
	__u32 next = tcp->snd_nxt;

	return next - ack <= next - tcp->snd_una + tcp->max_window;
}

/* The local end is `address` and `port` in `netns`. The remote end is that of `key`. */
static __always_inline bool ending_is_stray(const struct frame *frame, const struct packet *packet,
					    enum direction direction, const struct flow_key *key,
					    __u32 netns, const struct address *address, __be16 port)
{
	struct bpf_sock_tuple tuple;
	__u32 size = socket_key(&tuple, &key->remote, key->remote_port, address, port);
	struct bpf_sock *socket = bpf_skc_lookup_tcp(frame->context, &tuple, size, (__s32)netns, 0);
	const struct tcp_sock *tcp;
	bool is_stray = false;
	__u32 state;

	if (!socket)
		return false;
	state = socket->state;
	tcp = bpf_skc_to_tcp_sock(socket);
	if (tcp && socket_is_connected(state)) {
		if (packet->role == ROLE_FINISH)
			is_stray = !ack_is_acceptable(tcp, packet->tcp_number);
		else if (direction == DIRECTION_EGRESS)
			is_stray = packet->tcp_number != tcp->snd_nxt;
		else
			is_stray = !reset_is_acceptable(tcp, state, packet->tcp_number);
	}
	bpf_sk_release(socket);
	return is_stray;
}

/* The FIN of a short connection proves itself, which saves the lookup of the socket. */
static __always_inline bool ending_needs_check(const struct flow *flow, const struct packet *packet)
{
	return flow->answered && (packet->role == ROLE_RESET || !ct_acks_start(flow, packet));
}

/* The segments that may be stray: every RST, and a FIN from the remote end. */
static __always_inline bool is_tcp_ending(const struct packet *packet, enum direction direction)
{
	return unlikely(packet->role == ROLE_RESET ||
			(packet->role == ROLE_FINISH && direction == DIRECTION_INGRESS)) &&
	       packet->tuple.protocol == IPPROTO_TCP;
}
