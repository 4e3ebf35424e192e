/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* A verdict as `bitfence monitor` receives it. monitor.h fills it in and sends it. */
#pragma once

#include "match.h"
#include "packet.h"

enum outcome {
	OUTCOME_ALLOW,
	OUTCOME_DENY,
	/* Passed, and would have been dropped but for an audit mode. */
	OUTCOME_AUDIT,
} __attribute__((packed));

struct event {
	/* Monotonic nanoseconds. */
	__u64 at;
	/* As the packet was sent, before any translation on this node's way out. */
	struct tuple tuple;
	/* If `has_ruling`. At the service hook, its peer and port are always set. */
	struct match match;
	/* The uplink, or the pod's veth. */
	__u32 ifindex;
	enum hook hook;
	/* Before the node's audit mode has tempered it. */
	enum reason reason;
	enum outcome outcome;
	bool has_match;
	bool has_addresses;
	bool has_ports;
	/* What passes is shown only if it may be a flow's first packet. */
	bool may_open;
	__u8 padding[7];
};
