// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The shipped geo lookup and its alternatives, each over an array of addresses; an alternative
 * design for pod policy; and programs that do nothing. */

#include "five-lookups.h"
#include "geo.h"

#define SOURCES 65536

/* Filled by the caller. Each lookup's answer is written back. */
struct source {
	struct address address;
	__u64 blocked;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SOURCES);
	__type(key, __u32);
	__type(value, struct source);
} sources SEC(".maps");

struct lpm4_key {
	__u32 prefix_length;
	__be32 address;
};

struct lpm6_key {
	__u32 prefix_length;
	__be32 address[4];
};

#define PLAIN_TRIE(name, key_type)                    \
	struct {                                      \
		__uint(type, BPF_MAP_TYPE_LPM_TRIE);  \
		__uint(max_entries, 1 << 21);         \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__type(key, key_type);                \
		__type(value, __u8);                  \
	} name SEC(".maps")

PLAIN_TRIE(lpm4, struct lpm4_key);
PLAIN_TRIE(lpm6, struct lpm6_key);

static __always_inline bool in_geo(const struct address *address)
{
	void *trie = geo_trie(GEO_SLOT_ENFORCED);

	return trie && geo_contains(trie, address);
}

static __always_inline bool in_lpm(const struct address *address)
{
	struct lpm4_key key4 = { 32, address_to_ipv4(address) };
	struct lpm6_key key6 = { .prefix_length = 128 };

	if (address_is_ipv4(address))
		return bpf_map_lookup_elem(&lpm4, &key4);
	__builtin_memcpy(key6.address, address, sizeof(*address));
	return bpf_map_lookup_elem(&lpm6, &key6);
}

static __always_inline bool in_nothing(const struct address *address)
{
	return address_is_ipv4(address);
}

#define OVER_SOURCES(name, lookup)                                                  \
	static long name##_step(__u32 index, __attribute__((unused)) void *context) \
	{                                                                           \
		struct source *source = bpf_map_lookup_elem(&sources, &index);      \
		if (source)                                                         \
			source->blocked = lookup(&source->address);                 \
		return 0;                                                           \
	}                                                                           \
	SEC("xdp") int name(__attribute__((unused)) struct xdp_md *xdp)             \
	{                                                                           \
		return bpf_loop(SOURCES, name##_step, NULL, 0);                     \
	}

OVER_SOURCES(look_in_geo, in_geo)
OVER_SOURCES(look_in_lpm, in_lpm)
OVER_SOURCES(look_nowhere, in_nothing)

SEC("tc")
int floor_tc(__attribute__((unused)) struct __sk_buff *skb)
{
	return -1;
}

SEC("netfilter")
int floor_netfilter(__attribute__((unused)) void *context)
{
	return 1;
}

SEC("xdp")
int floor_xdp(__attribute__((unused)) struct xdp_md *xdp)
{
	return XDP_PASS;
}

SEC("xdp")
int drop_all_xdp(__attribute__((unused)) struct xdp_md *xdp)
{
	return XDP_DROP;
}

SEC("tc")
int five_lookups_tc(struct __sk_buff *skb)
{
	struct frame frame = frame_from_skb(skb);
	struct tuple tuple = {};

	return fast_parse_frame(&frame, &tuple) && five_admits(&tuple) ? -1 : 2;
}

char LICENSE[] SEC("license") = "GPL";
