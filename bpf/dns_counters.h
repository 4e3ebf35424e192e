/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* What became of the DNS answers to pods that have rules with names. */
#pragma once

#include "base.h"

/* The numbers index a pinned map and the names are metric labels, so add only at the end. */
enum dns_event {
	/* An answer has addresses, and a rule has its name. */
	DNS_EVENT_GRANTED,
	/* It has addresses, and no rule has its name. */
	DNS_EVENT_UNMATCHED,
	/* It is an error, such as NXDOMAIN, or has no address. */
	DNS_EVENT_EMPTY,
	DNS_EVENT_UNTRUSTED,
	DNS_EVENT_UNSOLICITED,
	DNS_EVENT_MALFORMED,
	DNS_EVENT_TOO_LONG,
	/* A TCP segment belongs to no known stream, or an unfinished message is given up. */
	DNS_EVENT_INCOMPLETE,
	/* These two count addresses that a rule allows: a grant was evicted, or was never stored.
	 */
	DNS_EVENT_EVICTED,
	DNS_EVENT_NO_ROOM,
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 16);
	__type(key, __u32);
	__type(value, __u64);
} dns_counters SEC(".maps");

static __always_inline void dns_count(enum dns_event event)
{
	__u32 index = event;
	__u64 *count = bpf_map_lookup_elem(&dns_counters, &index);

	if (count)
		++*count;
}
