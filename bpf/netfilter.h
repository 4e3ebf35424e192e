/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Reads a packet at a netfilter hook, and finds its tuple from before NAT. */
#pragma once

#include "fast_parse.h"
#include "parse.h"

#include <bpf/bpf_core_read.h>

#define NF_DROP 0
#define NF_ACCEPT 1
#define NFPROTO_IPV4 2

/* The low bits of `skb->_nfct` hold an ip_conntrack_info. The rest points to the nf_conn. */
#define NFCT_INFO_MASK 7UL
#define IP_CT_NEW 2
#define IP_CT_ESTABLISHED_REPLY 3

/* Not relocated: the kernel's struct has had this layout since Linux 2.6. */
struct nf_conntrack_tuple {
	struct tuple_end {
		__be32 address[4];
		__be16 port;
		__u16 unread;
	} source, destination;
};

struct nf_conn {
	struct nf_conntrack_tuple_hash {
		struct nf_conntrack_tuple tuple;
	} KERNEL_TYPE tuplehash[2];
} KERNEL_TYPE;

struct nf_hook_state {
	__u8 pf;
} KERNEL_TYPE;

struct bpf_nf_ctx {
	const struct nf_hook_state *state;
	struct sk_buff *skb;
};

extern int bpf_dynptr_from_skb(struct __sk_buff *skb, __u64 flags, struct bpf_dynptr *bytes) __ksym;

/* The verifier replaces this call with a read-only pointer whose loads cannot fault. */
extern void *bpf_rdonly_cast(const void *address, __u32 type) __ksym;

/*
 * bpf_rdonly_cast() needs a kernel type. `new_utsname` starts with a char[65], so it serves to read
 * plain bytes. libbpf ignores the ___bytes suffix.
 */
struct new_utsname___bytes {};

/*
 * Makes kernel memory readable. Lockdown forbids bpf_probe_read_kernel(), and bpf_rdonly_cast()
 * does not accept a module's types, such as nf_conn.
 */
static __always_inline const void *kernel_bytes(const void *address)
{
	return bpf_rdonly_cast(address, bpf_core_type_id_kernel(struct new_utsname___bytes));
}

static __always_inline bool netfilter_fast_parse(const struct bpf_nf_ctx *context,
						 struct tuple *tuple)
{
	const struct sk_buff *skb = context->skb;
	struct fast_parser parser = {
		.words = kernel_bytes(skb->data),
		.length = skb->len - skb->data_len,
		.kind = FRAME_NETFILTER,
	};

	return context->state->pf == NFPROTO_IPV4 ? fast_parse_ipv4(&parser, tuple) :
						    fast_parse_ipv6(&parser, tuple);
}

static __always_inline enum parsed netfilter_parse(const struct bpf_nf_ctx *context,
						   struct packet *packet)
{
	struct bpf_dynptr bytes;
	struct frame frame = { .context = &bytes, .kind = FRAME_NETFILTER };

	if (bpf_dynptr_from_skb((struct __sk_buff *)context->skb, 0, &bytes))
		return PARSED_MALFORMED;
	packet->end = context->skb->len;
	return parse_packet(&frame, packet, context->state->pf == NFPROTO_IPV4);
}

static __always_inline __u64 netfilter_connection(const struct sk_buff *skb)
{
	return bpf_core_field_exists(skb->_nfct) ? skb->_nfct : 0;
}

static __always_inline bool netfilter_is_reply(__u64 connection)
{
	return connection > NFCT_INFO_MASK &&
	       (connection & NFCT_INFO_MASK) >= IP_CT_ESTABLISHED_REPLY;
}

/* Restores the tuple that a packet was sent with. An untracked packet's tuple is not changed. */
static __always_inline void netfilter_undo_nat(__u64 connection, struct tuple *tuple)
{
	const struct nf_conn *entry = (void *)(connection & ~NFCT_INFO_MASK);
	bool ipv4 = address_is_ipv4(&tuple->source);
	const volatile struct nf_conntrack_tuple *sent;

	if (!entry)
		return;
	sent = kernel_bytes(netfilter_is_reply(connection) ? &entry->tuplehash[1].tuple :
							     &entry->tuplehash[0].tuple);
	tuple->source = address_from_words(sent->source.address, ipv4);
	tuple->destination = address_from_words(sent->destination.address, ipv4);
	/* For an echo request, netfilter too keeps the identifier as the source port. */
	if (protocol_has_ports(tuple->protocol) || protocol_is_icmp(tuple->protocol))
		tuple->source_port = sent->source.port;
	if (protocol_has_ports(tuple->protocol))
		tuple->destination_port = sent->destination.port;
}
