/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Later fragments carry no ports, so they get the verdict of their datagram's first fragment. */
#pragma once

#include "packet.h"
#include "verdict.h"

#define FRAGMENT_TIMEOUT (10 * SECOND)

struct datagram_key {
	struct address source;
	struct address destination;
	__u32 id;
	/* Each interface keeps its own verdict on a datagram. 0 at the netfilter hooks. */
	__u32 ifindex;
};

struct datagram {
	__u64 seen_at;
	bool dropped;
	bool geo_audited;
	__u8 padding[6];
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct datagram_key);
	__type(value, struct datagram);
} fragments SEC(".maps");

static __always_inline struct datagram_key fragment_key(const struct packet *packet, __u32 ifindex)
{
	return (struct datagram_key){
		.source = packet->tuple.source,
		.destination = packet->tuple.destination,
		.id = packet->fragment_id,
		.ifindex = ifindex,
	};
}

static __always_inline void fragment_remember(const struct packet *packet, __u32 ifindex,
					      enum reason reason)
{
	struct datagram_key key = fragment_key(packet, ifindex);
	struct datagram datagram = {
		.seen_at = bpf_ktime_get_ns(),
		.dropped = reason_drops(reason),
		.geo_audited = reason == REASON_GEO_AUDITED,
	};

	bpf_map_update_elem(&fragments, &key, &datagram, BPF_ANY);
}

static __always_inline enum reason fragment_follow(const struct packet *packet, __u32 ifindex)
{
	struct datagram_key key = fragment_key(packet, ifindex);
	const struct datagram *datagram = bpf_map_lookup_elem(&fragments, &key);

	if (!datagram || time_since(datagram->seen_at) > FRAGMENT_TIMEOUT)
		return REASON_ORPHAN_FRAGMENT;
	if (datagram->geo_audited)
		return REASON_GEO_AUDITED;
	return datagram->dropped ? REASON_DENIED_FRAGMENT : REASON_ALLOWED_FRAGMENT;
}
