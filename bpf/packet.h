/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* What the parser makes of a frame: the only view of it that the other headers have. */
#pragma once

#include <linux/in.h>
#include <linux/in6.h>

#include "base.h"

/* An ICMP echo has its identifier as the requester's port. Other portless protocols have 0. */
struct tuple {
	struct address source;
	struct address destination;
	__be16 source_port;
	__be16 destination_port;
	__u8 protocol;
	__u8 padding[3];
};

/* What a packet does to its flow. */
enum role {
	ROLE_DATA,
	ROLE_OPEN,	 /* TCP SYN, SCTP INIT, echo request */
	ROLE_ACCEPT,	 /* TCP SYN-ACK */
	ROLE_FINISH,	 /* TCP FIN */
	ROLE_RESET,	 /* TCP RST, SCTP ABORT or SHUTDOWN COMPLETE */
	ROLE_ICMP_ERROR, /* an ICMP error, which quotes a packet of another flow */
	ROLE_ICMP_OTHER, /* any other ICMP, which belongs to no flow */
} __attribute__((packed));

enum fragment_part {
	FRAGMENT_NONE,
	FRAGMENT_FIRST,
	FRAGMENT_LATER,
} __attribute__((packed));

struct packet {
	struct tuple tuple;
	__u32 fragment_id;
	/* Offsets in the frame: the next header to read, and where the IP header says it ends. */
	__u32 cursor;
	__u32 end;
	enum role role;
	enum fragment_part fragment;
	/* True also of an IPv6 datagram that is its own only fragment. */
	bool has_fragment_header;
	__u8 hop_limit;
	__u8 icmp_type;
	/* True even of a malformed packet, if its IP header could be read. */
	bool has_addresses;
};

static __always_inline bool protocol_has_ports(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP;
}

static __always_inline bool protocol_has_handshake(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_SCTP;
}

static __always_inline bool protocol_is_icmp(__u8 protocol)
{
	return protocol == IPPROTO_ICMP || protocol == IPPROTO_ICMPV6;
}
