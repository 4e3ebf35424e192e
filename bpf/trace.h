/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * The verdict that one hook would give a new flow, for `explain --live`. It calls the same
 * functions as the hooks, and writes to no map except `scratch`.
 *
 * It is a separate program, so the hooks have no dry-run switch that would cost time on each packet
 * or that a packet could set.
 */
#pragma once

#include "deferral.h"
#include "pod_flow.h"
#include "uplink.h"

enum stage {
	STAGE_EGRESS,
	STAGE_GEOBLOCKING,
	STAGE_NODE,
	STAGE_INGRESS,
} __attribute__((packed));

struct trace_request {
	/* The tuple as the hook would see it. */
	struct tuple tuple;
	/* For egress, if `is_dnat`: where NAT would send the flow. */
	struct address backend;
	__be16 backend_port;
	bool is_dnat;
	enum stage stage;
	/* For ingress only. */
	enum sender sender;
	__u8 padding[3];
};

struct trace_result {
	/* Its `rule_set` is RULE_SET_OPEN if no rule set was evaluated. */
	struct match match;
	/* The reason before verdict_apply_audit_mode(). */
	enum reason reason;
	enum outcome outcome;
	__u8 padding[3];
};

static __always_inline enum reason
trace_pod(struct scratch *scratch, const struct trace_request *request, enum direction direction)
{
	struct flow_key key = ct_key(0, &request->tuple, direction);
	struct flow flow = { .opened = direction, .sender = request->sender };
	const struct gateway *gateway = bpf_map_lookup_elem(&gateways, &key.local);
	struct pod_context pod = {
		.endpoint = endpoint_at(&key.local),
		.scratch = scratch,
		.epoch = epoch_now(),
		.direction = direction,
	};
	enum reason reason;

	if (!pod.endpoint)
		return REASON_CLOSED_ENDPOINT;
	/* The veth evaluates a flow unless it defers it. After DNAT, so does netfilter. */
	if (!gateway || !pod_may_defer(&pod, &key, direction)) {
		reason = pod_evaluate_flow(&pod, &key, &flow, COUNTING_NOTHING);
		if (reason_drops(reason) || !request->is_dnat || !gateway)
			return reason;
	}
	flow = (struct flow){
		.opened = direction,
		.is_dnat = request->is_dnat,
		.backend = request->backend,
		.backend_port = request->backend_port,
	};
	return pod_evaluate_flow(&pod, &key, &flow, COUNTING_NOTHING);
}

static __always_inline enum reason trace_uplink(struct scratch *scratch,
						const struct trace_request *request)
{
	struct packet packet = { .tuple = request->tuple, .has_addresses = true };
	struct flow_key key = uplink_key(&request->tuple, DIRECTION_INGRESS);
	struct uplink_filters filters = {};

	uplink_find_filters(&packet, &filters);
	if (request->stage == STAGE_GEOBLOCKING)
		return filters.geo == GEO_ACTION_DROP  ? REASON_GEO_BLOCKED :
		       filters.geo == GEO_ACTION_AUDIT ? REASON_GEO_AUDITED :
							 REASON_NO_POLICY;
	policy_begin(scratch, &key, DIRECTION_INGRESS, filters.node_rules, filters.epoch);
	scratch->policy.counting = COUNTING_NOTHING;
	return policy_evaluate(scratch);
}

static __always_inline void trace(const struct trace_request *request, struct trace_result *result)
{
	struct scratch *scratch = scratch_get();

	if (!scratch)
		return;
	scratch->match = (struct match){ .rule_set = RULE_SET_OPEN };
	if (request->stage == STAGE_EGRESS)
		result->reason = trace_pod(scratch, request, DIRECTION_EGRESS);
	else if (request->stage == STAGE_INGRESS)
		result->reason = trace_pod(scratch, request, DIRECTION_INGRESS);
	else
		result->reason = trace_uplink(scratch, request);
	result->outcome = outcome_of(result->reason);
	result->match = scratch->match;
}
