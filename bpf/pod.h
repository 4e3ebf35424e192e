/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The path of a packet through a pod's host-side veth, in either direction. */
#pragma once

#include "conntrack.h"
#include "endpoint.h"
#include "fast_parse.h"
#include "flow_cache.h"
#include "fragments.h"
#include "frontends.h"
#include "link_control.h"
#include "monitor.h"
#include "parse.h"
#include "policy.h"
#include "quota.h"
#include "sockets.h"

/* How long after attaching a pod is believed when it speaks first on a connection it accepted. */
#define ACCEPTED_ADOPTION_WINDOW (300 * SECOND)

/* What is fixed for one packet's crossing of the veth. */
struct crossing {
	const struct frame *frame;
	const struct endpoint *endpoint;
	__u32 epoch;
	enum direction direction;
	enum sender sender;
};

static __always_inline bool pod_is_isolated(const struct crossing *at)
{
	return policy_enforces(endpoint_rule_set(at->endpoint, at->direction, at->epoch));
}

static __always_inline enum hook pod_hook(enum direction direction)
{
	return direction == DIRECTION_EGRESS ? HOOK_POD_EGRESS : HOOK_POD_INGRESS;
}

static __always_inline enum reason exemption_of(enum sender sender)
{
	return sender == SENDER_NODE ? REASON_FROM_NODE : REASON_SAME_POD;
}

static __always_inline bool pod_may_defer(const struct crossing *at, const struct flow_key *key,
					  enum direction opened)
{
	return at->direction == DIRECTION_EGRESS && opened == DIRECTION_EGRESS &&
	       endpoint_rule_set(at->endpoint, opened, at->epoch) != RULE_SET_OPEN &&
	       is_frontend(key);
}

/* Whether to leave a packet for post_nat.h. */
static __always_inline bool pod_defers(const struct crossing *at, const struct flow_key *key,
				       enum direction opened)
{
	return pod_may_defer(at, key, opened) && is_bound_for_netfilter(at->frame, key);
}

static __always_inline struct question
pod_question(const struct crossing *at, const struct flow_key *key, enum direction opened)
{
	return (struct question){
		.subject = key->local,
		.peer = key->remote,
		.rule_set = endpoint_rule_set(at->endpoint, opened, at->epoch),
		.epoch = at->epoch,
		.port = opened == DIRECTION_INGRESS ? key->local_port : key->remote_port,
		.protocol = key->protocol,
		.direction = opened,
	};
}

static __always_inline enum reason pod_judge(const struct crossing *at, const struct flow_key *key,
					     enum direction opened)
{
	struct question question = pod_question(at, key, opened);

	if (at->sender != SENDER_OTHER)
		return exemption_of(at->sender);
	return policy_judge(&question);
}

/* In the direction that opened it, and by where it really goes. */
static __always_inline enum reason pod_judge_flow(const struct crossing *at,
						  const struct flow_key *key, struct flow *flow,
						  enum counting counting)
{
	struct question question = pod_question(at, key, flow->opened);
	enum reason reason;

	if (flow->sender == SENDER_NODE)
		return REASON_FROM_NODE;
	if (flow->sender == SENDER_SELF) {
		question.peer = key->local;
		question.is_hairpin = true;
	} else if (flow->translated) {
		question.peer = flow->backend;
		question.port = flow->backend_port;
		question.is_hairpin = endpoint_owns(at->endpoint, &flow->backend);
	}
	question.counting = counting;
	question.skips_audit = flow->audited;
	reason = policy_judge(&question);
	if (reason == REASON_AUDITED)
		flow->audited = true;
	return reason;
}

/* A flow is judged once in each epoch; a denied one again, uncounted, to name its rule to a
 * monitor. */
static __always_inline bool pod_still_allows(const struct crossing *at, const struct flow_key *key,
					     struct flow *flow)
{
	if (flow->allowed_in == at->epoch)
		return true;
	if (flow->denied_in == at->epoch && !is_monitored())
		return false;
	if (reason_drops(pod_judge_flow(at, key, flow,
					flow->denied_in == at->epoch ? COUNTING_NOTHING :
								       COUNTING_DROPS))) {
		flow->denied_in = at->epoch;
		return false;
	}
	flow->allowed_in = at->epoch;
	return true;
}

/*
 * Works out who opened a flow that is first seen in its middle. Returns whether the answer can be
 * trusted: with raw sockets, a pod can make its own table show a connection that nobody opened.
 */
static __always_inline bool pod_adopt(const struct crossing *at, const struct flow_key *key,
				      struct flow *flow)
{
	bool ingress = at->direction == DIRECTION_INGRESS;
	__u64 attached_at = at->endpoint->attached_at;

