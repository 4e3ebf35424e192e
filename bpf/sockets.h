/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Who opened a flow that conntrack does not know, because it predates the programs or was evicted?
 * Its packets do not say, but the socket table at its local end does.
 */
#pragma once

#include "conntrack.h"
#include "frame.h"

/* The bottom of Linux's default range for the ports that clients are given. */
#define FIRST_EPHEMERAL_PORT 32768

/* How long after attaching an answer to an earlier datagram is still expected. */
#define UDP_ADOPTION_WINDOW (30 * SECOND)

#define NODE_NETNS ((__u32)BPF_F_CURRENT_NETNS)

enum opener {
	OPENER_UNKNOWN,
	OPENER_LOCAL,
	OPENER_REMOTE,
};

/* The state of the socket at a flow's local end, or 0. */
static __always_inline __u32 socket_state(const struct frame *frame, struct flow_key flow,
					  __u32 netns)
{
	struct bpf_sock_tuple key;
	struct bpf_sock *socket;
	__u32 size = sizeof(key.ipv6), state;

	/* Not as if and else: clang would merge their stores, at the cost of much stack. */
	__builtin_memcpy(key.ipv6.saddr, &flow.remote, sizeof(key.ipv6.saddr));
	__builtin_memcpy(key.ipv6.daddr, &flow.local, sizeof(key.ipv6.daddr));
	key.ipv6.sport = flow.remote_port;
	key.ipv6.dport = flow.local_port;
	if (address_is_ipv4(&flow.remote)) {
		key.ipv4.saddr = address_to_ipv4(&flow.remote);
		key.ipv4.daddr = address_to_ipv4(&flow.local);
		key.ipv4.sport = flow.remote_port;
		key.ipv4.dport = flow.local_port;
		size = sizeof(key.ipv4);
	}

	if (flow.protocol == IPPROTO_TCP) {
		socket = bpf_skc_lookup_tcp(frame->context, &key, size, (__s32)netns, 0);
		if (!socket)
			return 0;
		state = socket->state;
		/* The lookups return different types, so one instruction may not read both. */
		barrier_var(state);
	} else {
		socket = bpf_sk_lookup_udp(frame->context, &key, size, (__s32)netns, 0);
		if (!socket)
			return 0;
		state = socket->state;
	}
	bpf_sk_release(socket);
	return state;
}

static __always_inline bool socket_is_connected(const struct frame *frame, struct flow_key flow,
						__u32 netns)
{
	__u32 state = socket_state(frame, flow, netns);

	return state && state != BPF_TCP_LISTEN && state != BPF_TCP_CLOSE;
}

/* `attached_at` is when the programs began to see this flow's path. */
static __always_inline bool socket_may_know_opener(const struct flow_key *key, __u64 attached_at)
{
	if (key->protocol != IPPROTO_UDP)
		return key->protocol == IPPROTO_TCP;
	return bpf_ntohs(key->local_port) >= FIRST_EPHEMERAL_PORT &&
	       time_since(attached_at) < UDP_ADOPTION_WINDOW;
}

static __always_inline enum opener socket_opener(const struct frame *frame,
						 const struct flow_key *key, __u32 netns)
{
	struct flow_key other_client;

	if (!socket_is_connected(frame, *key, netns))
		return OPENER_UNKNOWN;
	/* If the port would also take a packet from a stranger, it is a server's. */
	other_client = *key;
	other_client.remote_port = 0;
	return socket_state(frame, other_client, netns) ? OPENER_REMOTE : OPENER_LOCAL;
}

/* Whether a flow's remote end is a socket of the node itself. */
static __always_inline bool socket_is_on_node(const struct frame *frame, const struct flow_key *key)
{
	struct flow_key seen_from_there = {
		.local = key->remote,
		.remote = key->local,
		.local_port = key->remote_port,
		.remote_port = key->local_port,
		.protocol = key->protocol,
	};

	return socket_is_connected(frame, seen_from_there, NODE_NETNS);
}
