/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * The geoblocked addresses: a path-compressed trie in one array, which the agent builds and swaps
 * in as a whole.
 *
 * The first 14 bits of an address select a root. Each node then branches on six more bits, and
 * skips the bits before them that are the same for all its prefixes. IPv4 takes at most three
 * reads.
 */
#pragma once

#include "base.h"

enum geo_shape {
	GEO_ROOT_BITS = 14,
	GEO_NODE_BITS = 6,
	/* Nine nodes for the rest of an address's high 64 bits, and eleven for its low 64. */
	GEO_MAX_DEPTH = 20,
};

struct geo_node {
	/* One bit for each of the node's 64 slots: the whole slot is blocked, or it has a child. */
	__u64 blocked;
	__u64 split;
	/* The value that the bits above the slot's six must have. Otherwise no slot applies. */
	__u64 path;
	/* Children are consecutive, in slot order. */
	__u32 first_child;
	/* Where the slot's six bits are in the address. IPv4 is at the top of the high half. */
	__u8 shift;
	bool in_low_half;
	/* The results for addresses whose upper bits are less than, or greater than, `path`. */
	bool blocked_below;
	bool blocked_above;
};

/* The IPv4 roots, the IPv6 roots, then all other nodes. The agent sizes it to fit the list. */
struct geo_trie {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_INNER_MAP);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct geo_node));
};

enum geo_slot {
	GEO_SLOT_ENFORCED,
	GEO_SLOT_AUDITED,
};

/* The trie is in the slot for the GeoBlocking's mode. Without a GeoBlocking, both are empty. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 2);
	__type(key, __u32);
	__array(values, struct geo_trie);
} geo SEC(".maps");

struct prefix_key {
	__u32 prefix_length;
	__u32 padding;
	struct address address;
};

/* The cluster's own ranges. They are not in the trie, so that adding a node does not rebuild it. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 131072);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct prefix_key);
	__type(value, __u8);
} geo_exempt SEC(".maps");

static __always_inline void *geo_trie(enum geo_slot slot)
{
	__u32 key = slot;

	return bpf_map_lookup_elem(&geo, &key);
}

/* A 6to4 (2002::/16) or NAT64 (64:ff9b::/96) address is located by the IPv4 address inside it. */
static __always_inline struct address geo_address(const struct address *address)
{
	__u64 high = bpf_be64_to_cpu(address->high);

	if (high >> 48 == 0x2002)
		return address_from_ipv4(bpf_htonl((__u32)(high >> 16)));
	if (high == 0x64ff9bULL << 32 && !(bpf_be64_to_cpu(address->low) >> 32))
		return address_from_ipv4(address_to_ipv4(address));
	return *address;
}

static __always_inline bool geo_contains(void *trie, const struct address *source)
{
	struct address address = geo_address(source);
	bool ipv4 = address_is_ipv4(&address);
	__u64 low = bpf_be64_to_cpu(address.low);
	__u64 high = ipv4 ? low << 32 : bpf_be64_to_cpu(address.high);
	__u32 index = (ipv4 ? 0 : 1 << GEO_ROOT_BITS) + (high >> (64 - GEO_ROOT_BITS));

	for (int depth = 0; depth < GEO_MAX_DEPTH; depth++) {
		const struct geo_node *node = bpf_map_lookup_elem(trie, &index);
		__u64 bits, slot;

		if (!node)
			break;
		bits = (node->in_low_half ? low : high) >> node->shift;
		if (bits >> GEO_NODE_BITS != node->path)
			return bits >> GEO_NODE_BITS < node->path ? node->blocked_below :
								    node->blocked_above;
		slot = bits & 63;
		if (!(node->split >> slot & 1))
			return node->blocked >> slot & 1;
		index = node->first_child + count_bits(node->split & ((1ULL << slot) - 1));
	}
	return true;
}

static __always_inline bool geo_exempts(const struct address *address)
{
	struct prefix_key key = { .prefix_length = 32 + 128, .address = *address };

	return bpf_map_lookup_elem(&geo_exempt, &key);
}
