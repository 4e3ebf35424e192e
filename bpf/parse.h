/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Parses a frame into a struct packet: VLAN tags, IPv4 options, IPv6 extension headers and ports.
 * The loops are unrolled because older verifiers reject the code that clang generates for them.
 */
#pragma once

#include <linux/if_ether.h>
#include <linux/ip.h>

#include "frame.h"
#include "packet.h"

#define MAX_VLAN_TAGS 2
#define MAX_EXTENSION_HEADERS 6

#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_FRAGMENT_OFFSET 0xfff8

#define TCP_HEADER_SIZE 20
#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10

#define SCTP_HEADER_SIZE 12
#define SCTP_INIT 1
#define SCTP_INIT_ACK 2
#define SCTP_ABORT 6
#define SCTP_SHUTDOWN_COMPLETE 14

#define ICMP4_ECHO_REPLY 0
#define ICMP4_UNREACHABLE 3
#define ICMP4_ECHO_REQUEST 8
#define ICMP4_TIME_EXCEEDED 11
#define ICMP4_PARAMETER_PROBLEM 12
#define ICMP6_LAST_ERROR 4
#define ICMP6_ECHO_REQUEST 128
#define ICMP6_ECHO_REPLY 129

enum parsed {
	PARSED_IP,
	PARSED_ARP,
	PARSED_NOT_IP,
	PARSED_MALFORMED,
	PARSED_TOO_DEEP,
};

struct ipv6_header {
	__u8 version_and_class;
	__u8 flow_label[3];
	__be16 payload_length;
	__u8 next_header;
	__u8 hop_limit;
	struct address source;
	struct address destination;
};

struct tcp_header {
	__be32 ports;
	__be32 sequence;
	__be32 acknowledgement;
	/* The header's length in words, in the upper four bits. */
	__u8 offset;
	__u8 flags;
	__u8 unread[6];
};

/* The first eight bytes of any extension header. Only a fragment header has the last two fields. */
struct extension_header {
	__u8 next_header;
	__u8 length;
	__be16 fragment_offset;
	__be32 fragment_id;
};

/* The first eight bytes of the transport header, which are all that an ICMP error must quote. */
union transport_header {
	struct {
		__be16 source_port;
		__be16 destination_port;
	};
	struct {
		__u8 icmp_type;
		__u8 icmp_code;
		__be16 icmp_checksum;
		__be16 echo_id;
		__be16 echo_sequence;
	};
};

/*
 * Reads at the cursor, but not past the end that the IP header declares. The receiver discards such
 * bytes, so they could show this parser ports that the reassembled packet does not have.
 */
static __always_inline const void *parse_read(const struct frame *frame,
					      const struct packet *packet, void *buffer, __u32 size)
{
	if (packet->cursor + size > packet->end)
		return NULL;
	return frame_read(frame, packet->cursor, buffer, size);
}

static __always_inline void parse_fragment(struct packet *packet, __u32 id, __u32 offset, bool more)
{
	packet->fragment_id = id;
	packet->fragment_offset = offset;
	packet->has_fragment_header = true;
	packet->fragment = offset ? FRAGMENT_LATER : more ? FRAGMENT_FIRST : FRAGMENT_NONE;
}

/*
 * Sets the packet's end from its IP length. A length of 0 is valid only for an offloaded TCP
 * segment above 64 KiB, so a fragment cannot use it.
 */
static __always_inline bool parse_length(struct packet *packet, __u32 start, __u32 length)
{
	if (length && start + length < packet->end)
		packet->end = start + length;
	return length || packet->end - start > 0xffff;
}

static __always_inline enum parsed parse_ipv4(const struct frame *frame, struct packet *packet)
{
	struct iphdr buffer;
	const struct iphdr *ip = parse_read(frame, packet, &buffer, sizeof(buffer));
	__u16 fragment;

	if (!ip || ip->version != 4)
		return PARSED_MALFORMED;

	packet->tuple.source = address_from_ipv4(ip->saddr);
	packet->tuple.destination = address_from_ipv4(ip->daddr);
	packet->tuple.protocol = ip->protocol;
	packet->has_addresses = true;

	fragment = bpf_ntohs(ip->frag_off);
	if (fragment & (IPV4_FRAGMENT_OFFSET | IPV4_MORE_FRAGMENTS))
		/* IPv4 fragment ids are unique only within one protocol. */
		parse_fragment(packet, ip->protocol << 16 | ip->id,
			       8 * (fragment & IPV4_FRAGMENT_OFFSET), true);

	if (ip->ihl < 5 || !parse_length(packet, packet->cursor, bpf_ntohs(ip->tot_len)))
		return PARSED_MALFORMED;
	packet->cursor += ip->ihl * 4;
	return packet->cursor > packet->end ? PARSED_MALFORMED : PARSED_IP;
}

static __always_inline bool is_extension_header(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_FRAGMENT || protocol == IPPROTO_AH ||
	       protocol == IPPROTO_DSTOPTS;
}