	if (!socket_may_tell(key, attached_at))
		return true;
	switch (socket_opener(at->frame, key, at->endpoint->netns)) {
	case OPENER_LOCAL:
		flow->opened = DIRECTION_EGRESS;
		flow->sender = SENDER_OTHER;
		return true;
	case OPENER_REMOTE:
		flow->opened = DIRECTION_INGRESS;
		if (ingress)
			return true;
		/* A pod that the CNI plugin held has no connection from before the programs. */
		if (!socket_is_on_node(at->frame, key))
			return !at->endpoint->vouched &&
			       time_since(attached_at) < ACCEPTED_ADOPTION_WINDOW;
		flow->sender = SENDER_NODE;
		return true;
	default:
		return true;
	}
}

static __always_inline enum reason
pod_open_flow(const struct crossing *at, const struct packet *packet, const struct flow_key *key)
{
	struct flow flow = {
		.allowed_in = at->epoch,
		.endpoint = at->endpoint->id,
		.opened = at->direction,
		.sender = at->sender,
	};
	enum reason reason;

	if (packet->role != ROLE_OPEN && !pod_adopt(at, key, &flow)) {
		reason = pod_judge(at, key, at->direction);
		if (reason_drops(reason))
			return reason;
	}
	if (pod_defers(at, key, flow.opened)) {
		/* An earlier connection's entry must not vouch for this one. */
		if (packet->role == ROLE_OPEN)
			bpf_map_delete_elem(&conntrack, key);
		return REASON_PENDING_SERVICE;
	}
	reason = pod_judge_flow(at, key, &flow, COUNTING_ALL);
	if (reason_drops(reason))
		return reason;
	/*
	 * Recording what no rule allowed would let a flood at a locked pod evict live flows, so
	 * that is done only if a rule might stop the answer.
	 */
	if (reason != REASON_OTHER_PROTOCOL ||
	    policy_has_denials(endpoint_rule_set(at->endpoint, !at->direction, at->epoch)))
		share_create(key, &flow, packet->role, at->direction);
	return reason;
}

static __always_inline bool pod_expects_error(const struct crossing *at, const struct packet *error)
{
	struct packet quoted;
	struct flow_key key;
	struct flow *flow;

	if (!parse_quoted(at->frame, error, &quoted))
		return false;
	/* The quoted packet travelled the other way. */
	key = ct_key(at->frame->ifindex, &quoted.tuple, !at->direction);
	flow = ct_find(&conntrack, &key);
	return flow && flow->endpoint == at->endpoint->id && pod_still_allows(at, &key, flow);
}

static __always_inline enum reason pod_filter_flow(const struct crossing *at,
						   const struct packet *packet,
						   const struct flow_key *key, struct flow *flow)
{
	if (packet->role == ROLE_ERROR && pod_expects_error(at, packet))
		return REASON_RELATED_ICMP;
	/* Multicast, or a frame that a bridge floods to every port, must not open a way back. */
	if (packet->role == ROLE_ERROR || packet->role == ROLE_NOTICE ||
	    !endpoint_owns(at->endpoint, &key->local))
		return pod_judge(at, key, at->direction);

	if (!flow || flow->endpoint != at->endpoint->id)
		return pod_open_flow(at, packet, key);
	/* A Service may send the next datagram to another backend than the one now denied. */
	if (!pod_still_allows(at, key, flow))
		return key->protocol == IPPROTO_UDP && pod_defers(at, key, flow->opened) ?
			       REASON_PENDING_SERVICE :
			       REASON_REVOKED_FLOW;
	ct_advance(flow, packet->role, at->direction);
	return REASON_OPEN_FLOW;
}

static __always_inline enum reason pod_filter_ip(const struct crossing *at,
						 const struct packet *packet,
						 const struct flow_key *key, struct flow *flow)
{
	bool spoofed =
		at->direction == DIRECTION_EGRESS && !endpoint_owns(at->endpoint, &key->local);
	enum reason reason;

	if (is_link_control(packet, pod_hook(at->direction)) &&
	    (!spoofed || address_is_provisional(&key->local)))
		return REASON_LINK_CONTROL;
	if (spoofed)
		return REASON_SPOOFED_SOURCE;

	if (packet->piece == PIECE_LATER) {
		reason = fragment_follow(packet, at->frame->ifindex);
		if (reason == REASON_ORPHAN_FRAGMENT && !pod_is_isolated(at))
			return REASON_NO_POLICY;
		return reason;
	}

	reason = pod_filter_flow(at, packet, key, flow);
	if (at->sender == SENDER_NODE && reason_drops(reason))
		reason = REASON_FROM_NODE;
	if (at->sender == SENDER_SELF && reason_drops(reason) && reason != REASON_DENY_RULE &&
	    reason != REASON_REVOKED_FLOW)
		reason = REASON_SAME_POD;
	if (packet->piece == PIECE_FIRST)
		fragment_remember(packet, at->frame->ifindex, reason);
	return reason;
}

static __always_inline enum reason pod_filter_unparsed(const struct crossing *at,
						       enum parsed parsed)
{
	struct flow_key nobody = {};

