/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The rule that decided a verdict, for `bitfence monitor` and `explain --live`. */
#pragma once

#include "verdict.h"

struct match {
	/* The peer that policy evaluated. For a flow to a Service, it is the backend. */
	struct address peer;
	__u32 rule_set;
	/* MAX_RULES if no rule matched. `audit_rule` is valid only with REASON_AUDITED. */
	__u16 rule;
	__u16 audit_rule;
	__be16 port;
	enum direction direction;
	__u8 padding[5];
};

/* Whether a reason comes from a rule set. If not, `scratch->match` may be an earlier packet's. */
static __always_inline bool reason_has_match(enum reason reason)
{
	return reason_is_in(reason, REASON_BIT(ALLOW_RULE) | REASON_BIT(DENY_RULE) |
					    REASON_BIT(NO_RULE) | REASON_BIT(OTHER_PROTOCOL) |
					    REASON_BIT(AUDITED) | REASON_BIT(REVOKED_FLOW));
}
