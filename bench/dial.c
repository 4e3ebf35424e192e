// New connections a second. Each is opened, carries a byte each way, and is closed by the server.
// See time_pairs for its arguments and output.
#include "pairs.h"

// Connections are opened in batches, so that a policy engine in user space has a queue to work on
// and need not be woken for each one.
#define BATCH 32
#define BURST_BATCHES 4
#define FIRST_SOURCE_PORT 1024

// No port is used twice, so no connection meets an earlier one's TIME_WAIT or conntrack entry.
static int dial_from_new_port(const struct pair *pair, int index)
{
	int port = FIRST_SOURCE_PORT + pair->closed + index;
	struct sockaddr_in from = { AF_INET, htons(port), { INADDR_ANY }, { 0 } };
	int client = tcp_socket(SOCK_NONBLOCK);

	if (port > 0xffff)
		errx(2, "there are too few source ports for so many rounds");
	check(bind(client, (struct sockaddr *)&from, sizeof(from)), "bind");
	pair_dial(pair, client);
	return client;
}

static void batch(struct pair *pair)
{
	int clients[BATCH], servers[BATCH];

	for (int i = 0; i < BATCH; i++)
		clients[i] = dial_from_new_port(pair, i);
	for (int i = 0; i < BATCH; i++)
		servers[i] = pair_accept(pair);
	for (int i = 0; i < BATCH; i++)
		send_byte(clients[i]);
	for (int i = 0; i < BATCH; i++) {
		receive_byte(servers[i]);
		send_byte(servers[i]);
		close(servers[i]);
	}
	for (int i = 0; i < BATCH; i++) {
		receive_byte(clients[i]);
		close(clients[i]);
	}
	pair->closed += BATCH;
}

static double burst(struct pair *pair)
{
	double began;

	enter(pair->client_netns);
	began = nanoseconds();
	for (int i = 0; i < BURST_BATCHES; i++)
		batch(pair);
	return 1e9 * BURST_BATCHES * BATCH / (nanoseconds() - began);
}

int main(int argc, char **argv)
{
	return time_pairs(argc, argv, pair_listen, burst);
}
