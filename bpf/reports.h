/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Flows that matched a Log rule, or that an audited policy would drop. The agent logs and deletes
 * them. This is a hash map and not a ring buffer, so a client that retries takes one row, and a
 * flood can only fill the map.
 */
#pragma once

#include "rules.h"

enum report_kind {
	REPORT_KIND_LOGGED,
	REPORT_KIND_AUDITED,
} __attribute__((packed));

struct report_key {
	struct address subject;
	struct address peer;
	__u32 rule_set;
	/* MAX_RULES if no rule matched. */
	__u32 rule;
	__be16 port;
	__u8 protocol;
	enum direction direction;
	enum report_kind kind;
	__u8 padding[3];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4096);
	__type(key, struct report_key);
	__type(value, __u64);
} reports SEC(".maps");

/* Counts a report of the flow. `key` is a buffer for the map key, with zero padding. */
static __always_inline void report(const struct policy_context *policy, enum report_kind kind,
				   struct report_key *key)
{
	__u64 one = 1, *count;

	key->subject = policy->subject;
	key->peer = policy->peer;
	key->rule_set = policy->rule_set;
	key->rule = policy->rule;
	key->port = policy->port;
	key->protocol = policy->protocol;
	key->direction = policy->direction;
	key->kind = kind;

	count = bpf_map_lookup_elem(&reports, key);
	if (count)
		__sync_fetch_and_add(count, 1);
	else
		bpf_map_update_elem(&reports, key, &one, BPF_NOEXIST);
}
