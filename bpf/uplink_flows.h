/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The flows that cross an uplink, so that answers get past geoblocking and the node's rules. */
#pragma once

#include "conntrack.h"
#include "endpoint.h"
#include "geo.h"
#include "netfilter.h"
#include "parse.h"
#include "quota.h"
#include "rules.h"
#include "sockets.h"

/* When the node's programs were first attached, in monotonic nanoseconds. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} installed_at SEC(".maps");

/*
 * A bit for each region of addresses in which `peers` has ever had one. That table is so large that
 * to ask it about each source of a flood would cost a cache miss, as much as the list itself does.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 65536 / 64);
	__type(key, __u32);
	__type(value, __u64);
} peer_regions SEC(".maps");

/* An IPv4 address's region is its first 16 bits; an IPv6 address's, its second 16. */
static __always_inline bool is_peer(const struct address *address)
{
	__u16 region = address_is_ipv4(address) ? bpf_be64_to_cpu(address->low) >> 16 :
						  bpf_be64_to_cpu(address->high) >> 32;
	__u32 word = region / 64;
	const __u64 *bits = bpf_map_lookup_elem(&peer_regions, &word);

	return bits && *bits >> region % 64 & 1 && peer_at(address);
}

/* Some CNIs give pods addresses outside their node's ranges: `peers` has them all. */
static __always_inline bool is_cluster_address(const struct address *address)
{
	return geo_exempts(address) || is_peer(address);
}

static __always_inline struct flow_key uplink_key(const struct tuple *tuple,
						  enum direction direction)
{
	return ct_key(0, tuple, direction);
}

/* Advances the flow if `table` has it. */
static __always_inline bool uplink_continues(void *table, const struct flow_key *key,
					     enum role role, enum direction direction)
{
	struct flow *flow = ct_find(table, key);

	if (flow)
		ct_advance(flow, role, direction);
	return flow;
}

static __always_inline void uplink_track_inbound(const struct flow_key *key, enum role role,
						 enum direction direction)
{
	struct flow flow = { .opened = DIRECTION_INGRESS, .is_midstream = role == ROLE_DATA };

	ct_begin(&flow, role, direction);
	bpf_map_update_elem(&inbound, key, &flow, BPF_ANY);
}

/* `opener` is the address from before any masquerading. */
static __always_inline void uplink_track_outbound(const struct flow_key *key,
						  const struct address *opener, enum role role,
						  enum direction direction)
{
	const __u32 *veth = bpf_map_lookup_elem(&pod_veths, opener);
	struct flow flow = {
		.endpoint = veth ? *veth : 0,
		.opened = DIRECTION_EGRESS,
		.is_midstream = role == ROLE_DATA,
	};

	quota_create_flow(key, &flow, role, direction);
}

static __always_inline bool uplink_adopts(const struct frame *frame, const struct flow_key *key)
{
	__u32 zero = 0;
	const __u64 *installed = bpf_map_lookup_elem(&installed_at, &zero);
	const struct endpoint *endpoint;
	const struct flow *known;

	if (!installed || !socket_may_know_opener(key, *installed))
		return false;
	endpoint = endpoint_at(&key->local);
	if (socket_opener(frame, key, endpoint ? endpoint->netns : NODE_NETNS) != OPENER_LOCAL)
		return false;
	/* An accepted connection looks like that too, once its listener has closed. */
	known = ct_find(&inbound, key);
	return !known || known->is_midstream;
}

/* Whether a packet is an answer on a flow that was opened from here. */
static __always_inline bool uplink_is_reply(const struct frame *frame, const struct flow_key *key,
					    enum role role)
{
	if (role == ROLE_OPEN || role == ROLE_ICMP_OTHER || role == ROLE_ICMP_ERROR)
		return false;
	if (uplink_continues(&outbound, key, role, DIRECTION_INGRESS))
		return true;
	if (!uplink_adopts(frame, key))
		return false;
	uplink_track_outbound(key, &key->local, role, DIRECTION_INGRESS);
	return true;
}

/*
 * Tracks every flow with the outside, blocked or not: the list may change while it is open. Nothing
 * stops those within the cluster, and they are so many that they would evict the rest.
 */
static __always_inline void uplink_transmit(const struct frame *frame)
{
	enum direction opened = DIRECTION_EGRESS;
	struct packet packet = {};
	struct flow_key key;

	if (parse_frame(frame, &packet) != PARSED_IP || packet.fragment == FRAGMENT_LATER ||
	    packet.role == ROLE_ICMP_ERROR || packet.role == ROLE_ICMP_OTHER)
		return;
	key = uplink_key(&packet.tuple, DIRECTION_EGRESS);
	if (is_peer(&key.remote))
		return;

	if (packet.role != ROLE_OPEN) {
		if (uplink_continues(&outbound, &key, packet.role, DIRECTION_EGRESS) ||
		    uplink_continues(&inbound, &key, packet.role, DIRECTION_EGRESS))
			return;
		/* These protocols open with a packet of their own, and this is not it. */
		if (protocol_has_handshake(key.protocol) || protocol_is_icmp(key.protocol))
			opened = DIRECTION_INGRESS;
	}
	if (geo_exempts(&key.remote))
		return;
	if (opened == DIRECTION_INGRESS) {
		uplink_track_inbound(&key, packet.role, DIRECTION_EGRESS);
		return;
	}
	netfilter_undo_nat(netfilter_connection(bpf_cast_to_kern_ctx(frame->context)),
			   &packet.tuple);
	uplink_track_outbound(&key, &packet.tuple.source, packet.role, DIRECTION_EGRESS);
}
