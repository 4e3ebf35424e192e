/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Which pod may send from an address, and how its packets reach the node's IP stack. The veth
 * defers a verdict to post_nat.h only if that program will see the packet and find the same pod.
 */
#pragma once

#include <linux/if_ether.h>

#include "conntrack.h"
#include "endpoint.h"
#include "frame.h"
#include "rules.h"

struct gateway {
	__u32 veth;
	/* The bridge's ifindex. 0 for a routed veth, whose packets can go only to the IP stack. */
	__u32 bridge;
	__u8 bridge_mac[ETH_ALEN];
	__u8 padding[2];
};

/* Keyed by pod address. The agent adds a row only after both hooks are attached. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4 * MAX_ENDPOINTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct address);
	__type(value, struct gateway);
} gateways SEC(".maps");

struct source_key {
	__u32 prefix_length;
	/* Twice the ifindex, plus 1 for IPv4, so that ::/0 does not contain the IPv4 addresses. */
	__u32 scope;
	struct address address;
};

struct source_range {
	struct gateway gateway;
	/* Otherwise the range excludes all pods' addresses, so that a pod cannot send as another.
	 */
	bool includes_peers;
	__u8 padding[3];
};

/*
 * The ranges from which a pod may send besides its own addresses. Each has a row for the pod's
 * veth. On a bridge, which is then netfilter's input interface, it may have one for the bridge too.
 */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 65536);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct source_key);
	__type(value, struct source_range);
} source_ranges SEC(".maps");

static __always_inline const struct gateway *source_range_of(__u32 ifindex,
							     const struct address *address)
{
	struct source_key key = {
		.prefix_length = FULL_PREFIX(key),
		.scope = 2 * ifindex + address_is_ipv4(address),
		.address = *address,
	};
	const struct source_range *range = bpf_map_lookup_elem(&source_ranges, &key);

	if (!range || address_is_group(address))
		return NULL;
	return range->includes_peers || !peer_at(address) ? &range->gateway : NULL;
}

/* The veth whose source ranges contain an address, as seen from an interface, or 0. */
__noinline __u32 source_range_veth(__u32 ifindex, const struct address *address)
{
	const struct gateway *gateway = address ? source_range_of(ifindex, address) : NULL;

	return gateway ? gateway->veth : 0;
}

/* The gateway of the pod that sends from `source` and whose packets come in by `ifindex`. */
static __always_inline const struct gateway *gateway_of(__u32 ifindex, const struct address *source)
{
	return bpf_map_lookup_elem(&gateways, source) ?: source_range_of(ifindex, source);
}

enum next_hop {
	NEXT_HOP_UNKNOWN,
	NEXT_HOP_ROUTED,
	NEXT_HOP_BRIDGE,
	/* The frame is not for the bridge's MAC address, so it may be forwarded past netfilter. */
	NEXT_HOP_BRIDGE_PORT,
};

/* `mac` is the frame's destination, in the low 48 bits. Global, so that it is verified once. */
__noinline enum next_hop next_hop_by_mac(const struct flow_key *key, __u64 mac)
{
	const struct gateway *gateway = key ? gateway_of(key->ifindex, &key->local) : NULL;
	__u64 bridge_mac = 0;

	/* Netfilter finds the pod of a source range only if the agent wrote the bridge's row. */
	if (gateway && gateway->bridge)
		gateway = gateway_of(gateway->bridge, &key->local);
	if (!gateway || gateway->veth != key->ifindex)
		return NEXT_HOP_UNKNOWN;
	if (!gateway->bridge)
		return NEXT_HOP_ROUTED;
	__builtin_memcpy(&bridge_mac, gateway->bridge_mac, ETH_ALEN);
	return mac == bridge_mac ? NEXT_HOP_BRIDGE : NEXT_HOP_BRIDGE_PORT;
}

static __always_inline enum next_hop next_hop_of(const struct frame *frame,
						 const struct flow_key *key)
{
	__u16 buffer[ETH_ALEN / 2];
	const __u16 *mac = frame_read(frame, 0, buffer, sizeof(buffer));

	if (!mac)
		return NEXT_HOP_BRIDGE_PORT;
	return next_hop_by_mac(key, mac[0] | (__u64)mac[1] << 16 | (__u64)mac[2] << 32);
}

static __always_inline bool is_bound_for_netfilter(const struct frame *frame,
						   const struct flow_key *key)
{
	enum next_hop next_hop = next_hop_of(frame, key);

	return next_hop == NEXT_HOP_ROUTED || next_hop == NEXT_HOP_BRIDGE;
}