static __always_inline enum parsed parse_extension_headers(const struct frame *frame,
							   struct packet *packet)
{
#pragma unroll
	for (int depth = 0; depth <= MAX_EXTENSION_HEADERS; depth++) {
		struct extension_header buffer;
		const struct extension_header *header;
		__u8 kind = packet->tuple.protocol;

		if (!is_extension_header(kind))
			break;
		if (depth == MAX_EXTENSION_HEADERS)
			return PARSED_TOO_DEEP;
		header = parse_read(frame, packet, &buffer, sizeof(buffer));
		if (!header)
			return PARSED_MALFORMED;
		packet->tuple.protocol = header->next_header;

		if (kind == IPPROTO_FRAGMENT) {
			__u16 offset = bpf_ntohs(header->fragment_offset);

			if (packet->has_fragment_header)
				return PARSED_MALFORMED;
			parse_fragment(packet, header->fragment_id, offset & IPV6_FRAGMENT_OFFSET,
				       offset & IPV6_MORE_FRAGMENTS);
			packet->cursor += sizeof(*header);
			if (packet->fragment == FRAGMENT_LATER)
				break;
		} else {
			packet->cursor += 8 + header->length * (kind == IPPROTO_AH ? 4 : 8);
		}
	}
	return packet->cursor > packet->end ? PARSED_MALFORMED : PARSED_IP;
}

/* Global, so that the verifier walks the loop once and not on every path that leads to it. */
__noinline enum parsed parse_xdp_extensions(struct xdp_md *xdp, struct packet *packet)
{
	struct frame frame = frame_from_xdp(xdp);

	return packet ? parse_extension_headers(&frame, packet) : PARSED_MALFORMED;
}

__noinline enum parsed parse_skb_extensions(struct __sk_buff *skb, struct packet *packet)
{
	struct frame frame = frame_from_skb(skb);

	return packet ? parse_extension_headers(&frame, packet) : PARSED_MALFORMED;
}

static __always_inline enum parsed parse_ipv6(const struct frame *frame, struct packet *packet)
{
	struct ipv6_header buffer;
	const struct ipv6_header *ip = parse_read(frame, packet, &buffer, sizeof(buffer));

	if (!ip || ip->version_and_class >> 4 != 6)
		return PARSED_MALFORMED;

	packet->tuple.source = ip->source;
	packet->tuple.destination = ip->destination;
	/* IPv4-mapped addresses are invalid on the wire, and here they would be taken for IPv4. */
	if (address_is_ipv4(&packet->tuple.source) || address_is_ipv4(&packet->tuple.destination))
		return PARSED_MALFORMED;
	packet->tuple.protocol = ip->next_header;
	packet->hop_limit = ip->hop_limit;
	packet->has_addresses = true;

	packet->cursor += sizeof(*ip);
	if (!parse_length(packet, packet->cursor, bpf_ntohs(ip->payload_length)))
		packet->end = packet->cursor;
	if (!is_extension_header(packet->tuple.protocol))
		return PARSED_IP;
	if (frame->kind == FRAME_NETFILTER)
		return parse_extension_headers(frame, packet);
	return frame->kind == FRAME_XDP ? parse_xdp_extensions(frame->context, packet) :
					  parse_skb_extensions(frame->context, packet);
}

static __always_inline void parse_icmp(struct packet *packet, const union transport_header *header)
{
	bool ipv4 = packet->tuple.protocol == IPPROTO_ICMP;
	__u8 type = header->icmp_type;

	packet->icmp_type = type;
	packet->cursor += sizeof(*header);
	if (type == (ipv4 ? ICMP4_ECHO_REQUEST : ICMP6_ECHO_REQUEST)) {
		packet->tuple.source_port = header->echo_id;
		packet->role = ROLE_OPEN;
	} else if (type == (ipv4 ? ICMP4_ECHO_REPLY : ICMP6_ECHO_REPLY)) {
		packet->tuple.destination_port = header->echo_id;
	} else if (ipv4 ? type == ICMP4_UNREACHABLE || type == ICMP4_TIME_EXCEEDED ||
				   type == ICMP4_PARAMETER_PROBLEM :
			  type <= ICMP6_LAST_ERROR) {
		packet->role = ROLE_ICMP_ERROR;
	} else {
		packet->role = ROLE_ICMP_OTHER;
	}
}

static __always_inline enum parsed parse_ports(const struct frame *frame, struct packet *packet)
{
	union transport_header buffer;
	const union transport_header *header;
	__u8 protocol = packet->tuple.protocol;

	if (!protocol_has_ports(protocol) && !protocol_is_icmp(protocol))
		return PARSED_IP;
	header = parse_read(frame, packet, &buffer, sizeof(buffer));
	if (!header)
		return PARSED_MALFORMED;

	if (protocol_is_icmp(protocol)) {
		parse_icmp(packet, header);
	} else {
		packet->tuple.source_port = header->source_port;
		packet->tuple.destination_port = header->destination_port;
	}
	return PARSED_IP;
}

