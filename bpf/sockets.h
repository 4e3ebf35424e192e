/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Finds who opened a flow that is not in conntrack, because it predates the programs or was
 * evicted. The flow's packets do not show that, but the socket table at its local end does.
 */
#pragma once

#include "conntrack.h"
#include "frame.h"

/* The start of Linux's default range of ephemeral ports. */
#define FIRST_EPHEMERAL_PORT 32768

/* How long after attaching a reply to an earlier UDP datagram is still expected. */
#define UDP_ADOPTION_WINDOW (30 * SECOND)

#define NODE_NETNS ((__u32)BPF_F_CURRENT_NETNS)

enum opener {
	OPENER_UNKNOWN,
	OPENER_LOCAL,
	OPENER_REMOTE,
};

/* Fills in the key for a socket lookup, and returns its size. */
static __always_inline __u32 socket_key(struct bpf_sock_tuple *key, const struct address *source,
					__be16 source_port, const struct address *destination,
					__be16 destination_port)
{
	/* Not an if and an else: clang would merge their stores, which costs much stack. */
	__builtin_memcpy(key->ipv6.saddr, source, sizeof(key->ipv6.saddr));
	__builtin_memcpy(key->ipv6.daddr, destination, sizeof(key->ipv6.daddr));
	key->ipv6.sport = source_port;
	key->ipv6.dport = destination_port;
	if (!address_is_ipv4(source))
		return sizeof(key->ipv6);
	key->ipv4.saddr = address_to_ipv4(source);
	key->ipv4.daddr = address_to_ipv4(destination);
	key->ipv4.sport = source_port;
	key->ipv4.dport = destination_port;
	return sizeof(key->ipv4);
}

/* The state of the socket in `netns` that would receive a packet of this tuple, or 0 if none. */
static __always_inline __u32 socket_state(const struct frame *frame, __u32 netns, __u32 protocol,
					  const struct address *source, __be16 source_port,
					  const struct address *destination,
					  __be16 destination_port)
{
	struct bpf_sock_tuple key;
	__u32 size = socket_key(&key, source, source_port, destination, destination_port), state;
	struct bpf_sock *socket;

	if (protocol == IPPROTO_TCP) {
		socket = bpf_skc_lookup_tcp(frame->context, &key, size, (__s32)netns, 0);
		if (!socket)
			return 0;
		state = socket->state;
		/* The two lookups return different types, so they may not share one load. */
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

static __always_inline bool socket_is_connected(__u32 state)
{
	return state && state != BPF_TCP_LISTEN && state != BPF_TCP_CLOSE;
}

/* `attached_at` is when the programs began to see the flow's path. */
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
	if (!socket_is_connected(socket_state(frame, netns, key->protocol, &key->remote,
					      key->remote_port, &key->local, key->local_port)))
		return OPENER_UNKNOWN;
	/* If the local port would also accept a packet from another client, it is a server's port.
	 */
	if (socket_state(frame, netns, key->protocol, &key->remote, 0, &key->local,
			 key->local_port))
		return OPENER_REMOTE;
	return OPENER_LOCAL;
}

/* Whether a flow's remote end is a socket of the node itself. */
static __always_inline bool socket_is_on_node(const struct frame *frame, const struct flow_key *key)
{
	return socket_is_connected(socket_state(frame, NODE_NETNS, key->protocol, &key->local,
						key->local_port, &key->remote, key->remote_port));
}