	if (parsed == PARSED_ARP)
		return REASON_LINK_CONTROL;
	if (at->sender != SENDER_OTHER)
		return exemption_of(at->sender);
	if (parsed == PARSED_NOT_IP)
		return pod_judge(at, &nobody, at->direction);
	/* On egress a rule always applies: the source address must be the pod's. */
	if (at->direction == DIRECTION_INGRESS && !pod_is_isolated(at))
		return REASON_NO_POLICY;
	return parsed == PARSED_TOO_DEEP ? REASON_TOO_DEEP : REASON_MALFORMED;
}

/*
 * Who sent a packet, whatever its source address says. A forwarded packet
 * records where it came in, but IPv6 loses that when it fragments the packet anew. Anything that
 * may be a fragment must therefore also have a socket, which forwarded packets never do.
 */
static __always_inline enum sender sender_of(const struct frame *frame, enum direction direction,
					     bool is_no_fragment)
{
	const struct __sk_buff *skb = frame->context;

	if (direction == DIRECTION_EGRESS)
		return SENDER_OTHER;
	if (skb->ingress_ifindex)
		return skb->ingress_ifindex == skb->ifindex ? SENDER_SELF : SENDER_OTHER;
	return is_no_fragment || skb->sk ? SENDER_NODE : SENDER_OTHER;
}

/* The open flow that a packet continues, if any. One that opens a flow is always judged afresh. */
static __always_inline struct flow *
pod_find_flow(const struct crossing *at, const struct packet *packet, const struct flow_key *key)
{
	struct flow *flow;

	if (packet->piece == PIECE_LATER || packet->role == ROLE_OPEN ||
	    packet->role == ROLE_ERROR || packet->role == ROLE_NOTICE)
		return NULL;
	flow = ct_find(&conntrack, key);
	/* Traffic that is masqueraded to the node's address cannot ride on an exempt flow. */
	if (flow && at->direction == DIRECTION_INGRESS && flow->sender != SENDER_OTHER &&
	    flow->sender != at->sender)
		return NULL;
	return flow;
}

static __always_inline __u64 pod_way(enum direction direction, enum sender sender)
{
	return direction << 2 | sender;
}

static __always_inline bool pod_knows(const struct frame *frame, enum direction direction)
{
	__u64 way = pod_way(direction, sender_of(frame, direction, true));
	struct recent_packet *slot;
	struct tuple tuple = {};
	struct flow_key key;

	if (!glance_frame(frame, &tuple))
		return false;
	key = ct_key(frame->ifindex, &tuple, direction);
	slot = recent_slot(&key, way);
	return slot && recent_holds(slot, &key, way, epoch_now());
}

static __always_inline enum reason pod_filter_parsed(const struct frame *frame,
						     enum direction direction)
{
	struct packet packet = {};
	enum parsed parsed = parse_frame(frame, &packet);
	struct flow_key key = ct_key(frame->ifindex, &packet.tuple, direction);
	struct crossing at = {
		.frame = frame,
		.epoch = epoch_now(),
		.direction = direction,
		.sender = sender_of(frame, direction, parsed == PARSED_IP && !packet.is_fragment),
	};
	struct flow *flow = parsed == PARSED_IP ? pod_find_flow(&at, &packet, &key) : NULL;
	bool is_repeatable = packet.role == ROLE_DATA;
	enum reason reason;

	/* It is the flow's backend that was allowed. On a bridge, each frame must show its way
	 * there. */
	if (flow && flow->translated && direction == DIRECTION_EGRESS) {
		enum course course = course_of(frame, &key);

		if (course != COURSE_ROUTED)
			is_repeatable = false;
		if (course == COURSE_ACROSS_BRIDGE)
			flow = NULL;
	}

	/*
	 * Any change to an endpoint raises the epoch, so a flow that was allowed in this one is
	 * known to be the endpoint's own, from its own address.
	 */
	if (likely(flow && packet.piece == PIECE_WHOLE && flow->allowed_in == at.epoch)) {
		__u64 way = pod_way(direction, at.sender);
		struct recent_packet *slot = recent_slot(&key, way);

		ct_advance(flow, packet.role, direction);
		if (slot && is_repeatable)
			*slot = (struct recent_packet){ key, at.epoch, flow->seen_tick, way };
		return REASON_OPEN_FLOW;
	}

	monitor_note(&packet, pod_hook(direction), key.ifindex);
	at.endpoint = bpf_map_lookup_elem(&endpoints, &key.ifindex);
	if (!at.endpoint)
		reason = REASON_CLOSED_ENDPOINT;
	else if (parsed == PARSED_IP)
		reason = pod_filter_ip(&at, &packet, &key, flow);
	else
		reason = pod_filter_unparsed(&at, parsed);
	monitor_publish(reason);
	return reason;
}

static __always_inline enum reason pod_filter(const struct frame *frame, enum direction direction)
{
	return likely(pod_knows(frame, direction)) ? REASON_OPEN_FLOW :
						     pod_filter_parsed(frame, direction);
}
