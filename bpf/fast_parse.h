/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Reads the tuple of an ordinary packet with a few loads and no helper call, for the flow cache. An
 * ordinary packet is TCP or UDP directly after an IP header without options, has its headers in the
 * linear data, and has no TCP flag that changes a flow's state. All other packets are left to
 * parse.h. On an ordinary packet, both parsers must give the same tuple.
 */
#pragma once

#include "parse.h"

#define IPV4_WITHOUT_OPTIONS 0x45

struct fast_parser {
	/* From the IP header on. Volatile, so a word is read whole and after its bounds check. */
	const volatile __be32 *words;
	/* The bound of the linear data: `end` at tc and XDP, `length` at a netfilter hook. */
	const void *end;
	__u32 length;
	enum frame_kind kind;
};

static __always_inline bool fast_parse_has(const struct fast_parser *parser, __u32 size)
{
	if (parser->kind == FRAME_NETFILTER)
		return likely(size <= parser->length);
	return likely((const void *)parser->words + size <= parser->end);
}

/* `start` is the size of the IP header, and `declared` is the packet length that it states. */
static __always_inline bool fast_parse_ports(const struct fast_parser *parser, __u32 start,
					     __u32 declared, struct tuple *tuple)
{
	const volatile __be32 *words = parser->words + start / 4;
	__u32 least = start + sizeof(union transport_header);
	__be32 ports;

	if (!fast_parse_has(parser, least))
		return false;
	ports = words[0];
	tuple->source_port = ports;
	tuple->destination_port = ports >> 16;
	if (tuple->protocol == IPPROTO_UDP)
		return declared >= least;
	least = start + TCP_HEADER_SIZE;
	return likely(tuple->protocol == IPPROTO_TCP && declared >= least) &&
	       fast_parse_has(parser, least) &&
	       likely(tcp_role(bpf_ntohl(words[3]) >> 16) == ROLE_DATA);
}

static __always_inline bool fast_parse_ipv4(const struct fast_parser *parser, struct tuple *tuple)
{
	__u32 first;

	if (!fast_parse_has(parser, sizeof(struct iphdr)))
		return false;
	first = bpf_ntohl(parser->words[0]);
	if (unlikely(first >> 24 != IPV4_WITHOUT_OPTIONS ||
		     bpf_ntohl(parser->words[1]) & (IPV4_FRAGMENT_OFFSET | IPV4_MORE_FRAGMENTS)))
		return false;
	tuple->protocol = bpf_ntohl(parser->words[2]) >> 16;
	tuple->source = address_from_words(parser->words + 3, true);
	tuple->destination = address_from_words(parser->words + 4, true);
	return fast_parse_ports(parser, sizeof(struct iphdr), first & 0xffff, tuple);
}

static __always_inline bool fast_parse_ipv6(const struct fast_parser *parser, struct tuple *tuple)
{
	const __u32 size = sizeof(struct ipv6_header);
	__u32 second;

	if (!fast_parse_has(parser, size) || bpf_ntohl(parser->words[0]) >> 28 != 6)
		return false;
	second = bpf_ntohl(parser->words[1]);
	tuple->protocol = second >> 8;
	tuple->source = address_from_words(parser->words + 2, false);
	tuple->destination = address_from_words(parser->words + 6, false);
	return !address_is_ipv4(&tuple->source) &&
	       fast_parse_ports(parser, size, size + (second >> 16), tuple);
}

static __always_inline bool fast_parse_frame(const struct frame *frame, struct tuple *tuple)
{
	struct fast_parser parser = { .words = frame->data + ETH_HLEN,
				      .end = frame->data_end,
				      .kind = frame->kind };
	const struct ethhdr *ethernet = frame->data;

	if (!fast_parse_has(&parser, 0))
		return false;
	if (likely(ethernet->h_proto == bpf_htons(ETH_P_IP)))
		return fast_parse_ipv4(&parser, tuple);
	return ethernet->h_proto == bpf_htons(ETH_P_IPV6) && fast_parse_ipv6(&parser, tuple);
}