static __always_inline enum role tcp_role(__u8 flags)
{
	if (likely(!(flags & (TCP_SYN | TCP_RST | TCP_FIN))))
		return ROLE_DATA;
	if ((flags & (TCP_SYN | TCP_ACK)) == TCP_SYN)
		return ROLE_OPEN;
	return flags & TCP_RST ? ROLE_RESET : flags & TCP_FIN ? ROLE_FINISH : ROLE_ACCEPT;
}

static __always_inline enum parsed parse_tcp(const struct frame *frame, struct packet *packet)
{
	struct tcp_header buffer;
	const struct tcp_header *header = parse_read(frame, packet, &buffer, sizeof(buffer));

	if (!header)
		return PARSED_MALFORMED;
	packet->role = tcp_role(header->flags);
	packet->tcp_number = bpf_ntohl(
		header->flags & (TCP_SYN | TCP_RST) ? header->sequence : header->acknowledgement);
	packet->has_payload = packet->cursor + (header->offset >> 4) * 4 < packet->end;
	return PARSED_IP;
}

static __always_inline enum parsed parse_sctp_chunk(const struct frame *frame,
						    struct packet *packet)
{
	const __u8 *type;
	__u8 buffer;

	packet->cursor += SCTP_HEADER_SIZE;
	type = parse_read(frame, packet, &buffer, sizeof(buffer));
	if (!type)
		return packet->cursor > packet->end ? PARSED_MALFORMED : PARSED_IP;
	packet->has_payload = true;
	if (*type == SCTP_INIT)
		packet->role = ROLE_OPEN;
	else if (*type == SCTP_INIT_ACK)
		packet->role = ROLE_ACCEPT;
	else if (*type == SCTP_ABORT || *type == SCTP_SHUTDOWN_COMPLETE)
		packet->role = ROLE_RESET;
	return PARSED_IP;
}

static __always_inline enum parsed parse_ip(const struct frame *frame, struct packet *packet,
					    bool ipv4)
{
	enum parsed parsed = ipv4 ? parse_ipv4(frame, packet) : parse_ipv6(frame, packet);

	if (parsed != PARSED_IP || packet->fragment == FRAGMENT_LATER)
		return parsed;
	return parse_ports(frame, packet);
}

/* Parses from the IP header, which is at the packet's cursor. */
static __always_inline enum parsed parse_packet(const struct frame *frame, struct packet *packet,
						bool ipv4)
{
	enum parsed parsed = parse_ip(frame, packet, ipv4);

	if (parsed != PARSED_IP || packet->fragment == FRAGMENT_LATER)
		return parsed;
	if (packet->tuple.protocol == IPPROTO_TCP)
		return parse_tcp(frame, packet);
	if (packet->tuple.protocol == IPPROTO_SCTP)
		return parse_sctp_chunk(frame, packet);
	return PARSED_IP;
}

/* Finds the EtherType behind any VLAN tags, and moves the cursor to the header that follows it. */
static __always_inline enum parsed parse_ethernet(const struct frame *frame, struct packet *packet,
						  __be16 *type)
{
	__u32 offset = 2 * ETH_ALEN;

#pragma unroll
	for (int tags = 0; tags <= MAX_VLAN_TAGS; tags++) {
		__be16 buffer;
		const __be16 *at = frame_read(frame, offset, &buffer, sizeof(buffer));

		if (!at)
			return PARSED_MALFORMED;
		*type = *at;
		if (likely(*type != bpf_htons(ETH_P_8021Q) && *type != bpf_htons(ETH_P_8021AD)))
			break;
		if (tags + frame->has_stripped_tag >= MAX_VLAN_TAGS)
			return PARSED_TOO_DEEP;
		offset += 4;
	}
	packet->cursor = offset + sizeof(*type);
	return PARSED_IP;
}

/* Parses from the start of the frame. The caller must zero `packet`. */
static __always_inline enum parsed parse_frame(const struct frame *frame, struct packet *packet)
{
	__be16 type;

	if (frame->is_bare) {
		type = ((const struct __sk_buff *)frame->context)->protocol;
		packet->cursor = frame->network_offset;
	} else {
		enum parsed parsed = parse_ethernet(frame, packet, &type);

		if (parsed != PARSED_IP)
			return parsed;
	}
	if (type != bpf_htons(ETH_P_IP) && type != bpf_htons(ETH_P_IPV6))
		return type == bpf_htons(ETH_P_ARP) ? PARSED_ARP : PARSED_NOT_IP;

	packet->end = frame->length;
	return parse_packet(frame, packet, type == bpf_htons(ETH_P_IP));
}

/*
 * Parses the packet that an ICMP error quotes. Returns false if that packet is unreadable, or if
 * the error is not addressed to that packet's sender.
 */
static __always_inline bool parse_quoted(const struct frame *frame, const struct packet *error,
					 struct packet *quoted)
{
	__builtin_memset(quoted, 0, sizeof(*quoted));
	quoted->cursor = error->cursor;
	quoted->end = error->end;

	return parse_ip(frame, quoted, address_is_ipv4(&error->tuple.source)) == PARSED_IP &&
	       quoted->fragment != FRAGMENT_LATER &&
	       address_equal(&quoted->tuple.source, &error->tuple.destination);
}
