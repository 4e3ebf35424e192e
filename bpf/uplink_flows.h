/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Tracks flows across the uplinks, so that replies are exempt from geoblocking and node rules. */
#pragma once

#include "conntrack.h"
#include "endpoint.h"
#include "geo.h"
#include "inbound.h"
#include "netfilter.h"
#include "parse.h"
#include "quota.h"
#include "resets.h"
#include "rules.h"
#include "scratch.h"
#include "sockets.h"

/* When the node's programs were first attached, in monotonic nanoseconds. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} installed_at SEC(".maps");

/*
 * A bitmap of the address regions in which `peers` has ever had an address. `peers` is so large
 * that looking up each source of a flood would cost a cache miss, as much as the geoblocking lookup
 * itself.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 65536 / 64);
	__type(key, __u32);
	__type(value, __u64);
} peer_regions SEC(".maps");

/* An IPv4 address's region is its first 16 bits. An IPv6 address's region is its second 16 bits. */
static __always_inline bool is_peer(const struct address *address)
{
	__u16 region = address_is_ipv4(address) ? bpf_be64_to_cpu(address->low) >> 16 :
						  bpf_be64_to_cpu(address->high) >> 32;
	__u32 word = region / 64;
	const __u64 *bits = bpf_map_lookup_elem(&peer_regions, &word);

	return bits && *bits >> region % 64 & 1 && peer_at(address);
}

/* Also checks `peers`, because some CNIs give pods addresses outside their node's ranges. */
static __always_inline bool is_cluster_address(const struct address *address)
{
	return geo_exempts(address) || is_peer(address);
}

static __always_inline struct flow_key uplink_key(const struct tuple *tuple,
						  enum direction direction)
{
	return ct_key(0, tuple, direction);
}

/* Whether `table` has the flow. If so, advances the flow's state. */
static __always_inline bool uplink_continues(void *table, const struct flow_key *key,
					     const struct packet *packet, enum direction direction)
{
	struct flow *flow = ct_find(table, key);

	if (flow)
		flow_advance(key, flow, packet, direction);
	return flow;
}

/* `opener` and `port` are the flow's source before any masquerading. */
static __always_inline void uplink_track_outbound(const struct flow_key *key,
						  const struct address *opener, __be16 port,
						  const struct packet *packet,
						  enum direction direction)
{
	const __u32 *veth = bpf_map_lookup_elem(&pod_veths, opener);
	struct scratch *scratch = scratch_get();
	struct flow *flow;

	if (!scratch)
		return;
	flow = &scratch->new_flow;
	__builtin_memset(flow, 0, sizeof(*flow));
	flow->endpoint = veth ? *veth : 0;
	flow->opened = DIRECTION_EGRESS;
	flow->is_midstream = packet->role == ROLE_DATA;
	flow->backend = *opener;
	flow->backend_port = port;
	quota_create_flow(key, flow, packet, direction);
}

/* Turns a stray RST or FIN on an outbound flow into a packet that changes nothing. */
static __always_inline void uplink_check_ending(const struct frame *frame, struct packet *packet,
						enum direction direction)
{
	struct flow_key key = uplink_key(&packet->tuple, direction);
	const struct flow *flow = ct_find(&outbound, &key);
	const struct endpoint *endpoint;

	if (!flow || !ending_needs_check(flow, packet))
		return;
	endpoint = endpoint_at(&flow->backend);
	if (ending_is_stray(frame, packet, direction, &key, endpoint ? endpoint->netns : NODE_NETNS,
			    &flow->backend, flow->backend_port))
		packet->role = ROLE_DATA;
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
	/* An accepted connection also looks locally opened once its listener has closed. */
	known = ct_find(&inbound, key);
	return (!known || known->is_midstream) && !inbound_may_have_evicted(key);
}

/* Whether a packet is a reply on a flow that this node or one of its pods opened. */
static __always_inline bool uplink_is_reply(const struct frame *frame, const struct flow_key *key,
					    const struct packet *packet)
{
	if (!packet_may_continue(packet))
		return false;
	if (uplink_continues(&outbound, key, packet, DIRECTION_INGRESS))
		return true;
	if (!uplink_adopts(frame, key))
		return false;
	uplink_track_outbound(key, &key->local, key->local_port, packet, DIRECTION_INGRESS);
	return true;
}

/* Whether an outgoing packet that is on no outbound flow is an answer. If so, tracks it. */
static __always_inline bool uplink_answers(const struct flow_key *key, const struct packet *packet)
{
	struct flow *flow = ct_find(&inbound, key);

	if (flow) {
		if (packet->role == ROLE_DATA && (!flow->answered || !ct_is_fresh(flow->seen_tick)))
			inbound_note_answer(key);
		flow_advance(key, flow, packet, DIRECTION_EGRESS);
		return true;
	}
	/* These protocols open with a distinct packet. */
	if (!protocol_has_handshake(key->protocol) && !protocol_is_icmp(key->protocol) &&
	    !inbound_may_have_evicted(key))
		return false;
	if (!geo_exempts(&key->remote)) {
		if (packet->role == ROLE_ACCEPT)
			inbound_note_answer(key);
		inbound_track(key, packet, DIRECTION_EGRESS);
	}
	return true;
}

/*
 * Tracks every flow with an address outside the cluster, blocked or not, because the list may
 * change while the flow is open. Flows within the cluster are not tracked: the uplink never filters
 * them, and they are so many that they would evict the rest.
 */
static __always_inline void uplink_transmit(const struct frame *frame)
{
	struct packet packet = {};
	struct flow_key key;

	if (parse_frame(frame, &packet) != PARSED_IP || packet.fragment == FRAGMENT_LATER ||
	    packet.role == ROLE_ICMP_ERROR || packet.role == ROLE_ICMP_OTHER)
		return;
	key = uplink_key(&packet.tuple, DIRECTION_EGRESS);
	if (is_peer(&key.remote))
		return;
	if (is_tcp_ending(&packet, DIRECTION_EGRESS))
		uplink_check_ending(frame, &packet, DIRECTION_EGRESS);

	if (packet.role != ROLE_OPEN &&
	    (uplink_continues(&outbound, &key, &packet, DIRECTION_EGRESS) ||
	     uplink_answers(&key, &packet)))
		return;
	if (geo_exempts(&key.remote))
		return;
	netfilter_undo_nat(netfilter_connection(bpf_cast_to_kern_ctx(frame->context)),
			   &packet.tuple);
	uplink_track_outbound(&key, &packet.tuple.source, packet.tuple.source_port, &packet,
			      DIRECTION_EGRESS);
}
