// Nanoseconds for each forged SYN, from the IPv4 sources that standard input holds, four bytes
// each. A veth's peer receives before the send returns, so the time includes that. See time_pairs
// for its arguments and output.
#include "pairs.h"

#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <netinet/ip.h>

#define MAX_SOURCES 65536
#define BATCH 1024
/* Long bursts: in a short one, each contestant would start with caches that the last one emptied.
 */
#define BATCHES 32

static in_addr_t sources[MAX_SOURCES];
static size_t source_count;

struct syn {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct tcphdr tcp;
} __attribute__((packed));

/* Addressed to 02:00:00:00:00:00. It has no TCP checksum, so a SYN that passes is not answered.
 */
static struct syn syn_of(in_addr_t source, const struct sockaddr_in *to)
{
	union {
		struct iphdr fields;
		uint16_t words[10];
	} ip = { { .version = 4,
		   .ihl = 5,
		   .tot_len = htons(40),
		   .ttl = 64,
		   .protocol = IPPROTO_TCP,
		   .saddr = source,
		   .daddr = to->sin_addr.s_addr } };
	uint32_t sum = 0;

	for (int i = 0; i < 10; i++)
		sum += ip.words[i];
	sum = (sum & 0xffff) + (sum >> 16);
	ip.fields.check = ~(sum + (sum >> 16));
	return (struct syn){
		{ { 2 }, { 6 }, htons(ETH_P_IP) },
		ip.fields,
		{ .source = htons(40000), .dest = to->sin_port, .doff = 5, .syn = 1 },
	};
}

static void open_wire(struct pair *pair)
{
	struct sockaddr_ll wire = { .sll_family = AF_PACKET };

	enter(pair->client_netns);
	wire.sll_ifindex = if_nametoindex("eth0");
	pair->client = check(socket(AF_PACKET, SOCK_RAW, 0), "socket");
	check(bind(pair->client, (struct sockaddr *)&wire, sizeof(wire)), "bind");
}

static double batch(struct pair *pair)
{
	static struct mmsghdr messages[BATCH];
	static struct iovec pieces[BATCH];
	static struct syn frames[BATCH];
	double began;

	for (int i = 0; i < BATCH; i++) {
		frames[i] = syn_of(sources[pair->closed++ % source_count], &pair->to);
		pieces[i] = (struct iovec){ &frames[i], sizeof(*frames) };
		messages[i].msg_hdr = (struct msghdr){ .msg_iov = &pieces[i], .msg_iovlen = 1 };
	}
	began = nanoseconds();
	if (check(sendmmsg(pair->client, messages, BATCH, 0), "sendmmsg") != BATCH)
		errx(1, "part of a batch was not sent");
	return nanoseconds() - began;
}

static double burst(struct pair *pair)
{
	double total = 0;

	for (int i = 0; i < BATCHES; i++)
		total += batch(pair);
	return total / (BATCHES * BATCH);
}

int main(int argc, char **argv)
{
	source_count = fread(sources, sizeof(*sources), MAX_SOURCES, stdin);
	if (source_count == 0)
		errx(2, "standard input holds no sources");
	return time_pairs(argc, argv, open_wire, burst);
}
