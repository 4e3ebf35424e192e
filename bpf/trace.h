/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * What one hook would say to a new flow, for `explain --live`. It asks the functions that the hooks
 * ask, and writes to no map but the last ruling.
 *
 * It is a program of its own, so that the hooks have no dry-run switch for a packet to pay for or
 * to set.
 */
#pragma once

#include "pod.h"
#include "uplink.h"

enum stage {
	STAGE_EGRESS,
	STAGE_GEOBLOCKING,
	STAGE_NODE,
	STAGE_INGRESS,
} __attribute__((packed));

struct inquiry {
	/* As the hook would see it. */
	struct tuple tuple;
	/* For egress, if `translated`: where NAT would send it. */
	struct address backend;
	__be16 backend_port;
	bool translated;
	enum stage stage;
	/* For ingress. */
	enum sender sender;
	__u8 padding[3];
};

struct finding {
	/* Its rule set is RULE_SET_OPEN if none was asked. */
	struct ruling ruling;
	/* Before the node's audit mode has tempered it. */
	enum reason reason;
	enum outcome outcome;
	__u8 padding[3];
};

static __always_inline enum reason inquire_pod(const struct inquiry *inquiry,
					       enum direction direction)
{
	struct flow_key key = ct_key(0, &inquiry->tuple, direction);
	struct flow flow = { .opened = direction, .sender = inquiry->sender };
	const struct gateway *gateway = bpf_map_lookup_elem(&gateways, &key.local);
	struct crossing at = {
		.endpoint = endpoint_at(&key.local),
		.epoch = epoch_now(),
		.direction = direction,
	};
	enum reason reason;

	if (!at.endpoint)
		return REASON_CLOSED_ENDPOINT;
	/* The veth judges what it does not know to be a frontend, and the service hook judges
	 * again. */
	if (!gateway || !pod_may_defer(&at, &key, direction)) {
		reason = pod_judge_flow(&at, &key, &flow, COUNTING_NOTHING);
		if (reason_drops(reason) || !inquiry->translated || !gateway)
			return reason;
	}
	flow = (struct flow){
		.opened = direction,
		.translated = inquiry->translated,
		.backend = inquiry->backend,
		.backend_port = inquiry->backend_port,
	};
	return pod_judge_flow(&at, &key, &flow, COUNTING_NOTHING);
}

static __always_inline enum reason inquire_uplink(const struct inquiry *inquiry)
{
	struct packet packet = { .tuple = inquiry->tuple, .has_addresses = true };
	struct flow_key key = uplink_key(&inquiry->tuple, DIRECTION_INGRESS);
	struct guards guards = {};
	struct question question;

	uplink_find_guards(&packet, &guards);
	if (inquiry->stage == STAGE_GEOBLOCKING)
		return guards.listing == LISTED_TO_DROP	 ? REASON_GEO_BLOCKED :
		       guards.listing == LISTED_TO_COUNT ? REASON_GEO_AUDITED :
							   REASON_NO_POLICY;
	question = node_question(&key, guards.node_rules, guards.epoch);
	question.counting = COUNTING_NOTHING;
	return policy_judge(&question);
}

static __always_inline void inquire(const struct inquiry *inquiry, struct finding *finding)
{
	struct ruling *ruling = ruling_here();

	if (!ruling)
		return;
	*ruling = (struct ruling){ .rule_set = RULE_SET_OPEN };
	if (inquiry->stage == STAGE_EGRESS)
		finding->reason = inquire_pod(inquiry, DIRECTION_EGRESS);
	else if (inquiry->stage == STAGE_INGRESS)
		finding->reason = inquire_pod(inquiry, DIRECTION_INGRESS);
	else
		finding->reason = inquire_uplink(inquiry);
	finding->outcome = outcome_of(finding->reason);
	finding->ruling = *ruling;
}
