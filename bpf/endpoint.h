/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The pods on this node, looked up by veth or by address. */
#pragma once

#include "epoch.h"

#define MAX_ENDPOINTS 4096

struct endpoint {
	/* Never reused, so that no pod inherits the flows of another. */
	__u32 id;
	/* The nsid of the pod's network namespace, as seen from the node's. */
	__u32 netns;
	/* All zeros for a family that the pod lacks. */
	struct address ipv4;
	struct address ipv6;
	/* When the programs were attached, in monotonic nanoseconds. Older flows are untracked. */
	__u64 attached_at;
	struct versioned ingress;
	struct versioned egress;
	/* The ingress rule set if the uplink may also apply it, else RULE_SET_OPEN. */
	struct versioned early_drop;
	struct bpf_spin_lock lock;
	/* Only the agent and the command line read these names. */
	char pod[320];
	char uid[68];
	char veth[16];
	/* The CNI plugin reported which pod this veth belongs to. */
	bool cni_confirmed;
	__u8 padding[3];
	/* For a pod's second veth, the id of its first. Otherwise 0. */
	__u32 primary;
};

/* Keyed by the ifindex of the host-side veth. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_ENDPOINTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct endpoint);
} endpoints SEC(".maps");

/* Maps a pod's address to the ifindex of its host-side veth. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4 * MAX_ENDPOINTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct address);
	__type(value, __u32);
} pod_veths SEC(".maps");

static __always_inline bool endpoint_owns(const struct endpoint *endpoint,
					  const struct address *address)
{
	return address_equal(address, &endpoint->ipv4) ? address->low :
	       address_equal(address, &endpoint->ipv6) ? address->high | address->low :
							 false;
}

/* An id that all of a pod's endpoints share. */
static __always_inline __u32 endpoint_pod(const struct endpoint *endpoint)
{
	return endpoint->primary ?: endpoint->id;
}

static __always_inline const struct endpoint *endpoint_at(const struct address *address)
{
	const __u32 *ifindex = bpf_map_lookup_elem(&pod_veths, address);
	const struct endpoint *endpoint = ifindex ? bpf_map_lookup_elem(&endpoints, ifindex) : NULL;

	return endpoint && endpoint_owns(endpoint, address) ? endpoint : NULL;
}

static __always_inline __u32 endpoint_rule_set(const struct endpoint *endpoint,
					       enum direction direction, __u32 epoch)
{
	if (direction == DIRECTION_INGRESS)
		return versioned_read(&endpoint->ingress, epoch);
	return versioned_read(&endpoint->egress, epoch);
}
