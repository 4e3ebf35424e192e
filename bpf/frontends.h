/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Decides which of a pod's packets the veth defers to post_nat.h: packets to a Service, whose
 * backend NAT has not chosen yet. The agent fills these maps only after both hooks are attached.
 */
#pragma once

#include <linux/if_ether.h>

#include "conntrack.h"
#include "endpoint.h"
#include "frame.h"

/*
 * An address and port of a Service. A node port or host port has a row with no address, and each of
 * the node's addresses has a row with no port. Together those rows match every pair of the two.
 */
struct frontend {
	struct address address;
	__be16 port;
	__u8 protocol;
	__u8 padding[5];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 262144);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct frontend);
	__type(value, bool);
} frontends SEC(".maps");

/* How a pod's packets reach the node's IP stack. */
struct gateway {
	__u32 veth;
	/* The bridge's ifindex. 0 for a routed veth, whose packets can go only to the IP stack. */
	__u32 bridge;
	__u8 bridge_mac[ETH_ALEN];
	__u8 padding[2];
};

/* Keyed by pod address. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4 * MAX_ENDPOINTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct address);
	__type(value, struct gateway);
} gateways SEC(".maps");

/* Whether a flow's remote end is a frontend. Global, so that it is verified only once. */
__noinline int is_frontend(const struct flow_key *flow)
{
	struct frontend key = {};

	if (!flow || !protocol_has_ports(flow->protocol))
		return false;
	key.address = flow->remote;
	key.port = flow->remote_port;
	key.protocol = flow->protocol;
	if (bpf_map_lookup_elem(&frontends, &key))
		return true;
	key.address = (struct address){};
	if (!bpf_map_lookup_elem(&frontends, &key))
		return false;
	key = (struct frontend){ .address = flow->remote };
	return bpf_map_lookup_elem(&frontends, &key) != NULL;
}

enum next_hop {
	NEXT_HOP_UNKNOWN,
	NEXT_HOP_ROUTED,
	NEXT_HOP_BRIDGE,
	/* The frame is not for the bridge's MAC address, so it may be forwarded past netfilter. */
	NEXT_HOP_BRIDGE_PORT,
};

static __always_inline enum next_hop next_hop_of(const struct frame *frame,
						 const struct flow_key *key)
{
	const struct gateway *gateway = bpf_map_lookup_elem(&gateways, &key->local);
	__u8 buffer[ETH_ALEN], difference = 0;
	const __u8 *mac;

	if (!gateway || gateway->veth != key->ifindex)
		return NEXT_HOP_UNKNOWN;
	if (!gateway->bridge)
		return NEXT_HOP_ROUTED;
	mac = frame_read(frame, 0, buffer, sizeof(buffer));
	if (!mac)
		return NEXT_HOP_BRIDGE_PORT;
#pragma unroll
	for (int i = 0; i < ETH_ALEN; i++)
		difference |= mac[i] ^ gateway->bridge_mac[i];
	return difference ? NEXT_HOP_BRIDGE_PORT : NEXT_HOP_BRIDGE;
}

static __always_inline bool is_bound_for_netfilter(const struct frame *frame,
						   const struct flow_key *key)
{
	enum next_hop next_hop = next_hop_of(frame, key);

	return next_hop == NEXT_HOP_ROUTED || next_hop == NEXT_HOP_BRIDGE;
}
