/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Which of a pod's packets the veth leaves to post_nat.h, because DNAT may yet redirect them. */
#pragma once

#include "gateways.h"
#include "pod_flow.h"

/* Other ICMP gets no DNAT of its own: it follows the flow that it refers to. */
static __always_inline bool packet_may_open_dnat(const struct packet *packet)
{
	return !protocol_is_icmp(packet->tuple.protocol) || packet->role == ROLE_OPEN;
}

/* Any destination but a pod's address may be translated, so only post_nat.h can evaluate it. */
static __always_inline bool pod_may_defer(const struct pod_context *pod, const struct flow_key *key,
					  enum direction opened)
{
	const struct peer *peer;

	if (pod->direction != DIRECTION_EGRESS || opened != DIRECTION_EGRESS ||
	    endpoint_rule_set(pod->endpoint, opened, pod->epoch) == RULE_SET_OPEN)
		return false;
	peer = peer_at(&key->remote);
	return !peer || !peer->is_pod;
}

/* Whether to leave a packet's verdict to post_nat.h. */
static __always_inline bool pod_defers(const struct pod_context *pod, const struct packet *packet,
				       const struct flow_key *key, enum direction opened)
{
	if (!packet_may_open_dnat(packet) || !pod_may_defer(pod, key, opened) ||
	    !is_bound_for_netfilter(pod->frame, key))
		return false;
	pod->scratch->deferred = *key;
	return true;
}
