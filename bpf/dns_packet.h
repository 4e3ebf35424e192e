/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Which packets are read as DNS, and the working state of one such packet. */
#pragma once

#include "dns_buffer.h"
#include "dns_lookup.h"
#include "netfilter.h"

/* The trusted resolvers. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct address);
	__type(value, __u32);
} resolvers SEC(".maps");

/* The working state of one DNS packet. Only tc and XDP programs use it: see scratch.h. */
struct dns_work {
	/* A hash of both addresses and the protocol. */
	__u64 hosts;
	/* The tag of the packet's stream or datagram. */
	__u64 stream;
	/* The bytes that are yet to be read: their offsets in the frame, and their first position.
	 */
	__u32 offset;
	__u32 end;
	__u32 position;
	/* How many bytes are read at a time. */
	__u32 stride;
	/* The position of the stream's next message. */
	__u32 start;
	/* The place of the stream's row in `dns_buffers`. */
	__u32 buffer;
	enum direction direction;
	bool is_udp;
	bool is_whole;
	struct tcp_header header;
	struct dns_lookup lookup;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64[sizeof(struct dns_work) / sizeof(__u64)]);
} dns_scratch SEC(".maps");

static __always_inline struct dns_work *dns_work_get(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&dns_scratch, &zero);
}

/* Whether a packet is between a pod and port 53. A later fragment has no ports to tell by. */
static __always_inline bool may_be_dns(const struct packet *packet, enum direction direction)
{
	const struct tuple *tuple = &packet->tuple;
	bool ingress = direction == DIRECTION_INGRESS;

	if ((ingress ? tuple->source_port : tuple->destination_port) == bpf_htons(DNS_PORT))
		return tuple->protocol == IPPROTO_UDP || tuple->protocol == IPPROTO_TCP;
	return ingress && packet->fragment == FRAGMENT_LATER && tuple->protocol == IPPROTO_UDP;
}

enum dns_interest {
	/* The pod has no rule with names. */
	DNS_INTEREST_NONE,
	DNS_INTEREST_UNTRUSTED,
	DNS_INTEREST_TRUSTED,
};

/* Decides whether to read a packet, and if so prepares the working state. */
__noinline enum dns_interest dns_begin(const struct packet *packet, __u32 ifindex, __u32 epoch,
				       enum direction direction)
{
	const struct endpoint *endpoint = bpf_map_lookup_elem(&endpoints, &ifindex);
	bool ingress = direction == DIRECTION_INGRESS;
	const struct address *pod, *resolver;
	const struct rule_set *set;
	struct dns_work *work;
	__u32 id;

	if (!packet || !endpoint)
		return DNS_INTEREST_NONE;
	id = endpoint_rule_set(endpoint, DIRECTION_EGRESS, epoch);
	set = id == RULE_SET_OPEN ? NULL : rule_set_of(id);
	work = set && set->name_lists[0] ? dns_work_get() : NULL;
	if (!work)
		return DNS_INTEREST_NONE;
	work->lookup.row_key.pod = endpoint_pod(endpoint);
#pragma unroll
	for (int i = 0; i < MAX_SHARED_LISTS; i++)
		work->lookup.name_lists[i] = READ_ONCE(set->name_lists[i]);

	work->direction = direction;
	work->is_udp = packet->tuple.protocol == IPPROTO_UDP;
	/* The first fragment of a query has all that is read of it. */
	work->is_whole = work->is_udp && (!ingress || packet->fragment == FRAGMENT_NONE);
	work->offset = packet->cursor;
	work->end = packet->end;
	work->position = packet->fragment == FRAGMENT_LATER ? packet->fragment_offset : 0;
	work->stride = DNS_PIECE;
	work->start = 0;
	resolver = ingress ? &packet->tuple.source : &packet->tuple.destination;
	if (!bpf_map_lookup_elem(&resolvers, resolver)) {
		if (ingress &&
		    (work->is_udp ? packet->fragment != FRAGMENT_LATER : packet->has_payload))
			dns_count(DNS_EVENT_UNTRUSTED);
		return DNS_INTEREST_UNTRUSTED;
	}

	pod = ingress ? &packet->tuple.destination : &packet->tuple.source;
	work->hosts = hash_add(hash_add(work->is_udp, resolver->high), resolver->low);
	work->hosts = hash_add(hash_add(work->hosts, pod->high), pod->low);
	work->lookup.connection =
		hash_add(work->hosts, bpf_ntohs(ingress ? packet->tuple.destination_port :
							  packet->tuple.source_port));
	work->stream = (work->is_udp ? hash_add(work->hosts, packet->fragment_id) :
				       hash_add(work->lookup.connection, direction)) |
		       1;
	return DNS_INTEREST_TRUSTED;
}

/*
 * Whether SNAT gave a packet its source. A resolver's answer is a reply, whose source is one that
 * the pod dialled. But where a resolver has an address of the node, a pod could send an answer to
 * itself through a Service, and masquerading would give that the resolver's address.
 */
__noinline int dns_is_masqueraded(struct __sk_buff *skb, const struct packet *packet)
{
	__u64 connection = netfilter_connection(bpf_cast_to_kern_ctx(skb));
	struct tuple sent;

	if (!packet || netfilter_is_reply(connection))
		return false;
	sent = packet->tuple;
	netfilter_undo_nat(connection, &sent);
	if (address_equal(&sent.source, &packet->tuple.source) &&
	    (packet->fragment == FRAGMENT_LATER || sent.source_port == packet->tuple.source_port))
		return false;
	dns_count(DNS_EVENT_UNTRUSTED);
	return true;
}

/* Only answers are counted. */
static __always_inline void dns_count_answer(const struct dns_work *work, enum dns_event event)
{
	if (work->direction == DIRECTION_INGRESS)
		dns_count(event);
}
