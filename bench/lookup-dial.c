// Looks a name up and at once connects to its address, which is new each time. Prints how many
// rounds it made, and in how many the first SYN got no reply. The DNS server is a second process,
// so the client can run on one CPU while the answer's program runs on another.
#include "dns.h"

#include <signal.h>
#include <sys/prctl.h>

/* Less than the second after which a SYN is sent again. */
#define SYN_TIMEOUT_MS 900
#define MAX_LOST 20

static void serve_in_child(int server, int rounds)
{
	if (check(fork(), "fork"))
		return;
	check(prctl(PR_SET_PDEATHSIG, SIGKILL), "prctl");
	for (int round = 0; round < rounds; round++)
		dns_answer(server, round);
	exit(0);
}

/* Ends the connection with a reset, so that no TIME_WAIT is left. */
static int connects(const struct pair *host)
{
	struct pollfd writable = { tcp_socket(SOCK_NONBLOCK), POLLOUT, 0 };
	struct linger reset = { 1, 0 };

	check(setsockopt(writable.fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset)), "SO_LINGER");
	pair_dial(host, writable.fd);
	check(poll(&writable, 1, SYN_TIMEOUT_MS), "poll");
	if (writable.revents == POLLOUT)
		close(pair_accept(host));
	close(writable.fd);
	return writable.revents == POLLOUT;
}

int main(int argc, char **argv)
{
	struct pair dns, host;
	int round = 0, lost = 0, rounds;

	if (argc != 7)
		errx(2,
		     "the arguments are ROUNDS PORT HOSTS_NETNS CLIENT_NETNS DNS_NETNS DNS_IPV4");
	rounds = atoi(argv[1]);
	host = pair_from((char *[]){ argv[4], argv[3], "0.0.0.0" }, argv[2]);
	dns = pair_from(&argv[4], "53");
	serve_in_child(dns_listen(&dns), rounds);
	pair_listen(&host);

	enter(dns.client_netns);
	for (; round < rounds && lost < MAX_LOST; round++) {
		int client = dns_connect(&dns);

		dns_ask(client, round);
		host.to.sin_addr = dns_read_answer(client);
		lost += !connects(&host);
		close(client);
	}
	printf("%d %d\n", round, lost);
	return 0;
}
