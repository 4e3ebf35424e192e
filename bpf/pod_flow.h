/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Evaluates and tracks a pod's flows, for the veth (pod.h) and for netfilter (post_nat.h). */
#pragma once

#include "conntrack.h"
#include "endpoint.h"
#include "frame.h"
#include "monitor.h"
#include "policy.h"
#include "quota.h"

/* The values that stay the same while one packet is filtered. */
struct pod_context {
	const struct frame *frame;
	const struct endpoint *endpoint;
	struct scratch *scratch;
	__u32 epoch;
	enum direction direction;
	enum sender sender;
};

static __always_inline struct policy_context *
pod_policy_begin(const struct pod_context *pod, const struct flow_key *key, enum direction opened)
{
	struct policy_context *policy =
		policy_begin(pod->scratch, key, opened,
			     endpoint_rule_set(pod->endpoint, opened, pod->epoch), pod->epoch);

	policy->pod = endpoint_pod(pod->endpoint);
	return policy;
}

/* Starts `scratch->new_flow` as a flow that the packet opens and that this epoch allows. */
static __always_inline struct flow *pod_new_flow(const struct pod_context *pod)
{
	struct flow *flow = &pod->scratch->new_flow;

	__builtin_memset(flow, 0, sizeof(*flow));
	flow->allowed_in = pod->epoch;
	flow->endpoint = pod->endpoint->id;
	flow->opened = pod->direction;
	flow->sender = pod->sender;
	return flow;
}

/* Evaluates a flow in the direction that opened it. After DNAT, the peer is the backend. */
static __always_inline enum reason pod_evaluate_flow(const struct pod_context *pod,
						     const struct flow_key *key, struct flow *flow,
						     enum counting counting)
{
	struct policy_context *policy = pod_policy_begin(pod, key, flow->opened);
	enum reason reason;

	if (flow->sender == SENDER_NODE)
		return REASON_FROM_NODE;
	if (flow->sender == SENDER_SELF) {
		policy->peer = key->local;
		policy->is_hairpin = true;
	} else if (flow->is_dnat) {
		policy->peer = flow->backend;
		policy->port = flow->backend_port;
		policy->is_hairpin = endpoint_owns(pod->endpoint, &flow->backend);
	}
	policy->opened_at = flow->opened_at;
	policy->counting = counting;
	policy->skips_audit = flow->audited;
	reason = policy_evaluate(pod->scratch);
	/* The time by which a new flow's grants were judged. One may expire a moment later. */
	if (!flow->opened_at)
		flow->opened_at = policy->opened_at;
	if (reason == REASON_AUDITED)
		flow->audited = true;
	return reason;
}

/*
 * Whether a flow that this epoch has denied must be evaluated again: a lookup can grant its address
 * without a new epoch, and a monitor's event must name the rule. Not inlined, so that it adds
 * nothing to its caller's stack frame.
 */
__noinline int denial_needs_review(__u32 rule_set)
{
	const struct rule_set *set = rule_set_of(rule_set);

	return (set && set->name_lists[0]) || monitor_clock();
}

/* Whether policy allows a tracked flow. A flow's verdict is counted once in each epoch. */
static __always_inline bool pod_still_allows(const struct pod_context *pod,
					     const struct flow_key *key, struct flow *flow)
{
	if (flow->allowed_in == pod->epoch)
		return true;
	if (flow->denied_in == pod->epoch &&
	    !denial_needs_review(endpoint_rule_set(pod->endpoint, flow->opened, pod->epoch)))
		return false;
	if (reason_drops(pod_evaluate_flow(pod, key, flow,
					   flow->denied_in == pod->epoch ? COUNTING_NOTHING :
									   COUNTING_DROPS))) {
		flow->denied_in = pod->epoch;
		return false;
	}
	flow->allowed_in = pod->epoch;
	return true;
}

/*
 * Stores a flow that policy has allowed. Flows of other protocols pass without a rule. Tracking
 * them would let a flood at an isolated pod evict live flows, so they are tracked only if a Deny
 * rule might drop the reply.
 */
static __always_inline void pod_track(const struct pod_context *pod, const struct packet *packet,
				      const struct flow_key *key, struct flow *flow,
				      enum reason reason)
{
	if (reason != REASON_OTHER_PROTOCOL ||
	    policy_has_denials(endpoint_rule_set(pod->endpoint, !pod->direction, pod->epoch)))
		quota_create_flow(key, flow, packet, pod->direction);
}
