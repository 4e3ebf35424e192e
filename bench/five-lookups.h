/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * The layout of Mizar's network policy design, for comparison: three tries of addresses and two
 * lookups of a port, for each packet in the direction that opened its flow. It has no counters, and
 * reads only plain IPv4 packets from the middle of a flow.
 */
#pragma once

#include "fast_parse.h"

struct five_flow {
	__be32 source;
	__be32 destination;
	__be16 source_port;
	__be16 destination_port;
	__u32 protocol;
};

struct five_cidr {
	__u32 prefix_length;
	__be32 local;
	__be32 remote;
};

struct five_port {
	__be32 local;
	__be16 port;
	__u16 protocol;
};

#define FIVE_MAP(name, kind, flags, key_type) \
	struct {                              \
		__uint(type, kind);           \
		__uint(max_entries, 262144);  \
		__uint(map_flags, flags);     \
		__type(key, key_type);        \
		__type(value, __u64);         \
	} name SEC(".maps")

FIVE_MAP(five_enforced, BPF_MAP_TYPE_HASH, BPF_F_NO_PREALLOC, __be32);
FIVE_MAP(five_primary, BPF_MAP_TYPE_LPM_TRIE, BPF_F_NO_PREALLOC, struct five_cidr);
FIVE_MAP(five_extra, BPF_MAP_TYPE_LPM_TRIE, BPF_F_NO_PREALLOC, struct five_cidr);
FIVE_MAP(five_except, BPF_MAP_TYPE_LPM_TRIE, BPF_F_NO_PREALLOC, struct five_cidr);
FIVE_MAP(five_ports, BPF_MAP_TYPE_HASH, BPF_F_NO_PREALLOC, struct five_port);
FIVE_MAP(five_flows, BPF_MAP_TYPE_LRU_HASH, 0, struct five_flow);

static __always_inline __u64 five_bits(void *map, const void *key)
{
	const __u64 *bits = bpf_map_lookup_elem(map, key);

	return bits ? *bits : 0;
}

static __always_inline bool five_allows(const struct five_flow *flow)
{
	struct five_cidr cidr = { 64, flow->destination, flow->source };
	struct five_port port = { flow->destination, flow->destination_port, flow->protocol };
	struct five_port any = { .local = flow->destination };

	return (five_bits(&five_primary, &cidr) |
		(five_bits(&five_extra, &cidr) & ~five_bits(&five_except, &cidr))) &
	       (five_bits(&five_ports, &port) | five_bits(&five_ports, &any));
}

static __always_inline bool five_admits(const struct tuple *tuple)
{
	struct five_flow flow = { address_to_ipv4(&tuple->source),
				  address_to_ipv4(&tuple->destination), tuple->source_port,
				  tuple->destination_port, tuple->protocol };
	struct five_flow reverse = { flow.destination, flow.source, flow.destination_port,
				     flow.source_port, flow.protocol };
	__u64 allowed, *state;

	if (five_bits(&five_flows, &reverse))
		return true;
	allowed = !five_bits(&five_enforced, &flow.destination) || five_allows(&flow);
	/* The design updates the entry at each packet. A lookup is cheaper. */
	state = bpf_map_lookup_elem(&five_flows, &flow);
	if (!state || *state != allowed)
		bpf_map_update_elem(&five_flows, &flow, &allowed, BPF_ANY);
	return allowed;
}
