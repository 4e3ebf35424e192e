/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * A pod's egress once more, after NAT, where its real destination shows.
 *
 * A pending packet carries no mark that something could erase. Instead, whatever a pod sent is
 * judged here unless conntrack shows that it was allowed to go where it is now going.
 */
#pragma once

#include "netfilter.h"
#include "pod.h"

struct passage {
	/* As the pod sent it, and so as its veth will see the answers. */
	struct flow_key key;
	struct address destination;
	__be16 port;
	enum role role;
	bool translated;
	/* To netfilter, it answers a connection that was opened to the pod. */
	bool is_reply;
	/* It came in by the pod's veth or bridge, so its source address has been checked. */
	bool is_genuine;
};

static __always_inline bool translated_continues(const struct passage *passage,
						 const struct flow *flow)
{
	/* A pod can open a flow to itself from any port, but that is no way out to the node's. */
	if (flow->opened == DIRECTION_INGRESS)
		return passage->is_reply || (!passage->translated && flow->sender != SENDER_SELF);
	if (!passage->translated)
		return !flow->translated;
	return flow->translated && flow->backend_port == passage->port &&
	       address_equal(&flow->backend, &passage->destination);
}

static __always_inline enum reason translated_open_flow(const struct crossing *at,
							const struct passage *passage)
{
	struct flow flow = {
		.allowed_in = at->epoch,
		.endpoint = at->endpoint->id,
		.opened = DIRECTION_EGRESS,
		.translated = passage->translated,
		.backend = passage->destination,
		.backend_port = passage->port,
	};
	enum reason reason = pod_judge_flow(at, &passage->key, &flow, COUNTING_ALL);

	if (!reason_drops(reason) && passage->is_genuine && !passage->is_reply)
		share_create(&passage->key, &flow, passage->role, DIRECTION_EGRESS);
	return reason;
}

static __always_inline enum reason translated_filter_flow(const struct passage *passage,
							  __u32 epoch)
{
	struct crossing at = { .epoch = epoch, .direction = DIRECTION_EGRESS };
	struct flow *flow = ct_find(&conntrack, &passage->key);

	if (flow && !translated_continues(passage, flow))
		flow = NULL;
	if (likely(flow && flow->allowed_in == at.epoch))
		return REASON_OPEN_FLOW;

	at.endpoint = bpf_map_lookup_elem(&endpoints, &passage->key.ifindex);
	if (!at.endpoint)
		return REASON_CLOSED_ENDPOINT;
	if (!flow || flow->endpoint != at.endpoint->id)
		return translated_open_flow(&at, passage);
	return pod_still_allows(&at, &passage->key, flow) ? REASON_OPEN_FLOW : REASON_REVOKED_FLOW;
}

/* Fragments get here only on a node that tracks no connections: otherwise they are reassembled. */
static __always_inline enum reason translated_filter_tail(const struct packet *packet)
{
	const struct endpoint *endpoint = endpoint_at(&packet->tuple.source);
	enum reason reason = fragment_follow(packet, 0);

	if (endpoint &&
	    !policy_enforces(endpoint_rule_set(endpoint, DIRECTION_EGRESS, epoch_now())))
		return REASON_OPEN_FLOW;
	return reason_drops(reason) ? reason : REASON_OPEN_FLOW;
}

/* Names the real destination, whether or not a rule set was asked about it. */
static __always_inline enum reason translated_tell(const struct packet *packet,
						   const struct passage *passage,
						   enum reason reason, __u32 veth)
{
	struct ruling *ruling = reason_is_news(reason) ? ruling_here() : NULL;

	if (!ruling)
		return reason;
	ruling->peer = passage->destination;
	ruling->port = passage->port;
	return monitor_tell(packet, HOOK_SERVICE, reason, veth);
}

/* Sets `is_settled` if a flow of a pod's was found to allow the packet. */
static __always_inline enum reason translated_filter_packet(const struct bpf_nf_ctx *context,
							    __u32 epoch, bool *is_settled)
{
	__u64 connection = netfilter_connection(context->skb);
	__u32 came_by = context->skb->skb_iif;
	const struct gateway *gateway;
	struct packet packet = {};
	struct passage passage;
	enum parsed parsed;
	enum reason reason;

	parsed = netfilter_parse(context, &packet);
	if (!protocol_has_ports(packet.tuple.protocol) && packet.piece == PIECE_WHOLE)
		return REASON_OPEN_FLOW;

	passage = (struct passage){
		.destination = packet.tuple.destination,
		.port = packet.tuple.destination_port,
		.role = packet.role,
		.is_reply = netfilter_is_reply(connection),
	};
	netfilter_undo_nat(connection, &packet.tuple);
	gateway = bpf_map_lookup_elem(&gateways, &packet.tuple.source);
	if (!gateway || is_link_control(&packet, HOOK_POD_EGRESS))
		return REASON_OPEN_FLOW;
	if (parsed != PARSED_IP)
		return translated_tell(&packet, &passage, REASON_MALFORMED, gateway->veth);
	if (packet.piece == PIECE_LATER)
		return translated_tell(&packet, &passage, translated_filter_tail(&packet),
				       gateway->veth);

	passage.key = ct_key(gateway->veth, &packet.tuple, DIRECTION_EGRESS);
	passage.translated = passage.port != passage.key.remote_port ||
			     !address_equal(&passage.destination, &passage.key.remote);
	passage.is_genuine = came_by == gateway->veth || came_by == gateway->bridge;
	reason = protocol_has_ports(passage.key.protocol) ?
			 translated_filter_flow(&passage, epoch) :
			 REASON_OPEN_FLOW;
	if (packet.piece == PIECE_FIRST)
		fragment_remember(&packet, 0, reason);
	*is_settled = reason == REASON_OPEN_FLOW;
	return translated_tell(&packet, &passage, reason, passage.key.ifindex);
}

/*
 * Whether the packet's like was settled a moment ago; with `remember`, notes that it now is.
 * Called twice, so that its key is not on the stack while policy is judged.
 */
static __always_inline bool translated_is_recent(const struct bpf_nf_ctx *context, __u32 epoch,
						 bool remember)
{
	__u64 connection = netfilter_connection(context->skb);
	/* Inverted, so that an untracked packet's is none of the veths'. */
	__u64 way = ~connection;
	struct recent_packet *slot;
	struct tuple tuple = {};
	struct flow_key key;

	/* A new connection may have the memory, and the masqueraded tuple, of another pod's. */
	if ((connection & NFCT_INFO_MASK) == IP_CT_NEW || !netfilter_glance(context, &tuple))
		return false;
	key = ct_key(context->skb->skb_iif, &tuple, DIRECTION_EGRESS);
	slot = recent_slot(&key, way);
	if (slot && remember)
		*slot = (struct recent_packet){ key, epoch, bpf_jiffies64(), way };
	return slot && recent_holds(slot, &key, way, epoch);
}

/* REASON_OPEN_FLOW for all that the veth has settled, and for what no pod of this node sent. */
static __always_inline enum reason translated_filter(const struct bpf_nf_ctx *context)
{
	bool is_settled = false;
	enum reason reason;
	__u32 epoch;

	if (!context->skb->skb_iif)
		return REASON_OPEN_FLOW;
	epoch = epoch_now();
	if (likely(translated_is_recent(context, epoch, false)))
		return REASON_OPEN_FLOW;
	reason = translated_filter_packet(context, epoch, &is_settled);
	if (is_settled)
		translated_is_recent(context, epoch, true);
	return reason;
}
