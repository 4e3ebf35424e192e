// DNS round trips a second. The arguments are ANSWERS and SOCKETS, and then those of time_pairs.
// ANSWERS is "same" or "changing" for the address that this program answers with, or "external" if
// another program answers. SOCKETS is "fresh" for a socket for each query, or "kept" for one in
// all.
#include "dns.h"

#include <stdbool.h>

#define BURST_LOOKUPS 200

static bool is_changing, is_external, is_kept;

static void prepare(struct pair *pair)
{
	if (!is_external)
		pair->server = dns_listen(pair);
	enter(pair->client_netns);
	pair->client = dns_connect(pair);
	// Each run starts at another address, so that it does not renew the last run's grants.
	pair->closed = (long long)nanoseconds() % ADDRESSES;
}

static double burst(struct pair *pair)
{
	double began;

	enter(pair->client_netns);
	began = nanoseconds();
	for (int i = 0; i < BURST_LOOKUPS; i++) {
		int client = is_kept ? pair->client : dns_connect(pair);

		dns_ask(client, ++pair->closed);
		if (!is_external)
			dns_answer(pair->server, is_changing ? pair->closed : 0);
		dns_read_answer(client);
		if (!is_kept)
			close(client);
	}
	return 1e9 * BURST_LOOKUPS / (nanoseconds() - began);
}

int main(int argc, char **argv)
{
	if (argc < 3)
		errx(2, "the first arguments are same|changing|external and fresh|kept");
	is_changing = !strcmp(argv[1], "changing");
	is_external = !strcmp(argv[1], "external");
	is_kept = !strcmp(argv[2], "kept");
	return time_pairs(argc - 2, argv + 2, prepare, burst);
}
