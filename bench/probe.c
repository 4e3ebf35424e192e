// Sends datagrams at a steady pace, each a new flow, until their verdict has changed and stayed so.
//
// usage: probe PORT CLIENT_NETNS SERVER_NETNS SERVER_IPV4
// Prints "ready" once it has sent some. At the end, prints a line for each: when it was sent, in
// monotonic nanoseconds, and 1 if it arrived or 0 if not.
#include "pairs.h"

#include <stdbool.h>

#define PAUSE_US 250
#define FIRST_SOURCE_PORT 1024
#define MAX_PROBES 30000
#define PROBES_BEFORE_READY 40
// Both are long enough for a policy engine in user space to have answered.
#define PROBES_AFTER_CHANGE 300
#define LAST_WAIT_US 50000

static double sent_at[MAX_PROBES];
static bool arrived[MAX_PROBES];

static int udp_socket(const struct sockaddr_in *address)
{
	int fd = check(socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0), "socket");

	check(bind(fd, (const struct sockaddr *)address, sizeof(*address)), "bind");
	return fd;
}

static void send_probe(const struct pair *pair, unsigned int index)
{
	struct sockaddr_in from = {
		AF_INET, htons(FIRST_SOURCE_PORT + index), { INADDR_ANY }, { 0 }
	};
	int client = udp_socket(&from);

	pair_dial(pair, client);
	sent_at[index] = nanoseconds();
	check(send(client, &index, sizeof(index), 0), "send");
	close(client);
}

static void collect(int server)
{
	unsigned int index;

	while (recv(server, &index, sizeof(index), 0) == sizeof(index) && index < MAX_PROBES)
		arrived[index] = true;
}

static bool has_changed(int sent)
{
	for (int i = sent - 1; i >= 0 && i >= sent - PROBES_AFTER_CHANGE; i--) {
		if (arrived[i] == arrived[0])
			return false;
	}
	return sent > 0;
}

int main(int argc, char **argv)
{
	struct pair pair;
	int sent = 0;

	if (argc != 5)
		errx(2, "usage: probe PORT CLIENT_NETNS SERVER_NETNS SERVER_IPV4");
	pair = pair_from(&argv[2], argv[1]);
	enter(pair.server_netns);
	pair.server = udp_socket(&pair.to);
	enter(pair.client_netns);

	while (sent < MAX_PROBES && !has_changed(sent)) {
		send_probe(&pair, sent++);
		usleep(PAUSE_US);
		collect(pair.server);
		if (sent == PROBES_BEFORE_READY) {
			puts("ready");
			fflush(stdout);
		}
	}
	usleep(LAST_WAIT_US);
	collect(pair.server);
	for (int i = 0; i < sent; i++)
		printf("%.0f %d\n", sent_at[i], arrived[i]);
	return 0;
}
