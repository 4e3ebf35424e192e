/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* One way to read a frame at every hook. All of it is inlined, so tests of `kind` compile away. */
#pragma once

#include "base.h"

/* Above any header offset that the parser accepts, and within the verifier's packet range. */
#define FRAME_OFFSET_MASK 0x7fff

#define ARPHRD_ETHER 1
#define ARPHRD_LOOPBACK 772

struct net_device {
	unsigned short type;
} KERNEL_TYPE;

struct sk_buff {
	struct net_device *dev;
	unsigned long _nfct;
	unsigned char *head;
	unsigned char *data;
	unsigned int len;
	unsigned int data_len;
	int skb_iif;
	__u16 network_header;
} KERNEL_TYPE;

/* Converts a tc program's __sk_buff to the kernel's sk_buff. */
extern void *bpf_cast_to_kern_ctx(void *context) __ksym;

enum frame_kind {
	FRAME_XDP,
	FRAME_SKB,
	/* Starts at the IP header. Only `context` is set, and it points to a dynptr. */
	FRAME_NETFILTER,
};

struct frame {
	void *context;
	void *data;
	void *data_end;
	__u32 length;
	__u32 ifindex;
	enum frame_kind kind;
	/* The kernel moves the outer VLAN tag out of the frame before tc sees it. */
	bool has_stripped_tag;
	/* The frame has no Ethernet header: its IP header is at `network_offset`. */
	bool is_bare;
	__u32 network_offset;
};

static __always_inline struct frame frame_from_xdp(struct xdp_md *xdp)
{
	return (struct frame){
		.context = xdp,
		.data = (void *)(long)xdp->data,
		.data_end = (void *)(long)xdp->data_end,
		.length = bpf_xdp_get_buff_len(xdp),
		.ifindex = xdp->ingress_ifindex,
		.kind = FRAME_XDP,
	};
}

static __always_inline struct frame frame_from_skb(struct __sk_buff *skb)
{
	return (struct frame){
		.context = skb,
		.data = (void *)(long)skb->data,
		.data_end = (void *)(long)skb->data_end,
		.length = skb->len,
		.ifindex = skb->ifindex,
		.kind = FRAME_SKB,
		.has_stripped_tag = skb->vlan_present,
	};
}

/* An uplink may be a tunnel or PPP, with no link-layer header or one of its own kind. */
static __always_inline struct frame frame_from_uplink_skb(struct __sk_buff *skb)
{
	const struct sk_buff *kernel = bpf_cast_to_kern_ctx(skb);
	struct frame frame = frame_from_skb(skb);
	__u16 type = kernel->dev->type;

	if (unlikely(type != ARPHRD_ETHER && type != ARPHRD_LOOPBACK)) {
		frame.is_bare = true;
		frame.network_offset = kernel->network_header - (kernel->data - kernel->head);
	}
	return frame;
}

/*
 * Returns a pointer to `size` bytes of the frame, or NULL if the frame is too short. Bytes outside
 * the linear data are first copied to `buffer`.
 */
static __always_inline const void *frame_read(const struct frame *frame, __u64 offset, void *buffer,
					      __u32 size)
{
	long error;
	void *at;

	if (frame->kind == FRAME_NETFILTER)
		return bpf_dynptr_read(buffer, size, frame->context, offset, 0) ? NULL : buffer;

	/* The barriers keep the mask and the comparison in a form that the verifier can follow. */
	if (!__builtin_constant_p(offset)) {
		barrier_var(offset);
		offset &= FRAME_OFFSET_MASK;
	}
	at = frame->data + offset;
	barrier_var(at);
	if (likely(at + size <= frame->data_end))
		return at;

	error = frame->kind == FRAME_XDP ?
			bpf_xdp_load_bytes(frame->context, offset, buffer, size) :
			bpf_skb_load_bytes(frame->context, offset, buffer, size);
	return error ? NULL : buffer;
}
