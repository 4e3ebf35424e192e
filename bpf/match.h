/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Which rule decided the last question on this CPU. The stack has no room to hand that back. */
#pragma once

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

/* With any other reason, the last ruling may be an earlier packet's. */
static __always_inline bool reason_has_match(enum reason reason)
{
	return reason_is_in(reason, REASON_BIT(ALLOW_RULE) | REASON_BIT(DENY_RULE) |
					    REASON_BIT(NO_RULE) | REASON_BIT(OTHER_PROTOCOL) |
					    REASON_BIT(AUDITED) | REASON_BIT(REVOKED_FLOW));
}
