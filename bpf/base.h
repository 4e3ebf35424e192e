/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Addresses, directions and the few primitives that every other header needs. */
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define SECOND 1000000000LL

#ifndef likely
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#endif

/* One load, which the compiler may neither split nor repeat. */
#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))

#define UNUSED __attribute__((unused))

/* What a callback of bpf_loop() returns. */
#define LOOP_CONTINUE 0
#define LOOP_BREAK 1

/* Marks a kernel type of which only the fields in use are declared. libbpf relocates them. */
#define KERNEL_TYPE __attribute__((preserve_access_index))

/* The direction of a packet or flow, as seen from the pod. On an uplink, as seen from the node. */
enum direction {
	DIRECTION_INGRESS,
	DIRECTION_EGRESS,
} __attribute__((packed));

/* An IPv4 or IPv6 address. IPv4 is stored as ::ffff:a.b.c.d. */
struct address {
	__be64 high;
	__be64 low;
};

static __always_inline struct address address_from_ipv4(__be32 ipv4)
{
	return (struct address){ .low = bpf_cpu_to_be64(0xffffULL << 32 | bpf_ntohl(ipv4)) };
}

static __always_inline struct address address_from_words(const volatile __be32 *words, bool ipv4)
{
	if (ipv4)
		return address_from_ipv4(words[0]);
	return (struct address){
		.high = words[0] | (__u64)words[1] << 32,
		.low = words[2] | (__u64)words[3] << 32,
	};
}

static __always_inline __be32 address_to_ipv4(const struct address *address)
{
	return bpf_htonl((__u32)bpf_be64_to_cpu(address->low));
}

static __always_inline bool address_is_ipv4(const struct address *address)
{
	return !address->high && bpf_be64_to_cpu(address->low) >> 32 == 0xffff;
}

static __always_inline bool address_equal(const struct address *a, const struct address *b)
{
	return a->high == b->high && a->low == b->low;
}

/* Whether an address is multicast, or a broadcast address that belongs to no subnet. */
static __always_inline bool address_is_group(const struct address *address)
{
	__u32 ipv4 = bpf_ntohl(address_to_ipv4(address));

	if (address_is_ipv4(address))
		return ipv4 >= 0xe0000000 || !ipv4;
	return bpf_be64_to_cpu(address->high) >> 56 == 0xff;
}

/* Signed, because another CPU may write `then` after this one has read the clock. */
static __always_inline __s64 time_since(__u64 then)
{
	return bpf_ktime_get_ns() - then;
}

static __always_inline __u64 count_bits(__u64 word)
{
	word -= word >> 1 & 0x5555555555555555;
	word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
	word = (word + (word >> 4)) & 0x0f0f0f0f0f0f0f0f;
	return word * 0x0101010101010101 >> 56;
}
