/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * The `inbound` table, and what to assume about a flow that is not in it.
 *
 * Anyone can fill that table, and the next packet that a server sends on an evicted flow looks like
 * the first of an outbound flow. It must not make the client exempt from geoblocking. So while the
 * table may have evicted flows, no port that has answered an inbound flow opens an outbound one.
 */
#pragma once

#include "conntrack.h"
#include "quota.h"

/* How long a port counts as a server's after its last answer. */
#define SERVER_PORT_TIMEOUT (3600 * SECOND)

struct inbound_fill {
	/* Counts the table's rows, in the same way as a quota. */
	struct quota rows;
	__u32 padding;
	/* When a flow was last added to the table while it was nearly full, and how many were. */
	__u64 full_at;
	__u64 overflowed;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct inbound_fill);
} inbound_fill SEC(".maps");

struct server_port {
	struct address address;
	__be16 port;
	__u16 protocol;
	__u32 padding;
};

/* When each port last answered an inbound flow. A sender cannot add a closed port. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct server_port);
	__type(value, __u64);
} server_ports SEC(".maps");

static __always_inline struct inbound_fill *inbound_fill_get(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&inbound_fill, &zero);
}

static __always_inline struct server_port server_port_of(const struct flow_key *key)
{
	return (struct server_port){
		.address = key->local,
		.port = key->local_port,
		.protocol = key->protocol,
	};
}

/* Global, as are the functions below, so that their locals are not in the programs' frames. */
__noinline int inbound_note_answer(const struct flow_key *key)
{
	__u64 now = bpf_ktime_get_coarse_ns(), *answered_at;
	struct server_port port;

	if (!key || !protocol_has_ports(key->protocol))
		return 0;
	port = server_port_of(key);
	answered_at = bpf_map_lookup_elem(&server_ports, &port);
	if (!answered_at)
		bpf_map_update_elem(&server_ports, &port, &now, BPF_ANY);
	else if ((__s64)(now - *answered_at) > SECOND)
		*answered_at = now;
	return 0;
}

/* Whether a flow that is in neither of the uplinks' tables may be an evicted inbound flow. */
__noinline int inbound_may_have_evicted(const struct flow_key *key)
{
	const struct inbound_fill *fill = inbound_fill_get();
	struct server_port port;
	const __u64 *answered_at;

	if (!key || !fill || likely(!fill->full_at))
		return false;
	if (!protocol_has_handshake(key->protocol) &&
	    time_since(fill->full_at) > TIMEOUT_TRANSIENT * SECOND)
		return false;
	port = server_port_of(key);
	answered_at = bpf_map_lookup_elem(&server_ports, &port);
	return answered_at && time_since(*answered_at) < SERVER_PORT_TIMEOUT;
}

__noinline int inbound_track(const struct flow_key *key, const struct packet *packet,
			     enum direction direction)
{
	struct inbound_fill *fill = inbound_fill_get();
	struct flow flow = { .opened = DIRECTION_INGRESS };

	if (!key || !packet || !fill)
		return 0;
	flow.is_midstream = packet->role != ROLE_OPEN && packet->role != ROLE_ACCEPT;
	ct_begin(&flow, packet, direction);
	bpf_map_update_elem(&inbound, key, &flow, BPF_ANY);
	__sync_fetch_and_add(&fill->rows.charged, 1);
	/* The kernel's LRU starts to evict while other CPUs' free lists still hold rows. */
	if (quota_used(&fill->rows) > table_rows(&inbound) / 4 * 3) {
		fill->full_at = flow.seen_at;
		__sync_fetch_and_add(&fill->overflowed, 1);
	}
	return 0;
}
