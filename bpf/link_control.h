/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Neighbour discovery, MLD and DHCP, which a host needs in order to use its link. These packets are
 * exempt from policy, so each is matched as narrowly as possible.
 */
#pragma once

#include "packet.h"
#include "verdict.h"

#define MLD_QUERY 130
#define MLD_DONE 132
#define MLD2_REPORT 143
#define ND_ROUTER_SOLICITATION 133
#define ND_REDIRECT 137

#define DHCP4_SERVER 67
#define DHCP4_CLIENT 68
#define DHCP6_CLIENT 546
#define DHCP6_SERVER 547

static __always_inline bool address_is_link_local(const struct address *address)
{
	return bpf_be64_to_cpu(address->high) >> 54 == 0xfe80 >> 6;
}

/* A source that a host uses before it has its own address. No router forwards such a packet. */
static __always_inline bool address_is_provisional(const struct address *address)
{
	if (address_is_ipv4(address))
		return !address_to_ipv4(address);
	return address_is_link_local(address) || !(address->high | address->low);
}

static __always_inline bool address_is_link_broadcast(const struct address *address)
{
	if (address_is_ipv4(address))
		return address_to_ipv4(address) == INADDR_BROADCAST;
	return bpf_be64_to_cpu(address->high) >> 48 == 0xff02;
}

/* RFC 1918, shared (100.64/10) and link-local IPv4. */
static __always_inline bool address_is_private(const struct address *address)
{
	__u32 ipv4 = bpf_ntohl(address_to_ipv4(address));

	return ipv4 >> 24 == 10 || ipv4 >> 20 == 0xac1 || ipv4 >> 16 == 0xc0a8 ||
	       ipv4 >> 22 == 0x6440 >> 6 || ipv4 >> 16 == 0xa9fe;
}

static __always_inline bool is_neighbour_discovery(const struct packet *packet)
{
	__u8 type = packet->icmp_type;

	/* Receivers ignore these unless the hop limit is 255, that is, unless they are on-link. */
	if (type >= ND_ROUTER_SOLICITATION && type <= ND_REDIRECT)
		return packet->hop_limit == 255;
	/* A bridge with MLD snooping forwards solicitations only to hosts that sent a report. */
	return ((type >= MLD_QUERY && type <= MLD_DONE) || type == MLD2_REPORT) &&
	       packet->hop_limit == 1 && address_is_provisional(&packet->tuple.source);
}

static __always_inline bool is_dhcp(const struct tuple *tuple, enum hook hook)
{
	bool ipv4 = address_is_ipv4(&tuple->source);
	__be16 client = ipv4 ? bpf_htons(DHCP4_CLIENT) : bpf_htons(DHCP6_CLIENT);
	__be16 server = ipv4 ? bpf_htons(DHCP4_SERVER) : bpf_htons(DHCP6_SERVER);

	if (hook == HOOK_POD_EGRESS)
		return tuple->source_port == client && tuple->destination_port == server &&
		       address_is_link_broadcast(&tuple->destination);
	if (tuple->source_port != server || tuple->destination_port != client)
		return false;
	if (!ipv4)
		return address_is_link_local(&tuple->destination);
	/* A node's DHCP server may have a public address, but a pod's may not. */
	return hook == HOOK_UPLINK || address_is_private(&tuple->source) ||
	       address_is_link_broadcast(&tuple->destination);
}

static __always_inline bool is_link_control(const struct packet *packet, enum hook hook)
{
	if (packet->fragment != FRAGMENT_NONE)
		return false;
	if (packet->tuple.protocol == IPPROTO_UDP)
		return is_dhcp(&packet->tuple, hook);
	return packet->tuple.protocol == IPPROTO_ICMPV6 && is_neighbour_discovery(packet);
}
