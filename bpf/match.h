/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Which rule decided the last question on this CPU. The stack has no room to hand that back. */
#pragma once

#include "rules.h"
#include "verdict.h"

struct match {
	/* As judged: for a flow to a Service, the backend. */
	struct address peer;
	__u32 rule_set;
	/* MAX_RULES if no rule matched. The second is set only with REASON_AUDITED. */
	__u16 rule;
	__u16 audit_rule;
	__be16 port;
	enum direction direction;
	__u8 padding[5];
};

/* Programs that judge run with bottom halves off, so none comes between a write and its reader. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct match);
} last_match SEC(".maps");

static __always_inline struct match *match_here(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&last_match, &zero);
}

static __always_inline void match_record(const struct policy_context *policy)
{
	struct match *match = match_here();

	if (!match)
		return;
	match->peer = policy->peer;
	match->rule_set = policy->rule_set;
	match->rule = policy->rule;
	match->port = policy->port;
	match->direction = policy->direction;
}

static __always_inline void match_record_audit(const struct policy_context *policy)
{
	struct match *match = match_here();

	if (match)
		match->audit_rule = policy->rule;
}

/* With any other reason, the last ruling may be an earlier packet's. */
static __always_inline bool reason_has_match(enum reason reason)
{
	return reason_is_in(reason, REASON_BIT(ALLOW_RULE) | REASON_BIT(DENY_RULE) |
					    REASON_BIT(NO_RULE) | REASON_BIT(OTHER_PROTOCOL) |
					    REASON_BIT(AUDITED) | REASON_BIT(REVOKED_FLOW));
}
